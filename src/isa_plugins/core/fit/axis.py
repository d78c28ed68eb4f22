"""One axis of the matrix that is fitted: its projections, their standard errors, and its thresholded step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..compute.jit import compiler
from ..compute.linalg import row_products
from ..noise.standardized import LinearMap
from ..search.cuts import Cut
from ..types import Array, Direction

#: The share of a squared standard error that comes from the squared entries, as in a sandwich error. The rest assumes
#: a variance of 1, because an entry that happens to be 0 is noisy too.
_SANDWICH_SHARE = 0.5
#: The thresholds that are tried for other functions than the default ones, as multiples of the L1 penalty.
_TRIED_THRESHOLDS = (1, 2, 4, 8)
#: So many columns stay in the cache while all modules are updated.
_CACHED_COLUMNS = 512


@dataclass(frozen=True, kw_only=True)
class Axis:
    """The observations, or the genes.

    A factor is a matrix with a row for each module. The functions take the factor of the other axis, and give rows over
    this one.
    """

    project: LinearMap
    #: The same projection for the squared entries. If None, all entries have noise of variance 1.
    project_squares: LinearMap | None = None
    #: Regresses the covariates out of this axis' factor.
    residual: LinearMap = np.asarray
    #: The L1 penalty in standard errors: one number, or a column with one for each module.
    penalty: Array | float
    direction: Direction
    #: The weight and threshold functions, for each part of the axis.
    cuts: Sequence[Cut] = (Cut(),)

    def errors(self, other: Array) -> Array:
        """The standard errors of the projections of ``other``.

        They follow the entries, so one gene or one observation alone never stands far above its own error.
        """
        return np.sqrt(self._summed_variance(other * other) + np.float32(1e-20))

    def errors_and_curvature(self, other: Array, other_errors: Array) -> tuple[Array, Array]:
        """The `errors`, and the curvature of a quadratic bound on what this factor adds to the other's penalty.

        The other axis' errors are roots of sums of this factor's squares. A root is concave, so its tangent bounds it,
        and minimizing the bound lowers the objective (majorization-minimization). One projection gives both results.
        """
        weights = np.vstack([other * other, np.abs(other) / other_errors])
        variance, curvature = np.split(self._summed_variance(weights), 2)
        return np.sqrt(variance + np.float32(1e-20)), curvature

    def in_direction(self, rows: Array) -> Array:
        """The rows without the entries of the wrong sign."""
        return self._soft_threshold(rows, 0)

    def thresholded(self, scores: Array, errors: Array) -> Array:
        """ISA's step for modules that do not interact: the best factor for these projections."""
        if self._is_soft_and_linear:
            return self._soft_threshold(scores, self.penalty * errors)
        return self._step_by_plugins(scores, errors, self.penalty, np.ones_like(scores))

    def updated(self, rows: Array, projections: Array, coupling: Array, errors: Array, curvature: Array) -> Array:
        """One sweep of coordinate descent: each module in turn takes ISA's step on the residual of the others.

        Parameters
        ----------
        rows
            This axis' factor. Shape ``(n_modules, length)``, as are ``projections`` and the result.
        projections
            The projections of the other axis' factor.
        coupling
            How much of each module's projection every other module explains. Shape ``(n_modules, n_modules)``.
        errors, curvature
            From `errors_and_curvature`, the second times the other axis' penalty.
        """
        rows = np.array(rows, np.float32, order="C")
        projections = np.ascontiguousarray(projections, np.float32)
        total_curvature = np.empty_like(rows)
        total_curvature[:] = curvature + np.diag(coupling)[:, None] + 1e-20
        if not self._is_soft_and_linear:
            return self._sweep_by_plugins(rows, projections, coupling, errors, total_curvature)
        limits = np.empty_like(rows)
        limits[:] = self.penalty * errors
        signs = self.direction != "down", self.direction != "up"
        _soft_sweep(rows, projections, coupling, limits, total_curvature, signs, np.empty_like(rows[0]))
        return rows

    @property
    def _is_soft_and_linear(self) -> bool:
        return all(cut.is_soft_and_linear for cut in self.cuts)

    def _summed_variance(self, weights: Array) -> Array:
        """The variances of the entries, summed with each row of ``weights``."""
        total = weights.sum(1, keepdims=True)
        if self.project_squares is None:
            return total
        return _SANDWICH_SHARE * np.maximum(self.project_squares(weights), 0) + (1 - _SANDWICH_SHARE) * total

    def _soft_threshold(self, scores: Array, limit: Array | float) -> Array:
        lower = -np.inf if self.direction == "up" else -limit
        upper = np.inf if self.direction == "down" else limit
        return scores - np.clip(scores, lower, upper)

    def _sweep_by_plugins(
        self, rows: Array, projections: Array, coupling: Array, errors: Array, curvature: Array
    ) -> Array:
        """What `_soft_sweep` does, for any weight and threshold functions."""
        penalties = np.broadcast_to(self.penalty, (len(rows), 1))
        for k in range(len(rows)):
            rows[k] = 0
            residual = projections[[k]] - coupling[[k]] @ rows
            rows[k] = self._step_by_plugins(residual, errors[[k]], penalties[[k]], curvature[[k]])
        return rows

    def _step_by_plugins(self, scores: Array, errors: Array, penalty: Array | float, curvature: Array) -> Array:
        """The weight and threshold functions give each row its shape, and the objective gives it its size.

        The best threshold depends on the functions: binary weights need a higher one than linear weights do. So several
        are tried. With the soft threshold and linear weights the lowest is the exact minimum, at a size of 1.
        """
        errors = np.broadcast_to(errors, scores.shape)
        rows = np.zeros(scores.shape, np.float32)
        for cut in self.cuts:
            part = np.s_[:, cut.span]
            best_gain = np.zeros(len(scores))
            for multiple in _TRIED_THRESHOLDS if cut.is_open_in_fit else (1,):
                shares = cut.shares_in_fit(scores[part] / errors[part], multiple * penalty, self.direction)
                # An entry keeps the sign of its score, as the other sign could only raise the objective.
                shape = np.copysign(cut.weighed(scores[part] / curvature[part], shares), scores[part])
                slope = row_products(scores[part], shape) - row_products(penalty * errors[part], np.abs(shape))
                size = np.maximum(slope, 0) / (row_products(curvature[part] * shape, shape) + 1e-30)
                is_better = size * slope > best_gain
                best_gain[is_better] = (size * slope)[is_better]
                rows[is_better, cut.span] = (size[:, None] * shape)[is_better]
        return rows


@compiler(fastmath=True)
def _soft_sweep(
    rows: Array,
    projections: Array,
    coupling: Array,
    limits: Array,
    curvature: Array,
    signs: tuple[bool, bool],
    residual: Array,
) -> None:
    """Update ``rows`` in place. ``signs`` says whether entries may be positive, and whether they may be negative."""
    zero = np.float32(0)
    n_modules, length = rows.shape
    may_rise, may_fall = signs
    for first in range(0, length, _CACHED_COLUMNS):
        start = np.uint64(first)
        stop = np.uint64(min(first + _CACHED_COLUMNS, length))
        for k in range(n_modules):
            for i in range(start, stop):
                residual[i] = projections[k, i]
            for other in range(n_modules):
                weight = coupling[k, other]
                if other != k and weight != 0:
                    for i in range(start, stop):
                        residual[i] -= weight * rows[other, i]
            for i in range(start, stop):
                above = max(residual[i] - limits[k, i], zero)
                below = min(residual[i] + limits[k, i], zero)
                rows[k, i] = (may_rise * above + may_fall * below) / curvature[k, i]
