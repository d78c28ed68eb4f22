"""The linear maps of two data sets side by side, as seedings and fusions see them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..compute.vectors import Vectors
from ..operators.projections import Cross, Maps, Projection
from ..types import Array
from .iteration import Side, places


def side_by_side(sides: Sequence[Side]) -> Maps:
    """Each side's maps are scaled to entries of variance 1. A single gene is taken to the other side only."""
    spans, n_obs = places(sides), sides[0].maps.shape[0]
    to_obs = [_Scaled(maps.to_obs, np.float32(1 / (maps.spreads[0] or 1))) for maps, _ in sides]
    to_var = [_Scaled(maps.to_var, np.float32(1 / (maps.spreads[1] or 1))) for maps, _ in sides]
    across = [Cross(to_obs[i], to_var[1 - i], sides[1 - i].maps.shape[1]) for i in range(2)]

    def cross(genes: Array, apart: Array) -> Array:
        out = np.zeros((len(genes), spans[1].stop), np.float32)
        for through, own, other in zip(across, spans, spans[::-1], strict=True):
            if (here := (own.start <= genes) & (genes < own.stop)).any():
                out[here, other] = through(genes[here] - own.start, apart)
        return out

    return Maps(_Summed(to_obs, spans), _Stacked(to_var), (n_obs, spans[1].stop), cross)


@dataclass(frozen=True)
class _Scaled:
    inner: Projection
    gain: np.float32

    def of_sparse(self, vectors: Vectors) -> Array:
        return self.inner.of_sparse(vectors._replace(values=vectors.values * self.gain))

    def of_dense(self, rows: Array) -> Array:
        return self.inner.of_dense(rows * self.gain)


@dataclass(frozen=True)
class _Summed:
    parts: Sequence[Projection]
    spans: Sequence[slice]

    def of_sparse(self, vectors: Vectors) -> Array:
        return np.add(*(part.of_sparse(vectors.within(own)) for part, own in zip(self.parts, self.spans, strict=True)))

    def of_dense(self, rows: Array) -> Array:
        return np.add(*(part.of_dense(rows[:, own]) for part, own in zip(self.parts, self.spans, strict=True)))


@dataclass(frozen=True)
class _Stacked:
    parts: Sequence[Projection]

    def of_sparse(self, vectors: Vectors) -> Array:
        return np.hstack([part.of_sparse(vectors) for part in self.parts])

    def of_dense(self, rows: Array) -> Array:
        return np.hstack([part.of_dense(rows) for part in self.parts])
