"""The linear maps of two data sets on the same observations, joined as if they were one with the genes of both.

This is how seedings and fusions see a pair of data sets.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..compute.vectors import Vectors
from ..operators.cross import Cross
from ..operators.layouts import Projection
from ..operators.projections import Maps
from ..types import Array
from .iteration import Side, gene_spans


def side_by_side(sides: Sequence[Side]) -> Maps:
    """The joined maps of two sides.

    Each side's matrices are scaled to entries of variance 1, so that neither dominates by its units. `Maps.cross`
    takes a gene to the other side only, and gives 0 for the genes of its own.
    """
    to_obs = []
    to_var = []
    for side in sides:
        to_obs_deviation, to_var_deviation = side.maps.spreads
        to_obs.append(_standardized(side.maps.to_obs, to_obs_deviation))
        to_var.append(_standardized(side.maps.to_var, to_var_deviation))

    first, second = gene_spans(sides)
    n_obs = sides[0].maps.shape[0]
    n_vars = second.stop
    first_to_second = Cross(to_obs[0], to_var[1], sides[1].maps.shape[1])
    second_to_first = Cross(to_obs[1], to_var[0], sides[0].maps.shape[1])

    def cross(genes: Array, covariates: Array) -> Array:
        products = np.zeros((len(genes), n_vars), np.float32)
        for source, target, across in ((first, second, first_to_second), (second, first, second_to_first)):
            in_source = (source.start <= genes) & (genes < source.stop)
            if in_source.any():
                products[in_source, target] = across(genes[in_source] - source.start, covariates)
        return products

    return Maps(_Summed(to_obs, [first, second]), _Stacked(to_var), (n_obs, n_vars), cross)


def _standardized(projection: Projection, deviation: float) -> Projection:
    """The projection over the standard deviation of its entries, unless that is 0."""
    return _Scaled(projection, np.float32(1 / (deviation or 1)))


@dataclass(frozen=True)
class _Scaled:
    """A projection times a number."""

    inner: Projection
    factor: np.float32

    def of_sparse(self, vectors: Vectors) -> Array:
        return self.inner.of_sparse(vectors.with_values(vectors.values * self.factor))

    def of_dense(self, rows: Array) -> Array:
        return self.inner.of_dense(rows * self.factor)


@dataclass(frozen=True)
class _Summed:
    """Projects onto observations: each of the two sides projects its span of the genes, and the scores are added."""

    parts: Sequence[Projection]
    spans: Sequence[slice]

    def of_sparse(self, vectors: Vectors) -> Array:
        first = self.parts[0].of_sparse(vectors.within(self.spans[0]))
        second = self.parts[1].of_sparse(vectors.within(self.spans[1]))
        return first + second

    def of_dense(self, rows: Array) -> Array:
        first = self.parts[0].of_dense(rows[:, self.spans[0]])
        second = self.parts[1].of_dense(rows[:, self.spans[1]])
        return first + second


@dataclass(frozen=True)
class _Stacked:
    """Projects onto genes: the scores of the sides' genes are put end to end."""

    parts: Sequence[Projection]

    def of_sparse(self, vectors: Vectors) -> Array:
        return np.hstack([part.of_sparse(vectors) for part in self.parts])

    def of_dense(self, rows: Array) -> Array:
        return np.hstack([part.of_dense(rows) for part in self.parts])
