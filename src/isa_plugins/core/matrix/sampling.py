"""The observations that are searched: all of them, or of large data a sample."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ..types import Array
from .data import Data, usable

#: Cells in a patch: enough that few lie at its edge, and few enough that a sample has patches from everywhere.
_PATCH = 250


class Sample(NamedTuple):
    """The data to search, in memory, and where it lies in all the data under analysis."""

    data: Data
    whole: Data
    rows: Array
    columns: Array
    #: Where ``whole`` has each observation of the first side. All samples have the order of that.
    order: Array

    @property
    def is_all(self) -> bool:
        """Whether nothing was left out."""
        return self.data is self.whole


def draw(sides: Sequence[Data], size: int, seed: int, graph: sp.csr_array | None = None) -> list[Sample]:
    """At most ``size`` random observations of sides that have the same ones, in memory.

    Half of them are shared equally among the batches. With a ``graph`` they come in patches, to keep their neighbours.
    """
    first = sides[0]
    orders = [np.arange(first.shape[0]), *(other.obs.index.get_indexer(first.obs.index) for other in sides[1:])]
    if first.shape[0] <= size:
        sides, rows = [data.loaded() for data in sides], orders[0]
    else:
        rows = _choose(first.batches, size, seed) if graph is None else _patches(graph, size, seed)
    return [_sample(whole, order[rows], order) for whole, order in zip(sides, orders, strict=True)]


def with_worst(sample: Sample, misfit: Array) -> Sample:
    """The sample, in which every fourth observation gives its place to one of those with the highest ``misfit``."""
    priority, first = np.full(len(misfit), -np.inf), np.unique(misfit, return_index=True)[1]
    priority[sample.rows] = misfit.min() - 1
    priority[first] = misfit[first]  # copies of one odd cell would be a module
    priority[np.delete(sample.rows, slice(None, None, 4))] = np.inf
    return _sample(sample.whole, np.sort(np.argsort(-priority, kind="stable")[: len(sample.rows)]), sample.order)


def _sample(whole: Data, rows: Array, order: Array) -> Sample:
    data, columns = whole, np.arange(whole.shape[1])
    if len(rows) < whole.shape[0]:
        part = whole.select(np.sort(rows)).loaded()
        varying = usable(part, at_least=3)
        columns = varying.rows.columns
        data = (varying if varying.shape[0] == len(rows) else part.select(columns=columns)).loaded(
            (whole, rows, columns)
        )
    if (np.diff(rows) < 0).any():
        data = data.reordered(np.argsort(np.argsort(rows)))
    return Sample(data, whole, rows, columns, order)


def _choose(batches: Array, size: int, seed: int) -> Array:
    """The ascending positions of a sample."""
    rng = np.random.default_rng([seed, size])
    return np.sort(_from_each(batches, size, rng) if batches.any() else rng.choice(len(batches), size, replace=False))


def _patches(graph: sp.csr_array, size: int, seed: int) -> Array:
    """Every observation goes to the nearest of some random centres, and whole patches are taken in turn."""
    n, rng = graph.shape[0], np.random.default_rng([seed, size])
    centres = rng.choice(n, -(-n // min(_PATCH, size)), replace=False)
    steps, _, centre = dijkstra(graph, indices=centres, unweighted=True, min_only=True, return_predecessors=True)
    turn = np.where(centre < 0, 2, rng.random(n)[np.maximum(centre, 0)])
    return np.sort(np.lexsort((steps, turn))[:size])


def _from_each(batches: Array, size: int, rng: np.random.Generator) -> Array:
    sizes, turn = np.bincount(batches), rng.random(len(batches))
    order = np.lexsort((turn, batches))
    rank = np.arange(len(order)) - (sizes.cumsum() - sizes)[batches[order]]
    turn[order[rank < size // (2 * len(sizes))]] = -1
    return np.argpartition(turn, size)[:size]
