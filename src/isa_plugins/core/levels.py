"""The fixed points at each gene threshold, and where each flows at the next lower one."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .context import Context
from .engine import Engine, Grid
from .modules import Modules
from .search import Plan, scan, significance_test
from .types import Array

#: Fixed points at one threshold that correlate this well are one.
_SAME = 0.8


class Levels(NamedTuple):
    """The modules of all levels, lowest threshold first."""

    modules: Modules
    #: The position of the module that each flows to, or -1.
    parent: Array
    #: The share of its level's seeds that reached each.
    basin: Array


def scan_levels(engine: Engine, plan: Plan, seed: int, advance: Callable[[float], object]) -> Levels:
    """Search each level on its own, follow its modules up to the next, and link all downwards."""
    rng, *null_rngs = np.random.default_rng(seed).spawn(1 + plan.n_permutations)
    engine.null = significance_test(engine, plan, null_rngs, advance)
    levels: list[Modules] = []
    totals = []
    for t, own_rng in zip(plan.grid.var, rng.spawn(len(plan.grid.var)), strict=True):
        own = replace(plan, grid=Grid(np.array([t]), plan.grid.obs))
        context, before = Context(engine, own.grid, polish=plan.polish), engine.outcomes.total()
        found = scan(engine, context, own, own_rng, lambda share: advance(share / len(plan.grid.var)))
        totals.append(max(engine.outcomes.total() - before, 1))
        found = engine.significant(engine.tested(found))
        found = context.polish(plan.fusion(found, context))[0] if len(found) else found
        if levels:  # a chain goes on even where no seed happens to reach it
            found = Modules.concat([found, _moved(levels[-1], t, context)[0]])
        found = engine.significant(found[np.argsort(-found.n_seeds, kind="stable")])
        levels.append(found.merged(found.similar(_SAME)))
    parents = [np.full(len(levels[0]), -1)] * len(levels)
    for i in range(len(levels) - 1, 0, -1):
        ends, origin = _moved(levels[i], plan.grid.var[i - 1], context)
        # An end that the lower level lacks joins it, so that every flow has its target.
        both = Modules.concat([levels[i - 1], ends])
        leader = both.similar(_SAME)
        parents[i] = np.full(len(levels[i]), -1)
        parents[i][origin] = np.unique(leader, return_inverse=True)[1][len(levels[i - 1]) :]
        levels[i - 1] = both.merged(leader)
    parents[0], starts = np.full(len(levels[0]), -1), np.cumsum([0, 0, *map(len, levels)])
    parent = np.concatenate([np.where(own < 0, -1, own + start) for own, start in zip(parents, starts, strict=False)])
    basin = np.concatenate([level.n_seeds / total for level, total in zip(levels, totals, strict=True)])
    return Levels(Modules.concat(levels), parent, basin)


def _moved(modules: Modules, var_threshold: float, context: Context) -> tuple[Modules, Array]:
    """Where modules end at another gene threshold, and which ones. They count as no seeds."""
    ends, origin = context.iterate(modules.var_scores, var_threshold, modules.obs_threshold)
    ends, settled = context.polish(ends)
    return replace(ends, n_seeds=0 * ends.n_seeds), origin[settled]
