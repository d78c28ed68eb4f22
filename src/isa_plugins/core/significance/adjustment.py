"""The models of a gene's mean and variance under the null hypothesis, in the form that `kernels` reads."""

from collections.abc import Sequence

import numpy as np

from ..compute.linalg import orthonormal_basis
from ..matrix.batches import centred
from ..types import Array
from .kernels import Regression, VarianceModel, project_out_by_batch

#: A batch gets one slope of its own for this many observations. Any further slopes it shares with the other batches.
_OBS_PER_SLOPE = 5


class BatchLayout:
    """The observations sorted by batch, so that a kernel finds each batch in one stretch of memory.

    ``batches`` has a code for each observation. Methods take arrays in the original order, and return them sorted.
    """

    def __init__(self, batches: Array) -> None:
        #: The index that sorts the observations.
        self.order = np.argsort(batches, kind="stable") if batches.any() else slice(None)
        sizes = np.unique(batches, return_counts=True)[1]
        #: Where each batch starts, and where the last ends. Shape ``(n_batches + 1,)``.
        self.bounds = np.append(0, sizes.cumsum())

    def regression(self, shared: Array, per_batch: Sequence[Array]) -> Regression:
        """The regression with one slope for each column of ``shared``, and one in each batch for those ``per_batch``.

        ``shared`` is orthonormal, and all have shape ``(n_obs, n_columns)``. Small batches get slopes for the first
        columns only. With a single batch ``per_batch`` is ignored, so ``shared`` must span it.
        """
        n_obs = len(shared)
        if len(self.bounds) <= 2:
            no_rows = np.zeros((0, n_obs), np.float32)
            return Regression(np.ascontiguousarray(shared.T), no_rows, self.bounds, np.ones(1))

        design = np.column_stack([np.ones(n_obs), *per_batch])
        batch_basis = np.ascontiguousarray(design[self.order].T, np.float32)
        freedom = self._orthonormalize(batch_basis)

        # The kernel projects out one basis after the other, which is a regression only if the two are orthogonal.
        residuals = np.ascontiguousarray(shared[self.order].T)
        for row in residuals:
            project_out_by_batch(row, batch_basis, self.bounds)
        is_independent = np.linalg.norm(residuals, axis=1) > 1e-2
        shared_basis = orthonormal_basis(residuals[is_independent].T)
        return Regression(np.ascontiguousarray(shared_basis.T), batch_basis, self.bounds, freedom)

    def variance_model(self, noise: Array, expected: Array | None = None) -> VarianceModel:
        """The model in which a gene's variance follows ``noise``, and may rise where ``expected`` is positive.

        ``noise`` is each observation's variance, and ``expected`` the activity that other modules predict for it.
        Both have shape ``(n_obs,)``.
        """
        noise = noise[self.order]
        noise_sum = self._batch_sums(noise)
        level = np.zeros(len(noise)) if expected is None else np.maximum(expected[self.order], 0)
        # Centring makes the two patterns orthogonal, so that each coefficient can be estimated without the other.
        level = level - self._batch_sums(level * noise) / noise_sum
        level_squares = np.maximum(self._batch_sums(level**2 * noise), 1e-20)
        rise = (noise * level).astype(np.float32)
        return VarianceModel(
            base=noise.astype(np.float32),
            rise=rise,
            base_weight=(1 / noise_sum).astype(np.float32),
            rise_weight=(level / level_squares).astype(np.float32),
            has_rise=bool(rise.any()),
        )

    def _batch_sums(self, values: Array) -> Array:
        """For each sorted observation, the sum of the sorted ``values`` over its batch."""
        sums = np.add.reduceat(values, self.bounds[:-1])
        return np.repeat(sums, np.diff(self.bounds))

    def _orthonormalize(self, rows: Array) -> Array:
        """Run Gram-Schmidt on the sorted ``rows`` within each batch, in place.

        A row becomes 0 in a batch where it repeats earlier rows, or that is too small for another slope. Returns each
        batch's residual degrees of freedom, as a share of its observations.
        """
        starts = self.bounds[:-1]
        sizes = np.diff(self.bounds)
        max_slopes = np.maximum(sizes // _OBS_PER_SLOPE, 1)
        n_slopes = np.zeros(len(sizes))
        for position, row in enumerate(rows):
            original_squares = np.add.reduceat(row * row, starts)
            for _ in range(2):  # the second pass removes the rounding errors of the first
                project_out_by_batch(row, rows[:position], self.bounds)
            squares = np.add.reduceat(row * row, starts)
            gets_slope = (n_slopes < max_slopes) & (squares > 1e-6 * original_squares)
            scale = np.where(gets_slope, squares, np.inf) ** -0.5
            row *= np.repeat(scale, sizes)
            n_slopes += gets_slope
        return np.maximum(sizes - n_slopes, 1) / sizes


def varying_within_batches(columns: Array, batches: Array) -> Array:
    """The columns less their batch means, without those that were constant in every batch."""
    residuals = centred(columns, batches)
    varies = np.linalg.norm(residuals, axis=0) > 1e-4 * np.linalg.norm(columns, axis=0)
    return residuals[:, varies]


def extended_basis(basis: Array, columns: Array) -> Array:
    """The orthonormal columns of ``basis``, followed by further ones for what ``columns`` add to their span."""
    unit_columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-30)
    residuals = unit_columns - basis @ (basis.T @ unit_columns)
    is_independent = np.linalg.norm(residuals, axis=0) > 1e-3
    return np.column_stack([basis, orthonormal_basis(residuals[:, is_independent])])
