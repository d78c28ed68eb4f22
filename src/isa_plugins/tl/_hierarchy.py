"""Modules at every gene threshold, linked into trees."""

from typing import Any

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from ..core.driver.levels import scan_levels
from ..host.options import thresholds
from ..host.stages import Choice, resolve
from .inputs.options import Options, plain
from .inputs.sides import ALONE
from .pipeline.run import run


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
    options["refinement"] = "builtin:none"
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
    return run(adata, {ALONE: adata}, [plain(adata, chosen)], scan_levels, key_added, copy=copy)
