"""The matrix as a joint fit sees it."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..compute.parallel import checkpoint, pmap
from ..compute.vectors import Vectors
from ..matrix.batches import centred, indicators
from ..matrix.scaling import Normalized
from ..types import Array
from .projections import Projection, Projections, View, lay_out


class ZScores(LinearOperator):
    """E_C with each gene at mean 0 and deviation 1, less each batch's mean. It multiplies dense matrices."""

    def __init__(self, maps: Projections, batches: Array) -> None:
        super().__init__(np.float32, maps.shape)
        self._batches, self._members = batches, indicators(batches)
        self._to_obs, self._to_var = maps.for_var.onto_obs, maps.to_var
        self._mean, self._scale = maps.for_var.standardization

    def with_batches(self, var_vectors: Array) -> Array:
        """The product in which the batches keep their means."""
        scaled = np.multiply(var_vectors.T, self._scale, order="C")
        products = _through(self._to_obs, scaled)
        products -= (scaled @ self._mean).astype(np.float32)[:, None]
        return products.T

    def sums(self, groups: sp.csc_array) -> Array:
        """Groups by genes: the sums over each column's observations, in which the batches keep their means."""
        return (
            self._to_var.of_sparse(Vectors.from_columns(groups)) - np.outer(groups.sum(0), self._mean)
        ) * self._scale

    def _matmat(self, var_vectors: Array) -> Array:
        return centred(self.with_batches(var_vectors), self._batches)

    def _rmatvec(self, obs_vector: Array) -> Array:
        return self._rmatmat(obs_vector.reshape(-1, 1))

    def _rmatmat(self, obs_vectors: Array) -> Array:
        # The means come out afterwards, so that vectors with many zeros keep them.
        products = _through(self._to_var, obs_vectors.T)
        sums = (self._members.T @ obs_vectors).T if self._batches.any() else obs_vectors.sum(0, float)[:, None]
        products -= sums.astype(np.float32).dot(self._levels)
        products *= self._scale.astype(np.float32)
        return products.T

    @cached_property
    def _levels(self) -> Array:
        """Batches by genes: the means of E_C."""
        sizes = np.maximum(np.bincount(self._batches), 1)[:, None].astype(np.float32)
        return self._to_var.of_sparse(Vectors.from_columns(self._members)) / sizes


def squares(view: View) -> LinearOperator:
    """The squared z-scores. Those of a sparse matrix are again a sparse matrix plus a term of low rank."""
    (stored, left, right, variance), (mean, scale) = view.normalized, view.standardization
    if isinstance(stored, np.ndarray):
        stored = np.square((stored - mean.astype(np.float32)) * scale.astype(np.float32))
    else:
        left, right = np.column_stack([left, np.ones(len(left))]), np.vstack([right, -mean]) * scale
        entries, stored = stored.tocoo(), stored.copy()
        values, zero = (
            stored.data * scale[entries.col],
            sum(a[entries.row] * b[entries.col] for a, b in zip(left.T, right, strict=True)),
        )
        stored.data = (values * (values + 2 * zero)).astype(np.float32)
        a, b = np.nonzero(np.abs(left).T @ np.abs(left))
        left, right = (left[:, a] * left[:, b]).astype(np.float32), (right[a] * right[b]).astype(np.float32)
    to_obs, to_var = pmap(lambda way: lay_out(Normalized(stored, left, right, variance), onto_obs=way), [True, False])
    return _operator(stored.shape, lambda x: _through(to_obs, x.T).T, lambda y: _through(to_var, y.T).T)


def side_by_side(parts: Sequence[LinearOperator], places: Sequence[slice]) -> LinearOperator:
    """The matrix with the columns of all ``parts``."""
    if len(parts) == 1:
        return parts[0]
    return _operator(
        (parts[0].shape[0], places[-1].stop),
        lambda x: np.sum([part @ x[own] for part, own in zip(parts, places, strict=True)], axis=0),
        lambda y: np.vstack([part.T @ y for part in parts]),
    )


def _operator(
    shape: tuple[int, int], onto_obs: Callable[[Array], Array], onto_var: Callable[[Array], Array]
) -> LinearOperator:
    return LinearOperator(
        shape,
        lambda x: onto_obs(x.reshape(-1, 1)),
        lambda y: onto_var(y.reshape(-1, 1)),
        onto_obs,
        np.float32,
        onto_var,
    )


def _through(projection: Projection, rows: Array) -> Array:
    checkpoint()
    return projection.of_sparse(Vectors.from_columns(rows.T))
