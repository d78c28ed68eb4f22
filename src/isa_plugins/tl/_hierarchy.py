"""Modules at every gene threshold, linked into trees."""

from typing import Any

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from ..core.search.levels import scan_levels
from ..host.options import thresholds
from ..host.stages import Choice, resolve
from ..results.read import Result
from ..results.trees import linked, scanned_level
from ..results.write import check_writable, write_part
from ._options import Options
from ._run import run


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
    copy = options.pop("copy", False)
    chosen = Options(
        var_threshold=np.arange(18, 41) / 10 if var_threshold is None else var_threshold,
        obs_threshold=obs_threshold,
        seeding=seeding,
        fusion=fusion,
        n_seeds=n_seeds,
        n_permutations=n_permutations,
        **options,
    )
    return run(adata, chosen, scan_levels, key_added, copy=copy)


def level(
    adata: AnnData,
    var_threshold: float,
    *,
    key: str = "isa_hierarchy",
    key_added: str = "isa_level",
    copy: bool = False,
) -> AnnData | None:
    """Store one level of a hierarchy under ``key_added``, as an ordinary result for `get`, `pl` and `tl`."""
    result = Result(adata, key)
    chosen = np.flatnonzero(linked(result)["level"] == scanned_level(result, var_threshold))
    check_writable(adata, key_added, copy=copy)
    if key_added == key:
        raise ValueError(f"key_added={key!r} would replace the hierarchy. Choose another key.")
    adata = adata.copy() if copy else adata
    write_part(Result(adata, key), key_added, chosen)
    return adata if copy else None
