"""Two data sets on the same observations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..types import Array
from .data import Data, usable
from .sampling import Sample, choose


class Paired(NamedTuple):
    """Each data set keeps its own order of observations, and both samples have that of the first."""

    samples: tuple[Sample, Sample]
    #: For each side, where its data has each observation of the first.
    orders: tuple[Array, Array]


def in_common(sides: Sequence[Data], at_least: int) -> list[Data]:
    """The observations that vary in both, by the names in ``obs``."""
    while True:
        masks = [own.obs.index.isin(other.obs.index) for own, other in (sides, sides[::-1])]
        if all(mask.all() for mask in masks):
            return list(sides)
        sides = [usable(data.select(mask), at_least) for data, mask in zip(sides, masks, strict=True)]


def draw(first: Data, second: Data, size: int, seed: int) -> Paired:
    """At most ``size`` observations of data sets that have the same ones, in memory."""
    orders = np.arange(first.shape[0]), second.obs.index.get_indexer(first.obs.index)
    if first.shape[0] <= size:
        first, second, rows = first.loaded(), second.loaded(), orders[0]
    else:
        rows = choose(first.batches, size, seed)
    return Paired((_sample(first, rows), _sample(second, orders[1][rows])), orders)


def _sample(whole: Data, rows: Array) -> Sample:
    data, columns = whole, np.arange(whole.shape[1])
    if len(rows) < whole.shape[0]:
        part = whole.select(np.sort(rows)).loaded()
        columns = columns[part.survey.var_max > part.survey.var_min]
        data = part.select(columns=columns).loaded((whole, rows, columns))
    if (np.diff(rows) < 0).any():
        data = data.reordered(np.argsort(np.argsort(rows)))
    return Sample(data, whole, rows, columns)


def side_by_side(first: Data, second: Data) -> Data:
    """One data set with the genes of both."""
    parts = [first.X, second.X]
    X = sp.hstack([sp.csr_array(part) for part in parts], "csr") if any(map(sp.issparse, parts)) else np.hstack(parts)
    names = [[name for name in data.var if (data.var.columns == name).sum() == 1] for data in (first, second)]
    var = pd.concat([data.var[own].astype(object) for data, own in zip((first, second), names, strict=True)])
    return Data(X, first.obs, var, first.uns, first.batches, origin=first.origin)
