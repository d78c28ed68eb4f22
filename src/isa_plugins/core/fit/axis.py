"""One axis of the matrix that is fitted: its projections, their standard errors, and its thresholded step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..compute.jit import compiler
from ..compute.linalg import row_products
from ..compute.parallel import split_among_threads
from ..noise.standardized import LinearMap
from ..operators.squares import WithSquares
from ..search.cuts import Cut
from ..types import Array, Direction

#: The share of a squared standard error that comes from the squared entries, as in a sandwich error. The rest assumes
#: a variance of 1, because an entry that happens to be 0 is noisy too.
_SANDWICH_SHARE = 0.5
#: The thresholds that are tried for other functions than the default ones, as multiples of the L1 penalty.
_TRIED_THRESHOLDS = (1, 2, 4, 8)
#: So many columns stay in the cache while all modules are updated.
_CACHED_COLUMNS = 512


class Scores(NamedTuple):
    """The projections of the other axis' factor, with a row for each module.

    Where all entries have the same noise, ``errors`` and ``curvature`` have a single column.
    """

    projections: Array
    #: The standard errors. They follow the entries, so one gene or observation alone never stands far above its own.
    errors: Array
    #: Raising an entry of this axis' factor raises the other axis' standard errors, and so its L1 penalty. A parabola
    #: bounds that cost, and this is its curvature for a penalty of 1. It shrinks the entry as a ridge penalty would.
    curvature: Array


@dataclass(frozen=True, kw_only=True)
class Axis:
    """The observations, or the genes.

    A factor is a matrix with a row for each module. The functions take the factor of the other axis, and give rows over
    this one.
    """

    project: LinearMap
    #: The same projection together with that of the squared entries. If None, all entries have noise of variance 1.
    project_with_squares: WithSquares | None = None
    #: Regresses the covariates out of this axis' factor.
    residual: LinearMap = np.asarray
    #: The L1 penalty in standard errors: one number, or a column with one for each module.
    penalty: Array | float
    direction: Direction
    #: The weight and threshold functions, for each part of the axis.
    cuts: Sequence[Cut] = (Cut(),)

    def scores(self, other: Array, other_errors: Array | float = 1.0) -> Scores:
        """Project the other axis' factor. Its standard errors matter only to the curvature.

        Those errors are roots of sums of this factor's squares. A root is concave, so its tangent bounds it, and
        minimizing the bound lowers the objective (majorization-minimization).
        """
        weights = np.abs(other)
        weights /= other_errors
        # What the variance and the curvature would be if every entry had a square of 1.
        totals = np.stack([row_products(other, other) + np.float32(1e-20), weights.sum(1)])[:, :, None]
        if self.project_with_squares is None:
            return Scores(self.project(other), np.sqrt(totals[0]), totals[1])
        products = self.project_with_squares(other, weights)
        of_squares = products[1:]
        of_squares *= _SANDWICH_SHARE
        of_squares += (1 - _SANDWICH_SHARE) * totals
        projections, variance, curvature = products
        return Scores(projections, np.sqrt(variance, out=variance), curvature)

    def in_direction(self, rows: Array) -> Array:
        """The rows without the entries of the wrong sign."""
        return self._soft_threshold(rows, 0)

    def thresholded(self, scores: Array, errors: Array) -> Array:
        """ISA's step for modules that do not interact: the best factor for these projections."""
        if self._is_soft_and_linear:
            return self._soft_threshold(scores, self.penalty * errors)
        return self._step_by_plugins(scores, errors, self.penalty, np.ones_like(scores))

    def updated(self, rows: Array, scores: Scores, coupling: Array, other_penalty: Array | float) -> Array:
        """One sweep of coordinate descent: each module in turn takes ISA's step on the residual of the others.

        Parameters
        ----------
        rows
            This axis' factor. Shape ``(n_modules, length)``, as is the result.
        scores
            Those of the other axis' factor.
        coupling
            How much of each module's projection every other module explains. Shape ``(n_modules, n_modules)``.
        other_penalty
            The other axis' `penalty`.
        """
        rows = np.array(rows, np.float32, order="C")
        if not self._is_soft_and_linear:
            curvature = np.diag(coupling)[:, None] + other_penalty * scores.curvature + np.float32(1e-20)
            return self._sweep_by_plugins(rows, scores, coupling, np.broadcast_to(curvature, rows.shape))
        penalties = _for_each_module(self.penalty, len(rows)), _for_each_module(other_penalty, len(rows))
        signs = self.direction != "down", self.direction != "up"
        arrays = tuple(np.ascontiguousarray(_as_wide_as_a_block(array), np.float32) for array in scores)
        residual = np.empty_like(rows[0])

        def sweep(blocks: slice) -> None:
            _soft_sweep(rows, arrays, coupling, penalties, signs, residual, blocks.start, blocks.stop)

        split_among_threads(sweep, math.ceil(len(residual) / _CACHED_COLUMNS), rows.size * len(rows))
        return rows

    @property
    def _is_soft_and_linear(self) -> bool:
        return all(cut.is_soft_and_linear for cut in self.cuts)

    def _soft_threshold(self, scores: Array, limit: Array | float) -> Array:
        lower = -np.inf if self.direction == "up" else -limit
        upper = np.inf if self.direction == "down" else limit
        return scores - np.clip(scores, lower, upper)

    def _sweep_by_plugins(self, rows: Array, scores: Scores, coupling: Array, curvature: Array) -> Array:
        """What `_soft_sweep` does, for any weight and threshold functions."""
        penalties = np.broadcast_to(self.penalty, (len(rows), 1))
        for k in range(len(rows)):
            rows[k] = 0
            residual = scores.projections[[k]] - coupling[[k]] @ rows
            rows[k] = self._step_by_plugins(residual, scores.errors[[k]], penalties[[k]], curvature[[k]])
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


