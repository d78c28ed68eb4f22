"""The matrix as a joint fit sees it, and the two maps for what a fit leaves."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .parallel import checkpoint, pmap, spans
from .projections import Projection, Projections, View, lay_out
from .scaling import Scaling, for_rows, normalize
from .types import Array, Matrix
from .vectors import Vectors


def standardization(view: View) -> tuple[Array, Array]:
    """Each normalized gene's mean, and one over its deviation, in one pass."""
    sums = view.data.rows.map_each(lambda span: partial(_sums, for_rows(view.scaling, span)))
    mean, squares = np.sum(sums, axis=0) / view.data.shape[0]
    return mean, np.where(squares - mean**2 > 1e-12 * squares, squares - mean**2, np.inf) ** -0.5


def _sums(scaling: Scaling, block: Matrix) -> Array:
    stored, left, right, _ = normalize(block, scaling)
    stored, left = stored.astype(float), left.astype(float)
    squares = (stored * stored).sum(0) + ((2 * left.T @ stored + left.T @ left @ right) * right).sum(0)
    return np.stack([stored.sum(0) + left.sum(0) @ right, squares])


class ZScores(LinearOperator):
    """E_C with each gene at mean 0 and deviation 1, for products with dense matrices on either side."""

    def __init__(self, maps: Projections) -> None:
        super().__init__(np.float32, maps.shape)
        self._to_obs, self._to_var = lay_out(maps.for_var.normalized(), onto_obs=True), maps.to_var
        self._mean, self._scale = standardization(maps.for_var)

    def _matmat(self, var_vectors: Array) -> Array:
        scaled = var_vectors * self._scale[:, None]
        return _through(self._to_obs, scaled) - (self._mean @ scaled).astype(np.float32)

    def _rmatmat(self, obs_vectors: Array) -> Array:
        products = _through(self._to_var, obs_vectors) - np.outer(self._mean, obs_vectors.sum(0))
        return (products * self._scale[:, None]).astype(np.float32)


def _through(projection: Projection, columns: Array) -> Array:
    checkpoint()
    vectors = Vectors.from_columns(columns)
    halves = spans(vectors.n, max(8, -(-vectors.n // 2))) or [slice(0, 0)]
    return np.concatenate(pmap(lambda span: projection.of_sparse(vectors.part(span)), halves)).T


def apart_from(maps: Projections, basis: Array) -> Projections:
    """The maps of the data less all that follows the columns of an orthonormal ``basis`` over the observations."""
    along = maps.to_var.of_dense(np.ascontiguousarray(basis.T))
    mean, scale = standardization(maps.for_var)
    total = maps.shape[0] / np.where(scale > 0, scale, np.inf) ** 2
    left = total + maps.shape[0] * mean**2 - (along.astype(float) ** 2).sum(0)
    # A marker has little variance left, and would have no say unless it were scaled up again.
    gain = np.sqrt(total / np.maximum(left, 0.05 * total + 1e-30)).astype(np.float32)
    return replace(maps, to_obs=_Then(maps.to_obs, basis, gain), to_var=_First(maps.to_var, basis, along, gain))


@dataclass(frozen=True)
class _Then:
    """Projects onto observations, and then takes the basis out."""

    inner: Projection
    basis: Array
    gain: Array

    def of_sparse(self, vectors: Vectors) -> Array:
        return self._rest(self.inner.of_sparse(vectors._replace(values=vectors.values * self.gain[vectors.indices])))

    def of_dense(self, rows: Array) -> Array:
        return self._rest(self.inner.of_dense(rows * self.gain))

    def _rest(self, scores: Array) -> Array:
        return scores - scores @ self.basis @ self.basis.T


@dataclass(frozen=True)
class _First:
    """Takes the basis out, and then projects onto genes. ``along`` is the basis projected."""

    inner: Projection
    basis: Array
    along: Array
    gain: Array

    def of_sparse(self, vectors: Vectors) -> Array:
        shares = vectors.to_columns(len(self.basis)).T @ self.basis
        return (self.inner.of_sparse(vectors) - shares @ self.along) * self.gain

    def of_dense(self, rows: Array) -> Array:
        return (self.inner.of_dense(rows) - rows @ self.basis @ self.along) * self.gain
