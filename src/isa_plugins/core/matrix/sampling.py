"""The observations that are searched: all of them, or of large data a sample."""

from typing import NamedTuple

import numpy as np

from ..types import Array
from .data import Data, usable


class Sample(NamedTuple):
    """The data to search, in memory, and where it lies in all the data under analysis."""

    data: Data
    whole: Data
    rows: Array
    columns: Array

    @property
    def is_all(self) -> bool:
        """Whether nothing was left out."""
        return self.data is self.whole


def draw(data: Data, size: int, seed: int) -> Sample:
    """At most ``size`` random observations, in memory. Half of them are shared equally among the batches."""
    if data.shape[0] <= size:
        loaded = data.loaded()
        return Sample(loaded, *loaded.origin)
    rows = choose(data.batches, size, seed)
    sample = usable(data.select(rows).loaded(), at_least=3)
    # The sample's rows count from its own matrix. Express them as positions in the data.
    origin = data, rows[sample.rows.rows], sample.rows.columns
    return Sample(sample.loaded(origin), *origin)


def choose(batches: Array, size: int, seed: int) -> Array:
    """The ascending positions of a sample."""
    rng = np.random.default_rng([seed, size])
    return np.sort(_from_each(batches, size, rng) if batches.any() else rng.choice(len(batches), size, replace=False))


def _from_each(batches: Array, size: int, rng: np.random.Generator) -> Array:
    sizes, turn = np.bincount(batches), rng.random(len(batches))
    order = np.lexsort((turn, batches))
    rank = np.arange(len(order)) - (sizes.cumsum() - sizes)[batches[order]]
    turn[order[rank < size // (2 * len(sizes))]] = -1
    return np.argpartition(turn, size)[:size]
