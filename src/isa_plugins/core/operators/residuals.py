"""The two maps for what is left of the data without the batches' means, or without some activities."""

from dataclasses import dataclass, replace

import numpy as np

from ..compute.vectors import Vectors
from ..matrix.batches import centre_rows, centred, indicators
from ..types import Array
from .projections import DenseProjection, Projection, Projections, by_gene

#: A gene with less than this share of its variance left is not scaled up further, as that would be mostly rounding.
_LEAST_LEFT = 0.05


def within_batches(maps: Projections, batches: Array) -> Projections:
    """The maps of the data less each batch's mean."""
    if not batches.any():
        return maps
    members = indicators(batches)
    sums, sizes = maps.to_var.of_sparse(Vectors.from_columns(members)), np.maximum(np.bincount(batches), 1)
    gain, means = _gain(maps, sums / np.sqrt(sizes)[:, None]), (sums / sizes[:, None]).astype(np.float32)

    def cross(genes: Array, apart: Array) -> Array:
        own = by_gene(maps.to_obs, genes, lambda scores: scores @ members, np.empty((len(genes), len(means)), "f4"))
        return (maps.cross(genes, centred(apart, batches)) - own @ means) * gain

    to_obs, to_var = _Centred(maps.to_obs, batches), _Within(maps.to_var, batches, means, gain)
    return replace(maps, to_obs=to_obs, to_var=to_var, cross=cross)


def apart_from(maps: Projections, basis: Array) -> Projections:
    """The maps of the data less all that follows the columns of an orthonormal ``basis`` over the observations."""
    along = maps.to_var.of_dense(np.ascontiguousarray(basis.T))
    gain = _gain(maps, along)

    def cross(genes: Array, apart: Array) -> Array:
        products = maps.cross(genes, np.column_stack([basis, apart - basis @ (basis.T @ apart)]))
        products *= gain
        return np.multiply(products, gain[genes, None], out=products)

    to_obs, to_var = _Then(maps.to_obs, basis, gain), _First(maps.to_var, DenseProjection(basis), along, gain)
    return replace(maps, to_obs=to_obs, to_var=to_var, cross=cross)


def _gain(maps: Projections, along: Array) -> Array:
    """What restores each gene's variance once its parts ``along`` some directions are out. Else it had no say."""
    mean, scale = maps.for_var.standardization
    total = maps.shape[0] / np.where(scale > 0, scale, np.inf) ** 2
    left = total + maps.shape[0] * mean**2 - (along.astype(float) ** 2).sum(0)
    return np.sqrt(total / np.maximum(left, _LEAST_LEFT * total + 1e-30)).astype(np.float32)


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
        return np.subtract(scores, scores @ self.basis @ self.basis.T, out=scores)


@dataclass(frozen=True)
class _First:
    """Takes the basis out, and then projects onto genes. ``along`` is the basis projected."""

    inner: Projection
    basis: Projection
    along: Array
    gain: Array

    def of_sparse(self, vectors: Vectors) -> Array:
        return self._rest(self.inner.of_sparse(vectors), self.basis.of_sparse(vectors))

    def of_dense(self, rows: Array) -> Array:
        return self._rest(self.inner.of_dense(rows), self.basis.of_dense(rows))

    def _rest(self, scores: Array, shares: Array) -> Array:
        scores -= shares @ self.along
        return np.multiply(scores, self.gain, out=scores)
