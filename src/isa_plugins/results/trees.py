"""The columns that a hierarchy adds to the module table, and reading them back."""

import numpy as np
import pandas as pd

from ..core.isa.modules import Modules
from ..core.types import Array
from ..host.names import listed
from .layout import plain, storable, text_index
from .read import Result

#: A module is nested in its parent when the parent holds this share of its gene weight.
_NESTED = 0.7


def described(table: pd.DataFrame, found: Modules, flows_to: Array, basin: Array, kept: Array) -> pd.DataFrame:
    """Name the modules at the positions ``kept`` by chain and level, and add the columns of the tree."""
    modules, position = found[kept], np.full(len(found) + 1, -1)
    position[kept] = own = np.arange(len(kept))
    parent, scores, t = position[flows_to[kept]], modules.var_scores, modules.var_threshold
    squares, above = scores.power(2), scores[:, np.maximum(parent, 0)]
    nested = (parent >= 0) & (squares.multiply(above != 0).sum(0) >= _NESTED * squares.sum(0))
    likeness = np.abs(scores.multiply(above).sum(0)) / np.sqrt(squares.sum(0))
    heirs = pd.Series(likeness)[nested].groupby(parent[nested]).idxmax()
    continues, first, root = np.isin(own, heirs), own.copy(), own.copy()
    for i in np.flatnonzero(parent >= 0):  # parents come first
        first[i], root[i] = first[parent[i]] if continues[i] else i, root[parent[i]]
    chain = np.array([f"C{number}" for number in np.unique(first, return_inverse=True)[1]], object)
    names = np.array([f"{name}_{level:.10g}" for name, level in zip(chain, t, strict=True)], object)
    table = table.set_axis(text_index(names, "module")).assign(
        level=t,
        parent=np.where(parent >= 0, names[parent], ""),
        root=names[root],
        link=np.select([continues, nested, parent >= 0], ["continues", "merges", "flows"], "none"),
        splits=np.bincount(parent[nested], minlength=len(own)) > 1,
        chain=chain,
        t_bottom=t[first],
        t_top=pd.Series(t).groupby(first).transform("max").to_numpy(),
        basin=basin[kept],
        depth=np.where(modules.n_seeds > 0, modules.n_iter, np.nan),
    )
    return storable(table)


def linked(result: Result) -> pd.DataFrame:
    """A copy of the module table, if it is that of a whole hierarchy."""
    table = result.modules.set_axis(result.names)
    if "chain" not in table or not table["root"].isin(result.names).all():
        raise KeyError(f".uns[{result.key!r}] is not a complete hierarchy. Run isa.tl.hierarchy, and pass its key.")
    return plain(table)


def scanned_level(result: Result, var_threshold: float) -> float:
    """The scanned gene threshold that equals this one but for rounding."""
    levels = np.asarray(result.entry("params")["var_threshold"])
    if not (close := np.isclose(levels, var_threshold)).any():
        raise ValueError(f"There is no level {var_threshold}. Choose from: {listed(levels.round(10), 40)}.")
    return float(levels[close][0])
