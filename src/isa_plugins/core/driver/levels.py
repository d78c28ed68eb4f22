"""The fixed points at each gene threshold, and where each flows at the next lower one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..isa.modules import Modules
from ..search.context import Context
from ..search.finder import Finder, Grid
from ..types import Array
from .rounds import Found, Plan, scan, with_test

#: Fixed points at one threshold that correlate this well are one.
_SAME = 0.8


def scan_levels(finder: Finder, plan: Plan, seed: int, advance: Callable[[float], object]) -> Found:
    """Search each level on its own, follow its modules up to the next, and link all downwards. The lowest is first."""
    rng, *null_rngs = np.random.default_rng(seed).spawn(1 + plan.n_permutations)
    finder = with_test(finder, plan, null_rngs, advance)
    levels: list[Modules] = []
    totals = []
    for t, own_rng in zip(plan.grid.var, rng.spawn(len(plan.grid.var)), strict=True):
        own = replace(plan, grid=Grid(np.array([t]), plan.grid.obs))
        context, before = own.context(finder), finder.outcomes.total()
        found = scan(finder, context, own, own_rng, lambda share: advance(share / len(plan.grid.var)))
        totals.append(max(finder.outcomes.total() - before, 1))
        found = finder.significant(finder.tested(found))
        found = context.polish(plan.fusion(found, context))[0] if len(found) else found
        if levels:  # a chain goes on even where no seed happens to reach it
            found = Modules.concat([found, _moved(levels[-1], t, context)[0]])
        found = finder.significant(found[np.argsort(-found.n_seeds, kind="stable")])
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
    return Found(Modules.concat(levels), parent=parent, basin=basin)


def _moved(modules: Modules, var_threshold: float, context: Context) -> tuple[Modules, Array]:
    """Where modules end at another gene threshold, and which ones. They count as no seeds."""
    ends, origin = context.iterate(modules.var_scores, var_threshold, modules.obs_threshold)
    ends, settled = context.polish(ends)
    return replace(ends, n_seeds=0 * ends.n_seeds), origin[settled]
