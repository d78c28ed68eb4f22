"""One axis of the matrix that is fitted: its projections, their standard errors, and its thresholded step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..compute.jit import compiler
from ..compute.linalg import row_products
from ..compute.parallel import split_among_threads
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
        weights = np.empty((2 * len(other), other.shape[1]), np.float32)
        squares, relative = np.split(weights, 2)
        np.square(other, out=squares)
        np.abs(other, out=relative)
        relative /= other_errors
        variance, curvature = np.split(self._summed_variance(weights), 2)
        variance += np.float32(1e-20)
        return np.sqrt(variance, out=variance), curvature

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
        np.add(curvature, np.diag(coupling)[:, None] + 1e-20, out=total_curvature)
        if not self._is_soft_and_linear:
            return self._sweep_by_plugins(rows, projections, coupling, errors, total_curvature)
        limits = np.empty_like(rows)
        np.multiply(self.penalty, errors, out=limits)
        signs = self.direction != "down", self.direction != "up"
        residual = np.empty_like(rows[0])

        def sweep(blocks: slice) -> None:
            _soft_sweep(
                rows, projections, coupling, limits, total_curvature, signs, residual, blocks.start, blocks.stop
            )

        split_among_threads(sweep, math.ceil(len(residual) / _CACHED_COLUMNS), rows.size * len(rows))
        return rows

    @property
    def _is_soft_and_linear(self) -> bool:
        return all(cut.is_soft_and_linear for cut in self.cuts)

    def _summed_variance(self, weights: Array) -> Array:
        """The variances of the entries, summed with each row of ``weights``."""
        total = weights.sum(1, keepdims=True)
        if self.project_squares is None:
            return total
        variance = self.project_squares(weights)
        np.maximum(variance, 0, out=variance)
        variance *= _SANDWICH_SHARE
        variance += (1 - _SANDWICH_SHARE) * total
        return variance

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
    first_block: int,
    end_block: int,
) -> None:
    """Update some blocks of columns of ``rows`` in place.

    ``signs`` says whether entries may be positive, and whether they may be negative.
    """
    zero = np.float32(0)
    n_modules, length = rows.shape
    may_rise, may_fall = signs
    for first in range(first_block * _CACHED_COLUMNS, end_block * _CACHED_COLUMNS, _CACHED_COLUMNS):
        start = np.uint64(first)
        stop = np.uint64(first + _CACHED_COLUMNS if first + _CACHED_COLUMNS < length else length)
        for k in range(n_modules):
            for i in range(start, stop):
                residual[i] = projections[k, i]
                rows[k, i] = zero
            # Four modules at a time, as reading and writing the residual takes longer than the arithmetic.
            n_in_fours = n_modules - n_modules % 4
            for j in range(0, n_in_fours, 4):
                weights = coupling[k, j], coupling[k, j + 1], coupling[k, j + 2], coupling[k, j + 3]
                for i in range(start, stop):
                    first_two = weights[0] * rows[j, i] + weights[1] * rows[j + 1, i]
                    residual[i] -= first_two + weights[2] * rows[j + 2, i] + weights[3] * rows[j + 3, i]
            for j in range(n_in_fours, n_modules):
                weight = coupling[k, j]
                for i in range(start, stop):
                    residual[i] -= weight * rows[j, i]
            for i in range(start, stop):
                # Numba would take longer to compile min and max than this whole kernel.
                above = residual[i] - limits[k, i]
                below = residual[i] + limits[k, i]
                rise = above if may_rise & (above > zero) else zero
                fall = below if may_fall & (below < zero) else zero
                rows[k, i] = (rise + fall) / curvature[k, i]
