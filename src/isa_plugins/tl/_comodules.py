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
    var_threshold: Any = None,
    obs_threshold: Any = None,
    direction: Any = "up",
    data_kind: Any = None,
    normalizer: Any = None,
    weight: Any = None,
    threshold: Any = None,
    layer: Any = None,
    mask_var: Any = Options.mask_var,
    obs_direction: Direction | None = None,
    seeding: Choice | Sequence[Choice] | None = None,
    fusion: Choice | None = None,
    refinement: Choice | None = None,
    n_seeds: int = Options.n_seeds,
    n_permutations: int = Options.n_permutations,
    alpha: float = Options.alpha,
    max_rounds: int = Options.max_rounds,
    tol: float = Options.tol,
    max_iter: int = 30,
    polish: bool = Options.polish,
    sample_size: int = Options.sample_size,
    batch_key: str | None = None,
    gene_symbols: str | None = None,
    mask_obs: Mask = None,
    key_added: str = PAIR_KEY,
    rng: Any = Options.rng,
    n_jobs: int | None = None,
    copy: bool = False,
) -> "MuData | None":
    """Find co-modules: features of two modalities that are high in the same observations.

    Prepare each modality as for `isa`. Observations are matched by name, and those that one side lacks are left out.
    The options from ``var_threshold`` to ``mask_var`` take one value for both sides, a pair in the order of ``mods``,
    or a mapping such as ``{"rna": "logged"}``. What is not described here is as in `isa`.

    Parameters
    ----------
    mdata
        A ``mudata.MuData``.
    mods
        The names of two modalities. They are needed if it has more.
    var_threshold, obs_threshold
        A number, or a sequence to scan. Two values are always those of the two sides, so to scan two, pass
        ``([1, 2], [1, 2])``. Giving a threshold or a fusion yields plain fixed points, as in `isa`.
    direction
        That of a side's features. ``("up", "down")`` finds those of the second that fall where those of the
        first rise, and ``("up", "both")`` finds either kind.
    obs_direction
        That of the observations: by default ``"up"`` if either side derives from counts, and else ``"both"``.
    seeding
        By default ``"spectral"``, ``"partners"`` and ``"warm"``. Seedings see the features of both sides.
    refinement
        ``"joint"`` fits the co-modules together, and picks their features anew; ``"none"`` keeps fixed points.
    max_iter
        It is lower than in `isa`, as only noise takes the ping-pong long.
    n_permutations
        Searches with the observations paired at random, for the significance test. 0 turns the test off.
    gene_symbols
        It will do if one side has this column.
    batch_key, mask_obs
        A column may be one of ``mdata.obs`` or of either modality. An array runs along ``mdata.obs``.

    Returns
    -------
    None, or the copy. These fields are written:

    ``mdata[mod].varm[key_added]``
        For each side, features by co-modules: signed scores, 0 outside. With the loadings, that side's own
        activities and expression, and its entry of ``uns``, the modality holds a whole result, as `isa` writes one.
    ``mdata.obsm[key_added]``
        Observations by co-modules: signed scores, 0 outside the co-module.
    ``mdata.obsm[key_added + "_activity"]``
        Observations by co-modules: z-scores of the sum of both sides' activities, and 0 for those left out.
    ``mdata.uns[key_added]``
        ``"modules"``, a row per co-module with its ``p_value`` and held-out ``agreement``; ``"mods"``;
        ``"params"``; ``"seeds"``; ``"batches"``, with a ``batch_key``; and ``"format_version"``.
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
