"""The search: seeds, fixed points, the significance test and fusion, in rounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .context import Context, Engine, Grid
from .data import Data
from .iteration import Rule
from .modules import Modules
from .parallel import pmap, pool_size
from .projections import View, in_memory
from .significance import NullDistribution, summary
from .types import Array, Matrix
from .vectors import Vectors

#: A module that correlates this well with one of the round before is not new.
_SAME = 0.9


@dataclass(frozen=True)
class Plan:
    """A search, with every plugin already reduced to a checked callable."""

    normalizer: Callable[[Data], tuple[View, View]]
    rule: Rule
    grid: Grid
    seedings: Sequence[Callable[[Context, int, np.random.Generator], Matrix]]
    #: Whether each seeding looks at the modules so far, and so takes part in later rounds.
    adaptive: Sequence[bool]
    fusion: Callable[[Modules, Context], Modules]
    null: Callable[[Data, np.random.Generator], Matrix]
    n_seeds: int
    n_permutations: int
    alpha: float
    max_rounds: int
    polish: bool


def search(engine: Engine, plan: Plan, seed: int, advance: Callable[[float], object]) -> Modules:
    """Find the modules of the data in ``engine``, strongest first. ``advance`` counts scans."""
    rng, *null_rngs = np.random.default_rng(seed).spawn(1 + plan.n_permutations)
    context = Context(engine, plan.grid, polish=plan.polish)
    # The data goes first, so that a faulty plugin shows before any null search is spent.
    candidates = scan(engine, context, plan, rng, advance)
    engine.null = null_distribution(engine.data, plan, null_rngs, advance)
    for rounds_left in reversed(range(plan.max_rounds if any(plan.adaptive) else 1)):
        candidates = engine.significant(engine.tested(candidates))
        if not len(candidates):
            break
        before = context.found
        candidates = Modules.concat([before, candidates]).distinct() if len(before) else candidates
        context.found = found = engine.significant(plan.fusion(candidates, context))
        if not rounds_left:
            break
        context.new = found[Modules.concat([before, found]).similar(_SAME)[len(before) :] >= len(before)]
        if not len(context.new):
            break
        candidates = scan(engine, context, plan, rng, advance)
    modules = engine.significant(context.polish(context.found)[0]).distinct()
    return modules[np.argsort(-modules.z, kind="stable")]


def scan(
    engine: Engine, context: Context, plan: Plan, rng: np.random.Generator, advance: Callable[[float], object]
) -> Modules:
    """One round: the fixed points of all seedings' seeds, measured but untested."""
    count = len(plan.seedings)
    jobs = [
        (seeding, max((plan.n_seeds + i) // count, 1), own_rng)
        for i, (seeding, adaptive, own_rng) in enumerate(
            zip(plan.seedings, plan.adaptive, rng.spawn(count), strict=True)
        )
        if adaptive or not len(context.found)
    ]
    seeds = Vectors.concat([Vectors.from_columns(seeding(context, n, own_rng)) for seeding, n, own_rng in jobs])
    return engine.scan(seeds, plan.grid, advance)


def null_distribution(
    data: Data, plan: Plan, rngs: Sequence[np.random.Generator], advance: Callable[[float], object]
) -> NullDistribution | None:
    """Repeat the first round on null data for each of ``rngs``. With nothing significant, a search has no other."""

    def null_search(rng: np.random.Generator) -> Array:
        null = data.with_values(plan.null(data, rng))
        null.count_like, null.strata = data.count_like, data.strata
        engine = Engine(null, in_memory(*plan.normalizer(null)), plan.rule)
        return summary(scan(engine, Context(engine, plan.grid, polish=plan.polish), plan, rng, advance))

    # Small searches have many serial steps, so whole ones side by side use the cores better.
    side_by_side = np.prod(data.shape) <= 2**23 and plan.n_seeds <= 2000 and len(rngs) % pool_size() == 0
    searches = pmap(null_search, rngs) if side_by_side else list(map(null_search, rngs))
    return NullDistribution(searches, plan.alpha) if searches else None
