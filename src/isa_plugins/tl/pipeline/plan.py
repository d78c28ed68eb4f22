"""What the settings leave to the data, and the record of what was used."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ...core.driver.rounds import Plan
from ...core.matrix.data import Data
from ...core.search.finder import Grid
from ...core.types import Array, Direction
from ...host import log, options
from ...host.names import frame
from ...host.registry import BUILTIN
from ...host.stages import Stage, resolve
from ...results.layout import text_index
from .options import mask
from .scale import log_base
from .settings import Settings

#: These pass from a sixth of the genes down to a handful.
_VAR_THRESHOLDS = (1.0, 1.5, 2.0, 3.0, 4.5, 6.5)
#: These suit programs in most of the observations, in a fifth, and in a few percent.
_OBS_THRESHOLDS = (0.5, 1.5, 2.5)
#: Among this many observations, noise passes 2.5 often enough to swamp a rare program, so 4 is scanned too,
#: and a program can be too rare for the other seedings.
_MANY_OBS, _RARE_THRESHOLD = 5000, 4.0
#: A threshold is scanned only if a module of this many genes, or of this many observations, could pass it.
_FEWEST = 10, 4
#: Where in their ranges the thresholds lie that propose modules to a fit: for broad programs, and for narrow ones.
_PROPOSING = (0.2, 0.6), (0, 1)
#: The thresholds of one of two sides, for each power of ten in its number of features. The refinement sets the
#: sizes, so three will do: from half of ten features down to one, and from a twentieth of 50,000 down to a handful.
_SIDE_THRESHOLDS = np.array([0.35, 0.75, 1.5])


@dataclass(frozen=True)
class Planned:
    """The search of all sides together, and for each side its own and the ``params`` to store."""

    plan: Plan
    of_sides: list[Plan]
    params: list[dict[str, Any]]


def planned(sides: Sequence[AnnData], settings: Sequence[Settings], samples: Sequence[Data]) -> Planned:
    """Fill in the defaults that suit the samples, and log them."""
    # A count can only stand out upwards, and then any other side must follow. A log ratio can go either way.
    obs_direction = settings[0].direction.obs or ("up" if any(data.count_like for data in samples) else "both")
    plans, params = [], []
    for adata, own, data in zip(sides, settings, samples, strict=True):
        own = replace(own, seedings=own.seedings or _seedings(own, data, alone=len(sides) == 1))
        plans.append(_plan(own, data, _grid(own, data.shape, alone=len(sides) == 1), obs_direction))
        params.append(_record(adata, own, data, plans[-1]))
    return Planned(_together(*plans) if len(plans) > 1 else plans[0], plans, params)


def _seedings(settings: Settings, data: Data, *, alone: bool) -> list[Stage]:
    """Message passing needs noise that is close to normal, which counts lack."""
    more = ["residual"] * (not data.count_like) + ["rare"] * (data.shape[0] >= _MANY_OBS)
    warm = ["warm"] * (not (alone and _is_fitted(settings)))
    options = {"residual": {"if_quiet": True}}
    names = ["spectral", "partners", *warm, *more * alone]
    return [resolve("seeding", {"name": f"{BUILTIN}:{name}", **options.get(name, {})}) for name in names]


def _is_fitted(settings: Settings) -> bool:
    """Whether the refinement goes on searching, so that the first search only has to give it a start."""
    return hasattr(settings.refinement.implementation, "explores")


def _plan(settings: Settings, data: Data, grid: Grid, obs_direction: Direction) -> Plan:
    way = settings.direction.var, obs_direction
    log.info(
        f"    {data.shape[0]} observations by {data.shape[1]} genes, "
        f"{'count-like' if data.count_like else 'continuous'}: direction {way}, "
        f"normalizer {settings.normalizer.name}, seeding {[stage.name for stage in settings.seedings]}, "
        f"t_G {grid.var.tolist()}, t_C {grid.obs.tolist()}"
    )
    return Plan(
        normalizer=settings.normalizer.normalize,
        rule=options.rule(settings.threshold, settings.weight, way, settings.tol, settings.max_iter),
        grid=grid,
        seedings=[stage.seed for stage in settings.seedings],
        adaptive=[bool(getattr(stage.implementation, "adaptive", False)) for stage in settings.seedings],
        fusion=settings.fusion.fuse,
        refinement=settings.refinement.refine,
        explores=settings.refinement.explores,
        null=settings.null_model.randomize,
        null_keeps_only_strata=bool(getattr(settings.null_model.implementation, "keeps_only_strata", False)),
        n_seeds=settings.n_seeds,
        n_permutations=settings.n_permutations,
        alpha=settings.alpha,
        max_rounds=settings.max_rounds,
        polish=settings.polish,
    )


def _grid(settings: Settings, shape: tuple[int, int], *, alone: bool) -> Grid:
    """The user's thresholds, else the threshold plugin's, else z-scores that the data's size allows."""
    own, (n_obs, n_vars) = getattr(settings.threshold.implementation, "default_thresholds", None), shape
    for_obs = _reachable(_OBS_THRESHOLDS, n_obs / _FEWEST[1]) + [_RARE_THRESHOLD] * (n_obs >= _MANY_OBS)
    for_var = (
        _reachable(_VAR_THRESHOLDS, n_vars / _FEWEST[0]) if alone else (_SIDE_THRESHOLDS * np.log10(n_vars)).round(2)
    )
    defaults = own or (for_var, for_obs)
    var, obs = (
        np.unique(options.thresholds("default_thresholds", default) if given is None else given)
        for given, default in zip((settings.var_threshold, settings.obs_threshold), defaults, strict=True)
    )
    tunable = own is None and settings.var_threshold is None, own is None and settings.obs_threshold is None
    if alone and _is_fitted(settings):
        var, obs = (
            np.unique(np.quantile(t, places, method="nearest")) if is_open else t
            for t, places, is_open in zip((var, obs), _PROPOSING, tunable, strict=True)
        )
    return Grid(var, obs, tunable)


