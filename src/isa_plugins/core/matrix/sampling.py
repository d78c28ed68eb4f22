"""Chooses the observations that are searched: all of them, or of large data a sample."""

from collections.abc import Callable, Sequence
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ..types import Array
from .data import Data
from .usable import usable

#: Cells in a patch: enough that few lie at its edge, and few enough that a sample has patches from everywhere.
_PATCH_SIZE = 250


class Sample(NamedTuple):
    """The data to search, in memory, and where it lies in all the data under analysis."""

    data: Data
    whole: Data
    #: The positions in ``whole`` of the observations and the genes of ``data``.
    rows: Array
    columns: Array
    #: The position in ``whole`` of each observation of the first side. The samples of all sides have that side's order.
    order: Array

    @property
    def is_all(self) -> bool:
        """Whether nothing was left out."""
        return self.data is self.whole

    def over_all_genes(self, scores: sp.csc_array) -> sp.csc_array:
        """A matrix with a row for each gene of the sample, widened with zeros to a row for each gene of the whole."""
        shape = (self.whole.shape[1], scores.shape[1])
        return sp.csc_array((scores.data, self.columns[scores.indices], scores.indptr), shape)


def draw(sides: Sequence[Data], size: int, seed: int, graph: sp.csr_array | None = None) -> list[Sample]:
    """A sample for each side, of the same random observations and at most ``size`` of them.

    Half of the sample is shared equally among the batches, so that small batches are seen too. With a ``graph`` of
    neighbours, observations come in patches instead, so that they keep their neighbours.
    """
    first = sides[0]
    n_obs = first.shape[0]
    orders = [np.arange(n_obs)]
    orders += [side.obs.index.get_indexer(first.obs.index) for side in sides[1:]]

    rng = np.random.default_rng([seed, size])
    if n_obs <= size:
        sides = [side.loaded() for side in sides]
        chosen = np.arange(n_obs)
    elif graph is not None:
        chosen = _in_patches(graph, size, rng)
    elif first.batches.any():
        chosen = _stratified_by_batch(first.batches, size, rng)
    else:
        chosen = rng.choice(n_obs, size, replace=False)
    rows = np.sort(chosen)
    return [_sample(side, order[rows], order) for side, order in zip(sides, orders, strict=True)]


def with_worst(sample: Sample, misfit: Array) -> Sample:
    """The sample, in which every fourth observation gives its place to one of those with the highest ``misfit``.

    ``misfit`` has a number for each observation of the whole data.
    """
    # Observations with equal misfits are duplicates, and only the first competes: copies of one odd cell would be a
    # module. If that leaves too few, the other observations of the sample fill up.
    priority = np.full(len(misfit), -np.inf)
    priority[sample.rows] = misfit.min() - 1
    _, distinct = np.unique(misfit, return_index=True)
    priority[distinct] = misfit[distinct]

    staying = np.delete(sample.rows, slice(None, None, 4))
    priority[staying] = np.inf
    chosen = np.argsort(-priority, kind="stable")[: len(sample.rows)]
    return _sample(sample.whole, np.sort(chosen), sample.order)


def parked(sample: Sample) -> Callable[[], Sample]:
    """A function that gives the sample back. If it can be taken from memory again, it is not held until then."""
    if sample.whole.rows.in_memory:
        return partial(_sample, sample.whole, sample.rows, sample.order)
    return lambda: sample


def _sample(whole: Data, rows: Array, order: Array) -> Sample:
    """The sample of the given ``rows``, in their order."""
    if len(rows) < whole.shape[0]:
        data, columns = _load_varying_genes(whole, rows)
    else:
        data = whole
        columns = np.arange(whole.shape[1])
    is_ascending = (np.diff(rows) >= 0).all()
    if not is_ascending:
        ranks = np.argsort(np.argsort(rows))
        data = data.reordered(ranks)
    return Sample(data, whole, rows, columns, order)


def _load_varying_genes(whole: Data, rows: Array) -> tuple[Data, Array]:
    """The ``rows`` in ascending order and in memory, with the genes that vary in them; and those genes' positions."""
    all_genes = whole.select(np.sort(rows)).loaded()
    varying = usable(all_genes, at_least=3)
    columns = varying.rows.columns
    if varying.shape[0] < len(rows):  # constant observations were dropped too, but the sample must keep them
        varying = all_genes.select(columns=columns)
    return varying.loaded(origin=(whole, rows, columns)), columns


def _in_patches(graph: sp.csr_array, size: int, rng: np.random.Generator) -> Array:
    """The positions of ``size`` observations that form connected patches.

    Every observation joins the nearest of some random centres. Whole patches are then taken in random order, and of
    the last one the observations nearest to its centre.
    """
    n_obs = graph.shape[0]
    n_patches = ceil(n_obs / min(_PATCH_SIZE, size))
    centres = rng.choice(n_obs, n_patches, replace=False)
    distance, _, centre = dijkstra(graph, indices=centres, unweighted=True, min_only=True, return_predecessors=True)

    lottery = rng.random(n_obs)
    is_reached = centre >= 0
    patch_lottery = np.full(n_obs, np.inf)  # observations that no centre reaches come last
    patch_lottery[is_reached] = lottery[centre[is_reached]]
    return np.lexsort((distance, patch_lottery))[:size]


def _stratified_by_batch(batches: Array, size: int, rng: np.random.Generator) -> Array:
    """The positions of ``size`` observations: equal quotas from the batches for one half, and then any."""
    batch_sizes = np.bincount(batches)
    batch_starts = batch_sizes.cumsum() - batch_sizes
    quota = size // (2 * len(batch_sizes))

    # The lowest numbers win, and the first of each batch are made sure to.
    lottery = rng.random(len(batches))
    by_batch = np.lexsort((lottery, batches))
    rank_in_batch = np.arange(len(batches)) - batch_starts[batches[by_batch]]
    lottery[by_batch[rank_in_batch < quota]] = -1
    return np.argpartition(lottery, size)[:size]
