"""Two data sets on the same observations. Each is called a side."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .data import Data
from .usable import usable


def in_common(sides: Sequence[Data], at_least: int) -> list[Data]:
    """Both sides, cut to the observations that vary in both. Those are matched by name, and keep each side's order.

    Dropping observations can leave genes constant, and dropping those can leave more observations constant. So the
    cut is repeated until nothing changes. It is an error if fewer than ``at_least`` of either remain.
    """
    first, second = sides
    while True:
        first_shared = first.obs.index.isin(second.obs.index)
        second_shared = second.obs.index.isin(first.obs.index)
        if first_shared.all() and second_shared.all():
            return [first, second]
        first = usable(first.select(first_shared), at_least)
        second = usable(second.select(second_shared), at_least)


def side_by_side(first: Data, second: Data) -> Data:
    """One data set with the genes of both. It is of the kind of the side with more genes."""
    if sp.issparse(first.X) or sp.issparse(second.X):
        X = sp.hstack([sp.csr_array(first.X), sp.csr_array(second.X)], "csr")
    else:
        X = np.hstack([first.X, second.X])
    var = pd.concat([_stackable(first.var), _stackable(second.var)])
    wider = max(first, second, key=lambda data: data.shape[1])
    return first.with_other_genes(X, var, wider.kind)


def _stackable(var: pd.DataFrame) -> pd.DataFrame:
    """The annotations in a form that can be concatenated with any others: no repeated column names, and one dtype."""
    is_repeated = var.columns.duplicated(keep=False)
    return var.loc[:, ~is_repeated].astype(object)
