"""Smooth curves of the modules along time, by penalized splines (Eilers and Marx 1996).

Time enters by its ranks. So a pseudotime that crowds most cells at one end, or doses that double, need no transform.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from ..types import Array

#: The splines have so many pieces, and the curves so many points at most.
_N_PIECES = 12
_N_POINTS = 200
#: The penalties to choose from, for each observation.
_PENALTIES = np.geomspace(1e-5, 1e2, 22)
#: Cross-validation tends to choose too rough a curve, so each degree of freedom counts this much (Kim and Gu 2004).
_COST_OF_DF = 1.4
#: A curve is flat if it explains less than this share of the variance.
_FLAT = 0.05
#: A curve turns if it returns by this share of its range on both sides of its extreme.
_TURNS = 1 / 3


class Curves(NamedTuple):
    """The fitted modules."""

    #: The times at which the curves are given, rising. Shape ``(n_points,)``.
    times: Array
    #: Shape ``(n_points, n_modules)``.
    values: Array
    #: Each module's share of variance that its curve explains, adjusted for the curve's degrees of freedom.
    variance_explained: Array

    @property
    def peaks(self) -> Array:
        """The time at which each module is highest."""
        return self.times[self.values.argmax(0)]

    def shapes(self) -> Array:
        """For each module: "rising", "falling", "transient" if it rises and falls again, "dip", or "flat"."""
        first = self.values[0]
        last = self.values[-1]
        highest = self.values.max(0)
        lowest = self.values.min(0)
        above_ends = highest - np.maximum(first, last)
        below_ends = np.minimum(first, last) - lowest
        turns = np.maximum(above_ends, below_ends) > _TURNS * (highest - lowest)
        conditions = [self.variance_explained < _FLAT, turns & (above_ends >= below_ends), turns, last > first]
        return np.select(conditions, ["flat", "transient", "dip", "rising"], "falling").astype(object)


def fit_curves(time: Array, values: Array) -> Curves:
    """A curve for each column of ``values``, as smooth as generalized cross-validation finds best."""
    n_obs = len(time)
    distinct, position = np.unique(time, return_inverse=True)
    # The distinct times are evenly spaced, however many observations each has.
    places = np.linspace(0, 1, len(distinct))
    knots = np.arange(-3, _N_PIECES + 4) / _N_PIECES
    basis = BSpline.design_matrix(places[position], knots, 3)
    mean = values.mean(0, dtype=float)
    centred = values - mean
    gram = (basis.T @ basis).toarray()
    products = basis.T @ centred
    total_squares = np.einsum("ij,ij->j", centred, centred)
    second_differences = np.diff(np.eye(len(gram)), 2, axis=0)
    roughness = second_differences.T @ second_differences

    best_score = np.full(len(mean), np.inf)
    coefficients = np.zeros(products.shape)
    unexplained = np.ones(len(mean))
    for penalty in _PENALTIES:
        inverse = np.linalg.inv(gram + penalty * n_obs * roughness)
        candidate = inverse @ products
        df = np.trace(inverse @ gram)
        residual_squares = total_squares - np.einsum("ij,ij->j", candidate, 2 * products - gram @ candidate)
        score = np.maximum(residual_squares, 0) / max(n_obs - _COST_OF_DF * df, 1e-3) ** 2
        is_better = score < best_score
        best_score[is_better] = score[is_better]
        coefficients[:, is_better] = candidate[:, is_better]
        ratio = np.divide(residual_squares, total_squares, out=np.ones(len(mean)), where=total_squares > 0)
        unexplained[is_better] = ratio[is_better] * (n_obs - 1) / max(n_obs - df, 1e-3)

    shown = np.unique(np.linspace(0, len(distinct) - 1, _N_POINTS).round().astype(int))
    curves = BSpline.design_matrix(places[shown], knots, 3) @ coefficients + mean
    return Curves(distinct[shown], curves, np.clip(1 - unexplained, 0, 1))
