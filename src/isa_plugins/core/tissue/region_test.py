"""The test of a region, whose genes were chosen because neighbours agree in them.

It is the union bound of `coherence`, with the neighbours in the place of the cell itself. The genes are taken from the
strongest down. Each gets a z-score for its covariance with the activity that those before it give in the cells around.
Each is also regressed on those before it, as the genes of a scattered cell type would else repeat one chance result.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..compute.linalg import row_lengths
from ..significance.coherence import DEPTH_ERROR_SHARE, Agreement, p_bound, selection_penalties
from ..significance.evidence import skew_corrected
from ..types import Array
from .nuisance import Nuisance
from .scales import Neighbourhoods

#: Only this many of a region's strongest genes are scored.
_MAX_GENES = 64
#: The scales that are tried in turn. A faint region needs a wide one, which takes longer.
_TESTED_STEPS = (4, 16, 64)
#: An activity is the neighbours' mean score beyond this many of its standard deviations.
_THRESHOLD = 0.5


class WeightedGenes(NamedTuple):
    """A region's `strongest_genes`, each times its entry of the profile. The arrays have shape ``(n_obs, n_genes)``."""

    #: What the nuisance and the other regions leave of them.
    residuals: Array
    #: What the regression on the covariates has taken out.
    explained: Array
    #: The number of genes from which they were chosen.
    n_vars: int


def strongest_genes(profile: Array) -> Array:
    """The positions of the genes that the test takes, in its order."""
    return np.argsort(-np.abs(profile), kind="stable")[: min(_MAX_GENES, np.count_nonzero(profile))]


def agreement_with_neighbours(
    genes: WeightedGenes, neighbourhoods: Neighbourhoods, nuisance: Nuisance, alpha: float
) -> Agreement:
    """The evidence for one region and its penalty, at the first scale at which it is significant, or else the last."""
    n_genes = genes.residuals.shape[1]
    agreement = Agreement(np.zeros(1), np.ones(1))
    if n_genes < 2:
        return agreement
    running_totals = genes.residuals.cumsum(1)[:, :-1]
    decorrelating = _decorrelating(genes.residuals)[:, 1:]
    innovations = genes.residuals @ decorrelating
    explained = genes.explained @ decorrelating
    penalties = selection_penalties(genes.n_vars)[1:n_genes] + np.log(len(_TESTED_STEPS))
    for steps in _TESTED_STEPS:
        scores = neighbourhoods.of_others(running_totals, steps)
        activities = nuisance.centred(np.maximum(scores - _THRESHOLD * scores.std(0), 0))
        activities /= row_lengths(nuisance.contrasts(activities).T).T
        z = (innovations * activities).sum(0) - _doubt((explained * activities).sum(0))
        skew = (activities * activities * activities).sum(0) * (innovations * innovations * innovations).mean(0)
        evidence = np.square(np.maximum(skew_corrected(z, skew), 0)).cumsum() / 2
        best = [np.argmax(evidence - penalties)]
        agreement = Agreement(np.sqrt(2 * evidence[best]), np.sqrt(2 * penalties[best]))
        if p_bound(*agreement)[0] <= alpha:
            break
    return agreement


def _doubt(of_depth: Array) -> Array:
    """How much of each z-score may come from the regression on depth, which has taken ``of_depth`` out of it.

    Depth is measured with error, so a share of its effect may be left. And a gene may go with depth only because deep
    cells are of another type. So whatever the regression has added to a z-score does not count at all.
    """
    return np.maximum(DEPTH_ERROR_SHARE * of_depth, -of_depth)


def _decorrelating(columns: Array) -> Array:
    """The matrix that takes each column to its residual on those before it, at variance 1 (Cholesky whitening)."""
    covariance = columns.T.astype(float) @ columns / len(columns)
    covariance += np.diag(1e-4 * np.diag(covariance) + 1e-20)
    return solve_triangular(np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True).T.astype(np.float32)
