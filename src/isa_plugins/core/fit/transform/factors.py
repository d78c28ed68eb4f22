"""A fit for factors that another method has found, such as the spectra of cNMF."""

import numpy as np

from ...types import Array
from .model import Fit

#: The ridge penalty for signed factors of length 1. It keeps similar ones from cancelling each other.
_RIDGE = 0.1
#: Counts are scaled to this total before their logarithm is taken.
_USUAL_TOTAL = 1e4
#: A factor's own genes stand out at least this much, as a share of its best.
_LEAST_SHARE = 0.25


def fit_of_factors(weights: Array, z: Array, zero_level: Array | None) -> Fit:
    """The fit that explains the genes' z-scores by the factors ``weights``, of shape ``(n_vars, n_factors)``.

    ``z`` has some observations. ``zero_level`` is each gene's z-score for a value of 0, or None if values can be less.
    Unless there are negative numbers, this is non-negative least squares on genes of variance 1, as in cNMF.
    """
    if zero_level is None or weights.min() < 0:
        profiles = weights / np.linalg.norm(weights, axis=0)
        return _fit(profiles, np.zeros(len(weights)), ridge=_RIDGE, nonnegative=False)
    # A table does not tell its units. If they are those of counts, a few abundant genes would decide everything. So
    # it is also tried as logarithms, with each gene scaled to its mean here. The form that explains more is taken.
    as_given = weights / weights.sum(0)
    logs = np.log1p(_USUAL_TOTAL * as_given)
    rescaled = logs * (-zero_level / np.maximum(logs.mean(1), 1e-30))[:, None]
    fits = [_fit(own / np.linalg.norm(own, axis=0).mean(), zero_level) for own in (as_given, rescaled)]
    return min(fits, key=lambda fit: _residual_variance(fit, z))


def own_genes(fit: Fit, var_std: Array) -> Array:
    """The scores of the genes that set each factor apart from the others, and 0 for the rest.

    As in the loadings, a gene counts by the root of its standard deviation, so that a steady one does not lead.
    """
    profiles = fit.profiles * np.sqrt(var_std)[:, None]
    if fit.nonnegative:
        others = (profiles.sum(1, keepdims=True) - profiles) / (profiles.shape[1] - 1)
        profiles = np.where((profiles > others).any(0), profiles - others, profiles)
    # The genes that a factor lacks are no part of it, unless they are its strongest.
    has_falling = ~np.bool_(fit.nonnegative) & (-profiles.min(0) > profiles.max(0))
    heights = np.where(has_falling, np.abs(profiles), profiles)
    return profiles * (heights >= _LEAST_SHARE * heights.max(0))


def _fit(profiles: Array, baseline: Array, *, ridge: float = 0, nonnegative: bool = True) -> Fit:
    return Fit(
        profiles=profiles,
        var_weight=np.ones(len(profiles)),
        baseline=baseline,
        penalty=np.zeros(profiles.shape[1]),
        ridge=ridge,
        nonnegative=nonnegative,
    )


def _residual_variance(fit: Fit, z: Array) -> float:
    activity = fit.solve(z @ fit.profiles)
    return float((z - activity @ fit.profiles.T).var(0).sum())
