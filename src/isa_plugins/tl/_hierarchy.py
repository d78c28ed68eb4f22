"""Modules at every gene threshold, linked into trees."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .. import store
from ..core.engine import Engine
from ..core.levels import Levels, scan_levels
from ..core.modules import Modules
from ..core.search import Plan
from ..core.types import Array
from ..options import thresholds
from ..stages import Choice, resolve
from ._isa import isa
from ._run import Describe, run

#: A module is nested in its parent when the parent holds this share of its gene weight.
_NESTED = 0.7


def hierarchy(
    adata: AnnData,
    *,
    var_threshold: ArrayLike | None = None,
    obs_threshold: ArrayLike = 2.0,
    seeding: Choice | list[Choice] = "builtin:random",
    fusion: Choice = "builtin:agglomerative",
    n_seeds: int = 500,
    n_permutations: int = 2,
    key_added: str = "isa_hierarchy",
    **options: Any,
) -> AnnData | None:
    """Find the modules at each gene threshold, and link each to the one it flows to at the next lower.

    Parameters
    ----------
    var_threshold
        The levels; by default the paper's 1.8, 1.9, ... 4.0.
    obs_threshold
        One threshold for all levels.
    n_seeds
        Seeds at each level.
    options
        All other arguments are those of `tl.isa`. There is one round at each level.

    Returns
    -------
    None, or the copy. It writes the fields that `tl.isa` does, with the modules of all levels.
    `level` takes one out. The module table has these further columns:

    ``level``
        The gene threshold that was scanned.
    ``parent``, ``root``
        The module that this flows to at the next lower level, and the one at the end of that path.
    ``link``
        ``"continues"`` the parent's chain; ``"merges"`` into a parent that holds it and continues in
        another; ``"flows"`` to a parent that does not hold it; or ``"none"``.
    ``splits``
        Whether several modules of the next higher level are nested in this one.
    ``chain``, ``t_bottom``, ``t_top``
        Its chain of nested modules, and the range of thresholds over which that persists.
    ``basin``, ``depth``
        The share of the level's seeds that reached it, and their mean number of iterations. A module
        that was only reached from a neighbouring level has basin 0 and no depth.
    """
    if len(thresholds("obs_threshold", obs_threshold)) > 1:
        raise ValueError(f"A hierarchy scans var_threshold at one obs_threshold; got {obs_threshold!r}.")
    if options.get("refinement") is not None and resolve("refinement", options["refinement"]).name != "none":
        raise ValueError("A hierarchy links plain fixed points, so it takes no refinement.")
    call = inspect.signature(isa).bind(
        adata,
        var_threshold=np.arange(18, 41) / 10 if var_threshold is None else var_threshold,
        obs_threshold=obs_threshold,
        seeding=seeding,
        fusion=fusion,
        n_seeds=n_seeds,
        n_permutations=n_permutations,
        key_added=key_added,
        **options,
    )
    call.apply_defaults()
    return run(call.arguments, _find)


def level(
    adata: AnnData,
    var_threshold: float,
    *,
    key: str = "isa_hierarchy",
    key_added: str = "isa_level",
    copy: bool = False,
) -> AnnData | None:
    """Store one level of a hierarchy under ``key_added``, as an ordinary result for `get`, `pl` and `tl`."""
    result = store.Result(adata, key)
    chosen = np.flatnonzero(result.hierarchy["level"] == result.level(var_threshold))
    store.check_writable(adata, key_added, copy=copy)
    if key_added == key:
        raise ValueError(f"key_added={key!r} would replace the hierarchy. Choose another key.")
    adata = adata.copy() if copy else adata
    store.write_part(store.Result(adata, key), key_added, chosen)
    return adata if copy else None


def _find(engine: Engine, plan: Plan, seed: int, advance: Callable[[float], object]) -> tuple[Modules, None, Describe]:
    levels = scan_levels(engine, plan, seed, advance)
    return levels.modules, None, partial(_describe, levels)


def _describe(levels: Levels, kept: Array, table: pd.DataFrame) -> pd.DataFrame:
    """Name the modules at the positions ``kept`` by chain and level, and add the columns of the tree."""
    modules, position = levels.modules[kept], np.full(len(levels.modules) + 1, -1)
    position[kept] = own = np.arange(len(kept))
    parent, scores, t = position[levels.parent[kept]], modules.var_scores, modules.var_threshold
    squares, above = scores.power(2), scores[:, np.maximum(parent, 0)]
    nested = (parent >= 0) & (squares.multiply(above != 0).sum(0) >= _NESTED * squares.sum(0))
    likeness = np.abs(scores.multiply(above).sum(0)) / np.sqrt(squares.sum(0))
    heirs = pd.Series(likeness)[nested].groupby(parent[nested]).idxmax()
    continues, first, root = np.isin(own, heirs), own.copy(), own.copy()
    for i in np.flatnonzero(parent >= 0):  # parents come first
        first[i], root[i] = first[parent[i]] if continues[i] else i, root[parent[i]]
    chain = np.array([f"C{number}" for number in np.unique(first, return_inverse=True)[1]], object)
    names = np.array([f"{name}_{level:.10g}" for name, level in zip(chain, t, strict=True)], object)
    table = table.set_axis(store.text_index(names, "module")).assign(
        level=t,
        parent=np.where(parent >= 0, names[parent], ""),
        root=names[root],
        link=np.select([continues, nested, parent >= 0], ["continues", "merges", "flows"], "none"),
        splits=np.bincount(parent[nested], minlength=len(own)) > 1,
        chain=chain,
        t_bottom=t[first],
        t_top=pd.Series(t).groupby(first).transform("max").to_numpy(),
        basin=levels.basin[kept],
        depth=np.where(modules.n_seeds > 0, modules.n_iter, np.nan),
    )
    return store.storable(table)
