"""The matrix as a joint fit sees it, and the two maps for what a fit leaves."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .batches import centre_rows, centred, indicators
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
    """E_C with each gene at mean 0 and deviation 1, less each batch's mean. It multiplies dense matrices."""

    def __init__(self, maps: Projections, batches: Array) -> None:
        super().__init__(np.float32, maps.shape)
        self._batches = batches
        self._to_obs, self._to_var = lay_out(maps.for_var.normalized(), onto_obs=True), maps.to_var
        self._mean, self._scale = standardization(maps.for_var)

    def with_batches(self, var_vectors: Array) -> Array:
        """The product in which the batches keep their means."""
        scaled = var_vectors * self._scale[:, None]
        return _through(self._to_obs, scaled) - (self._mean @ scaled).astype(np.float32)

    def sums(self, groups: sp.csc_array) -> Array:
        """Groups by genes: the sums over each column's observations, in which the batches keep their means."""
        return (
            self._to_var.of_sparse(Vectors.from_columns(groups)) - np.outer(groups.sum(0), self._mean)
        ) * self._scale

    def _matmat(self, var_vectors: Array) -> Array:
        return centred(self.with_batches(var_vectors), self._batches)

    def _rmatmat(self, obs_vectors: Array) -> Array:
        obs_vectors = centred(obs_vectors, self._batches)
        products = _through(self._to_var, obs_vectors) - np.outer(self._mean, obs_vectors.sum(0))
        return (products * self._scale[:, None]).astype(np.float32)


def _through(projection: Projection, columns: Array) -> Array:
    checkpoint()
    vectors = Vectors.from_columns(columns)
    halves = spans(vectors.n, max(8, -(-vectors.n // 2))) or [slice(0, 0)]
    return np.concatenate(pmap(lambda span: projection.of_sparse(vectors.part(span)), halves)).T


def within_batches(maps: Projections, batches: Array) -> Projections:
    """The maps of the data less each batch's mean."""
    if not batches.any():
        return maps
    sums, sizes = maps.to_var.of_sparse(Vectors.from_columns(indicators(batches))), np.maximum(np.bincount(batches), 1)
    gain, means = _gain(maps, sums / np.sqrt(sizes)[:, None]), (sums / sizes[:, None]).astype(np.float32)
    return replace(maps, to_obs=_Centred(maps.to_obs, batches), to_var=_Within(maps.to_var, batches, means, gain))


def apart_from(maps: Projections, basis: Array) -> Projections:
    """The maps of the data less all that follows the columns of an orthonormal ``basis`` over the observations."""
    along = maps.to_var.of_dense(np.ascontiguousarray(basis.T))
    gain = _gain(maps, along)
    return replace(maps, to_obs=_Then(maps.to_obs, basis, gain), to_var=_First(maps.to_var, basis, along, gain))


def _gain(maps: Projections, along: Array) -> Array:
    """What restores each gene's variance once its parts ``along`` some directions are out. Else it had no say."""
    mean, scale = standardization(maps.for_var)
    total = maps.shape[0] / np.where(scale > 0, scale, np.inf) ** 2
    left = total + maps.shape[0] * mean**2 - (along.astype(float) ** 2).sum(0)
    return np.sqrt(total / np.maximum(left, 0.05 * total + 1e-30)).astype(np.float32)


@dataclass(frozen=True)
class _Centred:
    """Projects onto observations, and then centres each batch."""

    inner: Projection
    batches: Array

    def of_sparse(self, vectors: Vectors) -> Array:
        return centre_rows(self.inner.of_sparse(vectors), self.batches)

    def of_dense(self, rows: Array) -> Array:
        return centre_rows(self.inner.of_dense(rows), self.batches)


@dataclass(frozen=True)
class _Within:
    """Projects onto genes, less what each batch's ``means`` give."""

    inner: Projection
    batches: Array
    means: Array
    gain: Array

    def of_sparse(self, vectors: Vectors) -> Array:
        sums = vectors._replace(indices=self.batches[vectors.indices]).to_rows(len(self.means))
        return (self.inner.of_sparse(vectors) - sums @ self.means) * self.gain

    def of_dense(self, rows: Array) -> Array:
        return self.inner.of_dense(centre_rows(rows.copy(), self.batches)) * self.gain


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
