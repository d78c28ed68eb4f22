"""Two data sets on the same observations."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .data import Data, usable


def in_common(sides: Sequence[Data], at_least: int) -> list[Data]:
    """The observations that vary in both, by the names in ``obs``."""
    while True:
        masks = [own.obs.index.isin(other.obs.index) for own, other in (sides, sides[::-1])]
        if all(mask.all() for mask in masks):
            return list(sides)
        sides = [usable(data.select(mask), at_least) for data, mask in zip(sides, masks, strict=True)]


def side_by_side(first: Data, second: Data) -> Data:
    """One data set with the genes of both, of the kind of the wider."""
    parts = [first.X, second.X]
    X = sp.hstack([sp.csr_array(part) for part in parts], "csr") if any(map(sp.issparse, parts)) else np.hstack(parts)
    names = [[name for name in data.var if (data.var.columns == name).sum() == 1] for data in (first, second)]
    var = pd.concat([data.var[own].astype(object) for data, own in zip((first, second), names, strict=True)])
    kind = max(first, second, key=lambda data: data.shape[1]).kind
    return Data(X, first.obs, var, first.uns, first.batches, origin=first.origin, kind=kind)
