"""Fills in what the settings leave to the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ...core.driver.plan import Plan, Seeder
from ...core.matrix.data import Data
from ...core.noise.choice import noise_model
from ...core.noise.model import NoiseModel
from ...core.search.cuts import Cut, Cuts
from ...core.search.grid import Grid
from ...core.types import Array, Direction
from ...host import options
from ...host.registry import BUILTIN
from ...host.stages import Stage, resolve
from . import progress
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
    """The search of all sides together; and for each side its own, and its settings with the seedings filled in."""

    plan: Plan
    of_sides: list[Plan]
    settings: list[Settings]


def planned(settings: Sequence[Settings], samples: Sequence[Data]) -> Planned:
    """Fill in the defaults that suit the samples, and log them."""
    alone = len(samples) == 1
    noises = [noise_model(data) for data in samples]
    # If one side's observations can only stand out upwards, the other side must follow.
    only_up = any(noise.obs_direction == "up" for noise in noises)
    obs_direction = settings[0].direction.obs or ("up" if only_up else "both")
    filled = []
    plans = []
    for side, data, noise in zip(settings, samples, noises, strict=True):
        side = replace(side, seedings=side.seedings or _seedings(side, noise, data.shape[0], alone=alone))
        filled.append(side)
        plans.append(_plan(side, _grid(side, data.shape, alone=alone), obs_direction))
    return Planned(plans[0] if alone else _together(plans[0], plans[1], samples[0].shape[1]), plans, filled)


def _seedings(settings: Settings, noise: NoiseModel, n_obs: int, *, alone: bool) -> list[Stage]:
    seedings = [resolve("seeding", f"{BUILTIN}:spectral"), resolve("seeding", f"{BUILTIN}:partners")]
    if not (alone and _is_fitted(settings)):
        seedings.append(resolve("seeding", f"{BUILTIN}:warm"))
    if alone and noise.is_near_normal:
        seedings.append(resolve("seeding", {"name": f"{BUILTIN}:residual", "if_quiet": True}))
    if alone and n_obs >= _MANY_OBS:
        seedings.append(resolve("seeding", f"{BUILTIN}:rare"))
    return seedings


def _is_fitted(settings: Settings) -> bool:
    """Whether the refinement goes on searching, so that the first search only has to give it a start."""
    return hasattr(settings.refinement.implementation, "explores")


def _plan(settings: Settings, grid: Grid, obs_direction: Direction) -> Plan:
    way = settings.direction.var, obs_direction
    progress.detail(f"direction: {way[0]} for genes, {way[1]} for observations")
    progress.detail(f"normalizer: {settings.normalizer.name}")
    progress.detail(f"seeding: {', '.join(stage.name for stage in settings.seedings)}")
    progress.detail(f"thresholds: {grid.var.tolist()} for genes, {grid.obs.tolist()} for observations")
    return Plan(
        normalizer=settings.normalizer.normalize,
        rule=options.rule(settings.threshold, settings.weight, way, settings.tol, settings.max_iter),
        grid=grid,
        cuts=Cuts(_cut(settings, grid.obs, grid.tunable[1]), (_cut(settings, grid.var, grid.tunable[0]),)),
        seeders=[_seeder(stage) for stage in settings.seedings],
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


def _seeder(stage: Stage) -> Seeder:
    return Seeder(stage.seed, is_adaptive=bool(getattr(stage.implementation, "adaptive", False)))


def _cut(settings: Settings, thresholds: Array, is_open: bool) -> Cut:
    """The weight and threshold functions on one axis. A fit takes one threshold, so of several the middle one."""
    return Cut(
        threshold=settings.threshold.threshold,
        weight=settings.weight.weigh,
        has_default_threshold=settings.threshold.is_builtin("zscore", "soft"),
        has_linear_weight=settings.weight.is_builtin("linear"),
        t=None if is_open else float(np.quantile(thresholds, 0.5, method="nearest")),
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


def _together(first: Plan, second: Plan, n_first_vars: int) -> Plan:
    """The first side's plan, with the thresholds of both. Those that the user gave meet all of the other side's."""
    a, b = first.grid, second.grid
    var = _matched(a.var, b.var) if a.tunable[0] and b.tunable[0] else np.array(list(product(a.var, b.var)))
    first_cut = replace(first.cuts.var[0], span=slice(n_first_vars))
    second_cut = replace(second.cuts.var[0], span=slice(n_first_vars, None))
    return replace(first, grid=Grid(var, _matched(a.obs, b.obs)), cuts=Cuts(first.cuts.obs, (first_cut, second_cut)))


def _matched(first: Array, second: Array) -> Array:
    """Two ascending lists as two columns, low with low and high with high."""
    steps = np.linspace(0, 1, max(len(first), len(second)))
    return np.column_stack([own[(steps * (len(own) - 1)).round().astype(int)] for own in (first, second)])
