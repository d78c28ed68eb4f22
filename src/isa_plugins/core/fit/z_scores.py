"""The matrix as a joint fit sees it."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..engine.projections import Projection, Projections
from ..engine.vectors import Vectors
from ..matrix.batches import centred, indicators
from ..parallel import checkpoint
from ..types import Array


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


def _through(projection: Projection, rows: Array) -> Array:
    checkpoint()
    return projection.of_sparse(Vectors.from_columns(rows.T))
