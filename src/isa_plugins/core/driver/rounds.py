"""The search: seeds, fixed points, the significance test and fusion, in rounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import scipy.sparse as sp

from ..compute.parallel import both, pmap
from ..compute.vectors import Vectors
from ..fit.model import Fit
from ..fit.offsets import across_gaps
from ..isa.iteration import Rule
from ..isa.modules import Modules
from ..matrix.data import Data
from ..matrix.scaling import Normalized
from ..operators.projections import View
from ..search.context import Context, Rest
from ..search.finder import BaseFinder, Finder, Grid
from ..search.pairs import PairFinder
from ..significance.nulls import NullBaseline, NullDistribution
from ..types import Array, Matrix

F = TypeVar("F", bound=BaseFinder)

#: A module that correlates this well with one of the round before is not new.
_SAME = 0.9
#: A test of some modules given others takes the strongest, and at most this many, which bounds its time.
_MOST_TESTED = 200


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
    refinement: Callable[[Modules, Context], tuple[Modules, Fit | None]]
    #: Whether the refinement will search what its fit leaves.
    explores: Callable[[Context], bool]
    null: Callable[[Data, np.random.Generator], Matrix]
    #: Whether the null model says that it only shuffles within strata, so that cells need none of its data.
    null_keeps_only_strata: bool
    n_seeds: int
    n_permutations: int
    alpha: float
    max_rounds: int
    polish: bool
    #: For a refinement with neighbours, which takes the search's place: the whole data's graph and sections.
    tissue: tuple[sp.csr_array, Array] | None = None

    def context(self, finder: BaseFinder, **state: Any) -> Context:
        """What this search's plugins see."""
        return Context(finder, self.grid, polish=self.polish, alpha=self.alpha, **state)


class Found(NamedTuple):
    """What a search ends with."""

    modules: Modules
    fit: Fit | None = None
    #: For a hierarchy: the position of the module that each flows to, or -1, and the share of seeds that reached it.
    parent: Array | None = None
    basin: Array | None = None


def search(finder: BaseFinder, plan: Plan, seed: int, advance: Callable[[float], object]) -> Found:
    """Find the modules of the data in ``finder``, strongest first, and their fit. ``advance`` counts scans."""
    rng, *null_rngs = np.random.default_rng(seed).spawn(1 + plan.n_permutations)
    if plan.tissue is not None:
        return Found(*_refined(Modules.empty(*finder.data.shape), finder, plan, rng, advance))
    candidates, finder = both(
        partial(scan, finder, plan.context(finder), plan, rng, advance),
        partial(with_test, finder, plan, null_rngs, advance),
    )
    context, n_rounds = plan.context(finder), plan.max_rounds if any(plan.adaptive) else 1
    if plan.explores(context):  # the fit will find the rest, and settle the sizes
        strict = replace(finder, faint=False)  # and what is faint, if anything else gives it a start
        if not finder.data.of_cells and len(strict.significant(strict.tested(candidates))):
            finder = strict
        context, n_rounds = (
            Context(finder, replace(plan.grid, tunable=(False, False)), polish=plan.polish, alpha=plan.alpha),
            1,
        )
    for rounds_left in reversed(range(n_rounds)):
        candidates = finder.significant(finder.tested(candidates))
        if not len(candidates):
            break
        before = context.found
        candidates = Modules.concat([before, candidates]).distinct() if len(before) else candidates
        found = finder.significant(plan.fusion(candidates, context))
        is_new = Modules.concat([before, found]).similar(_SAME)[len(before) :] >= len(before)
        new = _adding(found[is_new], found[~is_new], finder)
        context = plan.context(finder, found=Modules.concat([found[~is_new], new]), new=new)
        if not rounds_left or not len(new):
            break
        candidates = scan(finder, context, plan, rng, advance)
    modules = finder.significant(context.polish(context.found)[0]).distinct()
    modules = modules[np.argsort(-modules.z, kind="stable")]
    return (
        Found(*_refined(modules, replace(finder, faint=True), plan, rng, advance)) if len(modules) else Found(modules)
    )


def resume(finder: BaseFinder, plan: Plan, seed: int, advance: Callable[[float], object], genes: Matrix) -> Found:
    """The same from the ``genes`` of modules that other observations gave, for a refinement that searches on."""
    if not genes.shape[1]:
        return search(finder, plan, seed, advance)
    rng, *null_rngs = np.random.default_rng(seed).spawn(1 + plan.n_permutations)
    finder = with_test(finder, plan, null_rngs, advance)
    modules = plan.context(finder).test(genes)
    return Found(*_refined(modules, finder, plan, rng, advance)) if len(modules) else Found(modules)


