"""The test of a region, whose genes were chosen because neighbours agree in them.

So Moran's I of their sum must be high enough for any choice of so many genes: a union bound, as in `coherence`. The
genes are taken from the strongest down, and the best number of them counts.
"""

import numpy as np

from ..significance.coherence import DEPTH_ERROR_SHARE, Agreement, p_bound, selection_penalties
from ..types import Array
from .autocorrelation import null_moments
from .nuisance import Nuisance
from .scales import Neighbourhoods

#: Only this many of a region's strongest genes are scored.
_MAX_GENES = 64
#: The scales that are tried in turn. A faint region needs a wide one, which takes longer.
_TESTED_STEPS = (4, 16, 64)


def strongest_genes(profile: Array) -> Array:
    """The positions of the genes that the test takes, in its order."""
    return np.argsort(-np.abs(profile), kind="stable")[: min(_MAX_GENES, np.count_nonzero(profile))]


def agreement_with_neighbours(
    genes: Array, n_vars: int, neighbourhoods: Neighbourhoods, nuisance: Nuisance, alpha: float
) -> Agreement:
    """The evidence for one region and its penalty, at the first scale at which it is significant, or else the last.

    ``genes`` has a column for each of the `strongest_genes`: what the other regions leave of it, times its entry of
    the profile. They were chosen among ``n_vars`` genes.
    """
    n_genes = genes.shape[1]
    agreement = Agreement(np.zeros(1), np.ones(1))
    if n_genes < 2:
        return agreement
    totals = nuisance.residuals(genes).cumsum(1)[:, 1:]
    spread = totals.std(0) + np.float32(1e-20)
    totals /= spread
    squares = totals * totals
    slopes = (nuisance.estimator.T @ genes).cumsum(1)[:, 1:] / spread
    penalties = selection_penalties(n_vars)[1:n_genes] + np.log(len(_TESTED_STEPS))
    for steps in _TESTED_STEPS:
        of_others = neighbourhoods.of_others(totals, steps)
        morans_i = (totals * of_others).mean(0) - _doubt(slopes, nuisance.covariates.T @ of_others) / len(totals)
        # Genes that vary in only a part of the tissue, as where it is deep, have in effect fewer observations.
        concentration = (squares * neighbourhoods.of_others(squares, steps)).mean(0)
        error, skew = null_moments(totals, neighbourhoods.scales[steps], len(totals) / np.maximum(concentration, 1))
        evidence = _gamma_evidence(morans_i / error, skew)
        best = [np.argmax(evidence - penalties)]
        agreement = Agreement(np.sqrt(2 * evidence[best]), np.sqrt(2 * penalties[best]))
        if p_bound(*agreement)[0] <= alpha:
            break
    return agreement


def _doubt(slopes: Array, of_neighbours: Array) -> Array:
    """How much of each total's covariance with its neighbours may come from the regression on depth.

    Depth is measured with error, so a share of its effect may be left. And a gene may go with depth only because deep
    cells are of another type. So where the regression has added to the covariance, its whole effect is in doubt.
    The arguments are the totals' slopes, and the covariates' inner products with the neighbours' means.
    """
    largest_effect = np.linalg.norm(slopes, axis=0) * np.linalg.norm(of_neighbours, axis=0)
    has_added = (slopes * of_neighbours).sum(0) < 0
    return np.where(has_added, 1, DEPTH_ERROR_SHARE) * largest_effect


def _gamma_evidence(z: Array, skew: Array) -> Array:
    """Minus the log of Chernoff's bound on the chance of ``z`` in a standardized gamma distribution."""
    shape = 4 / np.square(skew)
    excess = np.maximum(z, 0) / np.sqrt(shape)
    return shape * (excess - np.log1p(excess))
