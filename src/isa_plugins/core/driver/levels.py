"""The hierarchy: the fixed points at each gene threshold, and where each flows at the next lower one."""

from dataclasses import replace

import numpy as np

from ..isa.modules import Modules
from ..search.context import Context
from ..search.finder import Finder
from ..search.grid import Grid
from ..types import Array
from .null_test import with_test
from .plan import Advance, Found, Plan

#: Fixed points at one threshold that correlate this well are one.
_SAME = 0.8


def scan_levels(finder: Finder, plan: Plan, seed: int, advance: Advance) -> Found:
    """The modules of all levels, the lowest first, each with its parent and its share of the level's seeds."""
    rng, null_rngs = plan.generators(seed)
    finder = with_test(finder, plan, null_rngs, advance)
    thresholds = plan.grid.var
    levels = [Modules.empty(*finder.data.shape)]
    n_seeds = []
    for threshold, level_rng in zip(thresholds, rng.spawn(len(thresholds)), strict=True):
        level_plan = replace(plan, grid=Grid(np.array([threshold]), plan.grid.obs))
        n_before = finder.outcomes.total()
        level = _level(finder, level_plan, levels[-1], level_rng, lambda share: advance(share / len(thresholds)))
        levels.append(level)
        n_seeds.append(max(finder.outcomes.total() - n_before, 1))
    levels, parent = _linked(levels[1:], thresholds, plan.context(finder))
    basin = np.concatenate([level.n_seeds / total for level, total in zip(levels, n_seeds, strict=True)])
    return Found(Modules.concat(levels), parent=parent, basin=basin)


def _level(finder: Finder, plan: Plan, lower: Modules, rng: np.random.Generator, advance: Advance) -> Modules:
    """The modules at the plan's only gene threshold, most often reached first."""
    context = plan.context(finder)
    found = finder.passing(plan.scan(finder, context, rng, advance))
    if len(found):
        found, _ = context.polish(plan.fusion(found, context))
    if len(lower):  # a chain goes on even where no seed happens to reach it
        continued, _ = _moved(lower, plan.grid.var[0], context)
        found = Modules.concat([found, continued])
    found = finder.significant(found[np.argsort(-found.n_seeds, kind="stable")])
    return found.merged(found.similar(_SAME))


def _linked(levels: list[Modules], thresholds: Array, context: Context) -> tuple[list[Modules], Array]:
    """Let each level flow to the next lower one. Returns the levels, and each module's parent among all, or -1.

    A fixed point that the lower level lacks joins it, so that every flow has its target.
    """
    levels = list(levels)
    parents_in_level = []
    for i in reversed(range(1, len(levels))):
        ends, origin = _moved(levels[i], thresholds[i - 1], context)
        pooled = Modules.concat([levels[i - 1], ends])
        leader = pooled.similar(_SAME)
        _, position_once_merged = np.unique(leader, return_inverse=True)
        parent = np.full(len(levels[i]), -1)
        parent[origin] = position_once_merged[len(levels[i - 1]) :]
        parents_in_level.append(parent)
        levels[i - 1] = pooled.merged(leader)

    parents = [np.full(len(levels[0]), -1)]
    first_of_lower = 0
    for lower, parent in zip(levels, reversed(parents_in_level), strict=False):
        parents.append(np.where(parent < 0, -1, parent + first_of_lower))
        first_of_lower += len(lower)
    return levels, np.concatenate(parents)


def _moved(modules: Modules, var_threshold: float, context: Context) -> tuple[Modules, Array]:
    """Where modules end at another gene threshold, and which ones do. They count as no seeds."""
    ends, origin = context.iterate(modules.var_scores, var_threshold, modules.obs_threshold)
    ends, settled = context.polish(ends)
    return replace(ends, n_seeds=np.zeros_like(ends.n_seeds)), origin[settled]
