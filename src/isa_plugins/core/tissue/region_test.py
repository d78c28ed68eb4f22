"""The test of a region, whose genes were chosen because neighbours agree in them.

It is the union bound of `coherence`, with the neighbours in the place of the cell itself. The genes are taken from the
strongest down. Each gets a z-score for its covariance with the activity that those before it give in the cells around.
Each is also regressed on those before it, as the genes of a scattered cell type would else repeat one chance result.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from ..compute.linalg import row_lengths
from ..significance.coherence import Agreement, selection_penalties
from ..significance.evidence import skew_corrected
from ..types import Array
from .nuisance import Nuisance

#: Only this many of a region's strongest genes are scored.
_MAX_GENES = 64


def strongest_genes(profile: Array) -> Array:
    """The positions of the genes that the test takes, in its order."""
    return np.argsort(-np.abs(profile), kind="stable")[: min(_MAX_GENES, np.count_nonzero(profile))]


def agreement_with_neighbours(
    weighted: Array, explained: Array, n_vars: int, step: Callable[[Array], Array], nuisance: Nuisance
) -> Agreement:
    """The evidence for one region, and its penalty.

    Parameters
    ----------
    weighted
        The residuals of the `strongest_genes`, times their entries of the profile. Shape ``(n_obs, n_genes)``.
    explained
        Likewise, as much of those genes as the regression on depth may have left.
    n_vars
        The number of genes from which they were chosen.
    step
        Takes columns of scores to the activities that the neighbours give.
    """
    n_genes = weighted.shape[1]
    if n_genes < 2:
        return Agreement(np.zeros(1), np.ones(1))
    activities = nuisance.centred(step(weighted.cumsum(1)[:, :-1]))
    activities /= row_lengths(nuisance.contrasts(activities).T).T
    decorrelating = _decorrelating(weighted)[:, 1:]
    innovations = weighted @ decorrelating
    z = (innovations * activities).sum(0) - np.abs((explained @ decorrelating * activities).sum(0))
    skew = (activities * activities * activities).sum(0) * (innovations * innovations * innovations).mean(0)
    penalties = selection_penalties(n_vars)[:n_genes]
    evidence = np.square(np.maximum(skew_corrected(z, skew), 0)).cumsum() / 2
    best = [np.argmax(evidence - penalties[1:])]
    return Agreement(np.sqrt(2 * evidence[best]), np.sqrt(2 * penalties[1:][best]))


def _decorrelating(columns: Array) -> Array:
    """The matrix that takes each column to its residual on those before it, at variance 1 (Cholesky whitening)."""
    covariance = columns.T.astype(float) @ columns / len(columns)
    covariance += np.diag(1e-4 * np.diag(covariance) + 1e-20)
    return solve_triangular(np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True).T.astype(np.float32)
