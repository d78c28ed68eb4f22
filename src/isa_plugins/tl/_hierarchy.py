"""Modules at every gene threshold, linked into trees."""

from typing import Any

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from ..core.driver.levels import scan_levels
from ..host.options import Default, thresholds
from ..host.stages import Choice, resolve
from .inputs.options import Mask, Options, plain
from .inputs.sides import ALONE
from .pipeline.run import run


def hierarchy(
    adata: AnnData,
    *,
    var_threshold: ArrayLike | None = None,
    obs_threshold: ArrayLike = 2.0,
    layer: str | None = None,
    mask_var: Mask | Default = Options.mask_var,
    key_added: str = "isa_hierarchy",
    n_permutations: int = 2,
    n_seeds: int = 500,
    seeding: Choice | list[Choice] = "builtin:random",
    fusion: Choice = "builtin:agglomerative",
    **options: Any,
) -> AnnData | None:
    """Find modules at a series of gene thresholds, and link them into trees from broad to specific.

    A low gene threshold gives large modules, and a high one gives small modules. `isa` reports each program once. Use
    this function to see how a broad program divides into specific ones as the threshold rises::

        isa.tl.hierarchy(adata, var_threshold=[1.5, 2, 2.5, 3])
        isa.pl.tree(adata)

    Each threshold is a *level*, and is searched in one round, without a joint fit. Each module is then iterated at the
    next lower level, and the module that it converges to is its *parent*. A module is *nested* in its parent if the
    parent's genes hold at least 70% of its squared gene scores. The nested child that is most similar to the parent
    continues the parent's *chain*, so a chain follows one program through the levels.

    Parameters
    ----------
    adata
        Observations by genes, prepared as for `isa`.
    var_threshold
        The gene thresholds to scan, in standard deviations. The default is 1.8, 1.9, ... 4.0, as in the paper.
    obs_threshold
        The threshold for observations: one number, which holds at all levels.
    layer
        The layer to analyse instead of ``X``.
    mask_var
        The genes to search; by default ``var["highly_variable"]`` if that column exists. None means all genes.
    key_added
        The key under which the result is stored.

    Significance options
    --------------------
    n_permutations
        The number of randomized data sets for the significance test. 0 turns the test off.

    Search options
    --------------
    n_seeds
        The number of seeds (starting gene sets) at each level.

    Plugin options
    --------------
    seeding
        How the seeds are chosen; by default at random, as in the paper.
    fusion
        How similar fixed points are merged into one module; by default as in the paper.

    Other options
    -------------
    options
        Other arguments of `isa`, such as ``batch_key``, ``gene_symbols`` and ``copy``. A hierarchy does not take
        ``priors``, ``spatial_key``, ``library_key`` or a refinement.

    Returns
    -------
    None, or the copy if ``copy=True``. The result is stored in the object, and these functions read it:

    `pl.tree`
        Draws the hierarchy. Start here.
    `level`
        Extracts one level as an ordinary result.
    `get.modules`
        With ``key="isa_hierarchy"``: a row for each module of each level.

    The stored fields are those of `isa`, with the modules of all levels. These columns of the module table describe the
    trees:

    ``parent``
        The module that this one converges to at the next lower level.
    ``level``
        The gene threshold at which the module was found.
    ``root``
        The module that is reached by following the parents to the end.
    ``link``
        The relation to the parent. ``"continues"``: the module continues the parent's chain. ``"merges"``: it is nested
        in the parent, but another child continues the chain. ``"flows"``: it converges to the parent, but is not nested
        in it. ``"none"``: it has no parent.
    ``splits``
        Whether several modules of the next higher level are nested in this one.
    ``chain``, ``t_bottom``, ``t_top``
        The module's chain, and the lowest and highest threshold at which that chain exists.
    ``basin``, ``depth``
        The share of the level's seeds that converged to the module, and their mean number of iterations. If the module
        was reached only from a neighbouring level, its basin is 0 and its depth is NaN.
    """
    if len(thresholds("obs_threshold", obs_threshold)) > 1:
        raise ValueError(
            f"A hierarchy scans var_threshold at one obs_threshold, so pass one number; got {obs_threshold!r}."
        )
    if options.get("refinement") is not None and resolve("refinement", options["refinement"]).name != "none":
        raise ValueError("A hierarchy links plain fixed points, so it takes no refinement. Leave that argument out.")
    options["refinement"] = "builtin:none"
    copy = options.pop("copy", False)
    chosen = Options(
        var_threshold=np.arange(18, 41) / 10 if var_threshold is None else var_threshold,
        obs_threshold=obs_threshold,
        layer=layer,
        mask_var=mask_var,
        seeding=seeding,
        fusion=fusion,
        n_seeds=n_seeds,
        n_permutations=n_permutations,
        **options,
    )
    return run(adata, {ALONE: adata}, [plain(adata, chosen)], scan_levels, key_added, copy=copy)