def _reachable(thresholds: Sequence[float], rarity: float) -> list[float]:
    """Members that make up 1 in ``rarity`` of an axis cannot score above sqrt(rarity - 1)."""
    kept = [t for t in thresholds if t**2 <= rarity - 1]
    return kept if len(kept) > 1 else [0.5, 1.0]


def _together(first: Plan, second: Plan) -> Plan:
    """The first side's plan, with the thresholds of both. Those that the user gave meet all of the other side's."""
    a, b = first.grid, second.grid
    var = _matched(a.var, b.var) if a.tunable[0] and b.tunable[0] else np.array(list(product(a.var, b.var)))
    return replace(first, grid=Grid(var, _matched(a.obs, b.obs)))


def _matched(first: Array, second: Array) -> Array:
    """Two ascending lists as two columns, low with low and high with high."""
    steps = np.linspace(0, 1, max(len(first), len(second)))
    return np.column_stack([own[(steps * (len(own) - 1)).round().astype(int)] for own in (first, second)])


def _record(adata: AnnData, settings: Settings, data: Data, plan: Plan) -> dict[str, Any]:
    """The settings in types that h5ad and zarr both keep. What is None is left out."""
    stages = settings.stages
    fields = {"stage": "kind"} | {name: name for name in ("name", "provider", "package", "version", "options")}
    plugins = pd.DataFrame(
        {column: [getattr(stage, field) for stage in stages] for column, field in fields.items()},
        index=text_index([str(i) for i in range(len(stages))]),
        dtype=object,
    )
    params: dict[str, Any] = {stage.kind: stage.name for stage in stages}
    if len(settings.seedings) > 1:
        params["seeding"] = [stage.name for stage in settings.seedings]
    chosen: dict[str, Any] = {"layer": settings.layer, "mask_var": settings.mask_var, "batch_key": settings.batch_key}
    chosen["log_base"] = log_base(adata.uns)
    if settings.refinement.name == "spatial" and settings.refinement.provider == BUILTIN:
        own: Any = settings.refinement.implementation
        chosen |= {"spatial_key": own.key, "library_key": own.library_key}
    params |= {name: value for name, value in chosen.items() if value is not None}
    if not isinstance(params.get("mask_var", ""), str):
        params["mask_var"] = mask("mask_var", settings.mask_var, frame(adata.var)).copy()
    return params | {
        "var_threshold": plan.grid.var,
        "obs_threshold": plan.grid.obs,
        "tuned_thresholds": np.array(plan.grid.tunable),
        "direction": [plan.rule.var_direction, plan.rule.obs_direction],
        "count_like": data.count_like,
        "depth_from": ", ".join(data.depth_model.sources) or "none",
        "tol": plan.rule.tol,
        "max_iter": plan.rule.max_iter,
        "n_seeds": settings.n_seeds,
        "n_permutations": settings.n_permutations,
        "alpha": settings.alpha,
        "max_rounds": settings.max_rounds,
        "polish": settings.polish,
        "sample_size": settings.sample_size,
        "rng": settings.seed,
        "plugins": plugins,
        "version": metadata.version("isa-plugins"),
    }