def _for_each_module(penalty: Array | float, n_modules: int) -> Array:
    return np.full(n_modules, np.ravel(penalty), np.float32)


def _as_wide_as_a_block(array: Array) -> Array:
    """Repeat a single column to the width of one block, which `_soft_sweep` then reads for every block.

    So the kernel needs no second version for errors that are the same everywhere, and they are not copied in full.
    """
    return np.repeat(array, _CACHED_COLUMNS, axis=1) if array.shape[1] == 1 else array


@compiler(fastmath=True)
def _soft_sweep(
    rows: Array,
    scores: tuple[Array, ...],
    coupling: Array,
    penalties: tuple[Array, Array],
    signs: tuple[bool, bool],
    residual: Array,
    first_block: int,
    end_block: int,
) -> None:
    """Update some blocks of columns of ``rows`` in place. `Axis._sweep_by_plugins` is its twin in NumPy.

    For each module in turn, it subtracts what the other modules explain from the projections, soft-thresholds that
    residual, and divides it by the curvature. ``penalties`` holds each module's on this axis and on the other.
    ``signs`` says whether entries may be positive, and whether they may be negative. ``residual`` is scratch space.
    """
    projections, errors, curvature = scores
    own_penalties, other_penalties = penalties
    zero = np.float32(0)
    n_modules, length = rows.shape
    may_rise, may_fall = signs
    for first in range(first_block * _CACHED_COLUMNS, end_block * _CACHED_COLUMNS, _CACHED_COLUMNS):
        start = np.uint64(first)
        stop = np.uint64(first + _CACHED_COLUMNS if first + _CACHED_COLUMNS < length else length)
        # The column at which the errors and the curvature begin. See `_as_wide_as_a_block`.
        offset = np.uint64(0 if errors.shape[1] == length else first)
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
            penalty = own_penalties[k]
            other_penalty = other_penalties[k]
            own_curvature = coupling[k, k] + np.float32(1e-20)
            for i in range(start, stop):
                # Numba would take longer to compile min and max than this whole kernel.
                above = residual[i] - penalty * errors[k, i - offset]
                below = residual[i] + penalty * errors[k, i - offset]
                rise = above if may_rise & (above > zero) else zero
                fall = below if may_fall & (below < zero) else zero
                rows[k, i] = (rise + fall) / (own_curvature + other_penalty * curvature[k, i - offset])
