"""Co-modules of two data sets."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..core.driver.rounds import search
from ..core.types import Direction
from ..host.options import of_sides, side_directions
from ..host.stages import Choice
from ..results.layout import PAIR_KEY
from .inputs.options import Mask, Options, Ways
from .inputs.sides import modalities
from .pipeline.run import run

if TYPE_CHECKING:
    from mudata import MuData


def comodules(
    mdata: "MuData",
    mods: Sequence[str] | None = None,
    *,
    layer: Any = None,
    mask_var: Any = Options.mask_var,
    batch_key: str | None = None,
    gene_symbols: str | None = None,
    key_added: str = PAIR_KEY,
    mask_obs: Mask = None,
    data_kind: Any = None,
    direction: Any = "up",
    obs_direction: Direction | None = None,
    alpha: float = Options.alpha,
    n_permutations: int = Options.n_permutations,
    n_seeds: int = Options.n_seeds,
    var_threshold: Any = None,
    obs_threshold: Any = None,
    max_rounds: int = Options.max_rounds,
    tol: float = Options.tol,
    max_iter: int = 30,
    polish: bool = Options.polish,
    normalizer: Any = None,
    seeding: Choice | Sequence[Choice] | None = None,
    weight: Any = None,
    threshold: Any = None,
    fusion: Choice | None = None,
    refinement: Choice | None = None,
    sample_size: int = Options.sample_size,
    n_jobs: int | None = None,
    rng: Any = Options.rng,
    copy: bool = False,
) -> "MuData | None":
    """Find co-modules: features of two modalities that are high in the same observations.

    Use it for paired data, such as genes and surface proteins, or expression and drug response. Prepare each modality
    as for `isa`. Observations are matched by name, and those that only one modality has are left out::

        isa.tl.comodules(mdata, ["rna", "prot"])
        isa.get.modules(mdata, brief=True)  # a row for each co-module, with its top features

    The options mean the same as in `isa`, which explains them in full. Those marked *per modality* take one value for
    both modalities, a pair in the order of ``mods``, or a mapping such as ``layer={"rna": "logged"}``.

    Parameters
    ----------
    mdata
        A ``mudata.MuData``.
    mods
        The names of the two modalities. They are needed only if ``mdata`` has more than two.
    layer
        The layer to analyse instead of ``X``. Per modality.
    mask_var
        The features to search; by default ``var["highly_variable"]`` if that column exists. Per modality.
    batch_key
        The column with each observation's donor, sample or run, in ``mdata.obs`` or in the ``obs`` of either modality.
        Co-modules are then found and tested within the batches.
    gene_symbols
        The column of ``var`` with readable names. It is enough if one modality has this column.
    key_added
        The key under which the result is stored.

    Input options
    -------------
    mask_obs
        The observations to analyse: a boolean array over ``mdata.obs``, or the name of a boolean column in
        ``mdata.obs`` or in the ``obs`` of either modality.
    data_kind
        ``"counts"`` or ``"continuous"``; by default it is inferred from the values. Per modality.

    What to look for
    ----------------
    direction
        The direction of the features. Per modality. ``("up", "down")`` finds features of the second modality that
        fall where those of the first rise, and ``("up", "both")`` finds features that rise or fall there.
    obs_direction
        The direction of the observations. The default is ``"up"`` if either modality derives from counts, and
        otherwise ``"both"``.

    Significance options
    --------------------
    alpha
        The significance level. Co-modules with a larger p-value are dropped.
    n_permutations
        How often the search is repeated with the observations paired at random, for the significance test. 0 turns the
        test off.

    Search options
    --------------
    n_seeds
        The number of seeds for each combination of thresholds in a round of the search.
    var_threshold, obs_threshold
        A number, or a sequence to scan. Per modality. Two values are always read as one for each modality, so to scan
        two thresholds, pass ``([1, 2], [1, 2])``. Passing a threshold turns the joint fit off: see ``refinement``.
    max_rounds
        The largest number of search rounds.
    tol
        The relative change of the scores below which a seed has converged.
    max_iter
        The largest number of iterations for one seed. The default is lower than in `isa`, because with two modalities
        only seeds that follow noise take long to converge.
    polish
        Whether to keep iterating the reported co-modules until their members no longer change.

    Plugin options
    --------------
    normalizer
        How the matrix is standardized. Per modality.
    seeding
        How the seeds are chosen; by default ``"spectral"``, ``"partners"`` and ``"warm"``. A seeding plugin receives
        the features of both modalities.
    weight
        How the scores of members are turned into weights. Per modality.
    threshold
        How members are selected by their scores. Per modality.
    fusion
        How similar fixed points are merged into one co-module.
    refinement
        ``"joint"`` fits the co-modules together and selects their features again, and ``"none"`` keeps the fixed
        points. The default is ``"joint"``, but it is ``"none"`` if you pass a threshold or a fusion.

    Run options
    -----------
    sample_size
        If there are more observations than this, a random sample of this size is searched, and all are then scored.
    n_jobs
        The number of threads, or -1 for all cores.
    rng
        The random seed: an integer, a NumPy Generator, or None for a new seed each time.
    copy
        Whether to return a copy with the result, and leave ``mdata`` unchanged.

    Returns
    -------
    None, or the copy if ``copy=True``. The result is stored in the object, and these functions read it as tables:

    `get.modules`
        A row for each co-module. Its ``agreement`` is the correlation of the two modalities in held-out observations.
    `get.genes`
        The features of each co-module, ranked. The column ``mod`` names their modality.
    `get.activity`
        How active each co-module is in each observation.

    The stored fields are:

    ``mdata.uns[key_added]``
        The table of co-modules (``"modules"``), the names of the modalities (``"mods"``), the settings (``"params"``),
        how the seeds ended (``"seeds"``), ``"format_version"``, and with a ``batch_key``, ``"batches"``.
    ``mdata.obsm[key_added + "_activity"]``
        Observations by co-modules: the sum of both modalities' activities, as z-scores. Observations that were left out
        have 0.
    ``mdata.obsm[key_added]``
        Observations by co-modules: signed scores for the co-module's members, and 0 for other observations.
    ``mdata[mod].varm[key_added]``
        Features by co-modules: signed scores for the co-module's features, and 0 for other features. Each modality also
        gets its own loadings, activities, expression and entry in ``uns``, so it holds a complete result like that of
        `isa`.
    """
    sides = modalities(mdata, mods)
    given = {
        "var_threshold": var_threshold,
        "obs_threshold": obs_threshold,
        "direction": direction,
        "data_kind": data_kind,
        "normalizer": normalizer,
        "weight": weight,
        "threshold": threshold,
        "layer": layer,
        "mask_var": mask_var,
    }
    split = {name: of_sides(name, value, list(sides), getattr(Options, name)) for name, value in given.items()}
    split["direction"] = [
        Ways(side_directions(way or "up", obs_direction or "up")[0], obs_direction) for way in split["direction"]
    ]
    shared: dict[str, Any] = {
        "seeding": seeding,
        "fusion": fusion,
        "refinement": refinement,
        "n_seeds": n_seeds,
        "n_permutations": n_permutations,
        "alpha": alpha,
        "max_rounds": max_rounds,
        "tol": tol,
        "max_iter": max_iter,
        "polish": polish,
        "sample_size": sample_size,
        "batch_key": batch_key,
        "mask_obs": mask_obs,
        "rng": rng,
        "n_jobs": n_jobs,
    }
    having = [mod for mod, adata in sides.items() if gene_symbols in adata.var.columns] or list(sides)
    split["gene_symbols"] = [gene_symbols if mod in having else None for mod in sides]
    options = [Options(**{name: pair[i] for name, pair in split.items()}, **shared) for i in range(2)]
    return run(mdata, sides, options, search, key_added, copy=copy)
