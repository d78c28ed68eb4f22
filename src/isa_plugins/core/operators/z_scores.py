"""The matrix that the joint fit multiplies by: the genes' z-scores, of shape ``(n_obs, n_vars)``.

It is a SciPy `LinearOperator`, so that sparse data stays sparse. Unlike a `Projection`, it takes and returns a column
for each vector.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..compute.parallel import checkpoint
from ..compute.vectors import Vectors
from ..matrix.batches import centred, indicators
from ..types import Array
from .layouts import Projection
from .projections import Projections


class ZScores(LinearOperator):
    """E_C with each gene at mean 0 and standard deviation 1, less each batch's mean. It multiplies dense matrices."""

    def __init__(self, maps: Projections, batches: Array) -> None:
        super().__init__(np.float32, maps.shape)
        self._batches = batches
        self._membership = indicators(batches)
        self._to_obs = maps.for_var.onto_obs  # E_C in both directions: maps.to_obs would be E_G
        self._to_var = maps.to_var
        self._mean, self._inverse_deviation = maps.for_var.standardization

    def times_with_batch_means(self, var_vectors: Array) -> Array:
        """``self @ var_vectors``, except that the batches keep their means. Shape ``(n_obs, n_vectors)``."""
        scaled = np.multiply(var_vectors.T, self._inverse_deviation, order="C")
        products = project_rows(self._to_obs, scaled)
        products -= (scaled @ self._mean).astype(np.float32)[:, None]
        return products.T

    def sums(self, groups: sp.csc_array) -> Array:
        """The sums of the z-scores in groups of observations, in which the batches keep their means.

        ``groups`` has shape ``(n_obs, n_groups)``, and the result ``(n_groups, n_vars)``.
        """
        sums = self._to_var.of_sparse(Vectors.from_columns(groups))
        centred_sums = sums - np.outer(groups.sum(0), self._mean)
        return centred_sums * self._inverse_deviation

    def _matmat(self, var_vectors: Array) -> Array:
        return centred(self.times_with_batch_means(var_vectors), self._batches)

    def _rmatvec(self, obs_vector: Array) -> Array:
        return self._rmatmat(obs_vector.reshape(-1, 1))

    def _rmatmat(self, obs_vectors: Array) -> Array:
        # Centring the vectors would fill in their zeros, so the part of the means is subtracted afterwards.
        products = project_rows(self._to_var, obs_vectors.T)
        if self._batches.any():
            batch_sums = (self._membership.T @ obs_vectors).T
        else:
            batch_sums = obs_vectors.sum(0, dtype=float)[:, None]
        products -= batch_sums.astype(np.float32).dot(self._batch_means)
        products *= self._inverse_deviation.astype(np.float32)
        return products.T

    @cached_property
    def _batch_means(self) -> Array:
        """The means of E_C. Shape ``(n_batches, n_vars)``."""
        sizes = np.maximum(np.bincount(self._batches), 1)[:, None].astype(np.float32)
        return self._to_var.of_sparse(Vectors.from_columns(self._membership)) / sizes


def side_by_side(parts: Sequence[LinearOperator], places: Sequence[slice]) -> LinearOperator:
    """The matrix with the columns of all ``parts``, each at its slice of ``places``."""
    if len(parts) == 1:
        return parts[0]

    def onto_obs(var_vectors: Array) -> Array:
        products = [part @ var_vectors[place] for part, place in zip(parts, places, strict=True)]
        return np.sum(products, axis=0)

    def onto_var(obs_vectors: Array) -> Array:
        return np.vstack([part.T @ obs_vectors for part in parts])

    return operator_of((parts[0].shape[0], places[-1].stop), onto_obs, onto_var)


def operator_of(
    shape: tuple[int, ...], onto_obs: Callable[[Array], Array], onto_var: Callable[[Array], Array]
) -> LinearOperator:
    """A float32 operator, from functions that multiply columns by the matrix and by its transpose."""
    return LinearOperator(
        shape,
        matvec=lambda vector: onto_obs(vector.reshape(-1, 1)),
        rmatvec=lambda vector: onto_var(vector.reshape(-1, 1)),
        matmat=onto_obs,
        rmatmat=onto_var,
        dtype=np.float32,
    )


def project_rows(projection: Projection, rows: Array) -> Array:
    """Project rows of any dtype, skipping their zeros."""
    checkpoint()
    return projection.of_sparse(Vectors.from_columns(rows.T))
