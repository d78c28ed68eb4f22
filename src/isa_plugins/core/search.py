"""The search: seeds, fixed points, the significance test and fusion, in rounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .context import Context, Engine, Grid
from .data import Data
from .iteration import Rule
from .modules import Modules
from .parallel import fills_threads, pmap
from .projections import View, in_memory
from .significance import NullDistribution
from .types import Matrix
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
    candidates = _scan(engine, context, plan, rng, advance)
    if null_rngs:
        # Small searches have many serial steps, so whole ones side by side use the cores better.
        each = pmap if np.prod(engine.data.shape) <= 2**23 and fills_threads(len(null_rngs)) else map
        nulls = list(each(partial(_null_search, engine.data, plan, advance), null_rngs))
        engine.null = NullDistribution(nulls, plan.alpha)
    for rounds_left in reversed(range(plan.max_rounds if any(plan.adaptive) else 1)):
        candidates = engine.significant(engine.tested(candidates))
        if not len(candidates):
            break
        before = context.found
        context.found = found = engine.significant(
            plan.fusion(Modules.concat([before, candidates]).distinct(), context)
        )
        if not rounds_left:
            break
        context.new = found[Modules.concat([before, found]).similar(_SAME)[len(before) :] >= len(before)]
        if not len(context.new):
            break
        candidates = _scan(engine, context, plan, rng, advance)
    modules = engine.significant(context.polish(context.found)[0]).distinct()
    return modules[np.argsort(-modules.z, kind="stable")]


def _scan(
    engine: Engine, context: Context, plan: Plan, rng: np.random.Generator, advance: Callable[[float], object]
) -> Modules:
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


def _null_search(data: Data, plan: Plan, advance: Callable[[float], object], rng: np.random.Generator) -> Modules:
    """The first round on null data. With nothing significant, a search has no further round."""
    null = data.with_values(plan.null(data, rng))
    null.count_like, null.strata = data.count_like, data.strata
    engine = Engine(null, in_memory(*plan.normalizer(null)), plan.rule)
    return _scan(engine, Context(engine, plan.grid, polish=plan.polish), plan, rng, advance)
