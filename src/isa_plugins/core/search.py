"""The search: seeds, fixed points, the significance test and fusion, in rounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .coherence import Coherence
from .context import Context, Engine, Grid
from .data import Data
from .iteration import Rule
from .modules import Modules
from .parallel import pmap, pool_size
from .projections import View, in_memory
from .significance import NullBaseline, NullDistribution, summary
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
    engine.null = significance_test(engine, plan, null_rngs, advance)
    for rounds_left in reversed(range(plan.max_rounds if any(plan.adaptive) else 1)):
        candidates = engine.significant(engine.tested(candidates))
        if not len(candidates):
            break
        before = context.found
        candidates = Modules.concat([before, candidates]).distinct() if len(before) else candidates
        found = engine.significant(plan.fusion(candidates, context))
        is_new = Modules.concat([before, found]).similar(_SAME)[len(before) :] >= len(before)
        context.new = _adding(found[is_new], found[~is_new], engine)
        context.found = Modules.concat([found[~is_new], context.new])
        if not rounds_left or not len(context.new):
            break
        candidates = scan(engine, context, plan, rng, advance)
    modules = engine.significant(context.polish(context.found)[0]).distinct()
    return modules[np.argsort(-modules.z, kind="stable")]


def _adding(new: Modules, old: Modules, engine: Engine) -> Modules:
    """The ``new`` modules that are significant given the ``old``, with p-values that say so."""
    if engine.null is None or not len(old):
        return new
    p_value = engine.p_given(*(Vectors.from_columns(part.var_scores) for part in (new, old[np.argsort(-old.z)[:200]])))
    return engine.significant(replace(new, p_value=np.maximum(new.p_value, p_value)))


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


def significance_test(
    engine: Engine, plan: Plan, rngs: Sequence[np.random.Generator], advance: Callable[[float], object]
) -> NullBaseline | NullDistribution | None:
    """The test that suits the data, from a null data set for each of ``rngs``."""
    data = engine.data

    def null_cells(rng: np.random.Generator) -> Coherence:
        for_var = plan.normalizer(data.imitated_by(plan.null(data, rng)))[1]
        advance(1)
        return Coherence(for_var.normalized(), data.depth_model)

    def null_search(rng: np.random.Generator) -> Array:
        null = data.imitated_by(plan.null(data, rng))
        engine = Engine(null, in_memory(*plan.normalizer(null)), plan.rule)
        return summary(scan(engine, Context(engine, plan.grid, polish=plan.polish), plan, rng, advance))

    if not rngs:
        return None
    if engine.of_cells:
        return NullBaseline(engine.coherence, pmap(null_cells, rngs), plan.alpha)
    # Small searches have many serial steps, so whole ones side by side use the cores better.
    side_by_side = np.prod(data.shape) <= 2**23 and plan.n_seeds <= 2000 and len(rngs) % pool_size() == 0
    searches = pmap(null_search, rngs) if side_by_side else list(map(null_search, rngs))
    return NullDistribution(searches, plan.alpha)