def _refined(
    modules: Modules, finder: BaseFinder, plan: Plan, rng: np.random.Generator, advance: Callable[[float], object]
) -> tuple[Modules, Fit | None]:
    rest = _rest(finder, plan, rng, advance) if any(plan.adaptive) and isinstance(finder, Finder) else None
    context = plan.context(finder, found=modules, rest=rest)
    modules, fit = plan.refinement(modules, context)
    if fit is not None and isinstance(finder, Finder) and finder.data.of_cells and plan.tissue is None:
        # The genes may have changed. They must pass on their own, and what was tested before must have too.
        retested = finder.tested(finder.measured(modules))
        modules = replace(retested, p_value=np.maximum(retested.p_value, modules.p_value))
    order = np.argsort(-modules.z, kind="stable")
    order = order[~(modules.p_value[order] > plan.alpha)]
    if fit is None or not len(order):
        return modules[order], None
    if not fit.smoothing and (batches := finder.data.batches).any() and (gaps := finder.data.batch_gaps).any():
        fit = across_gaps(fit, context.activities(replace(fit, background=0)), batches, gaps)
    # Profiles that are not reported still compete.
    columns = np.append(order, np.setdiff1d(np.arange(len(fit.penalty)), order))
    return modules[order], replace(fit, profiles=fit.profiles[:, columns], penalty=fit.penalty[columns])


def _rest(finder: Finder, plan: Plan, rng: np.random.Generator, advance: Callable[[float], object]) -> Rest:
    seedings = [seeding for seeding, adaptive in zip(plan.seedings, plan.adaptive, strict=True) if adaptive]
    plan = replace(plan, seedings=seedings, adaptive=[True] * len(seedings))

    def with_depth(activities: Array) -> Array:
        return np.column_stack([activities, finder.data.depth_model.interactions(activities)])

    def seeds(activities: Array) -> sp.csc_array:
        advance(1)
        context = plan.context(finder.apart_from(with_depth(activities)))
        return _seeds(context, plan, rng).to_columns(finder.data.shape[1])

    def explore(activities: Array) -> Modules:
        rest = finder.apart_from(activities := with_depth(activities))
        found = rest.significant(rest.tested(scan(rest, plan.context(rest), plan, rng, advance)))
        found = found[np.argsort(found.chance - found.z, kind="stable")]
        return finder.holding(found.merged(found.similar(_SAME))[:_MOST_TESTED], activities, every=True)

    return Rest(seeds, explore)


def _adding(new: Modules, old: Modules, finder: BaseFinder) -> Modules:
    """The ``new`` modules that are significant given the ``old``."""
    if finder.null is None or not len(old):
        return new
    strongest = old[np.argsort(-old.z, kind="stable")[:_MOST_TESTED]]
    return finder.holding(new, finder.activities(Vectors.from_columns(strongest.var_scores)))


def scan(
    finder: BaseFinder, context: Context, plan: Plan, rng: np.random.Generator, advance: Callable[[float], object]
) -> Modules:
    """One round: the fixed points of all seedings' seeds, measured but untested."""
    return finder.scan(_seeds(context, plan, rng), plan.grid, advance)


def _seeds(context: Context, plan: Plan, rng: np.random.Generator) -> Vectors:
    count = len(plan.seedings)
    jobs = [
        (seeding, max((plan.n_seeds + i) // count, 1), own_rng)
        for i, (seeding, adaptive, own_rng) in enumerate(
            zip(plan.seedings, plan.adaptive, rng.spawn(count), strict=True)
        )
        if adaptive or not len(context.found)
    ]
    return Vectors.concat(pmap(lambda job: Vectors.from_columns(job[0](context, *job[1:])), jobs))


def with_test(finder: F, plan: Plan, rngs: Sequence[np.random.Generator], advance: Callable[[float], object]) -> F:
    """The same with the test that suits the data, from a null data set for each of ``rngs``."""
    data = finder.data

    def null_cells(rng: np.random.Generator) -> Normalized:
        for_var = plan.normalizer(data.imitated_by(plan.null(data, rng)))[1]
        advance(1)
        return for_var.normalized

    def null_search(rng: np.random.Generator) -> Array:
        null = (
            finder.shuffled(rng)
            if isinstance(finder, PairFinder)
            else cast(Finder, finder).with_values(plan.null(data, rng), plan.normalizer)
        )
        found = scan(null, plan.context(null), plan, rng, advance)
        return null.features(found)[found.z > 0]

    if not rngs:
        return finder
    if isinstance(finder, Finder):
        finder = replace(finder, trusts_bound=plan.null_keeps_only_strata)
    if isinstance(finder, Finder) and finder.data.of_cells:
        matrices = [] if plan.null_keeps_only_strata else [finder.maps.for_var.normalized, *pmap(null_cells, rngs)]
        return replace(finder, null=NullBaseline(matrices, data.strata, plan.alpha))
    # Small searches have many serial steps, so whole ones side by side use the cores better.
    side_by_side = np.prod(data.shape) <= 2**23 and plan.n_seeds <= 2000
    null = NullDistribution(lambda: pmap(null_search, rngs) if side_by_side else [*map(null_search, rngs)], plan.alpha)
    if not (isinstance(finder, Finder) and finder.trusts_bound and plan.explores(plan.context(finder))):
        null.prepare()
    return replace(finder, null=null)
