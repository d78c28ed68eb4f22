"""A whole search: seeds, fixed points, the significance test and fusion, in rounds; and then the refinement."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..compute.parallel import both
from ..compute.vectors import Vectors
from ..isa.modules import Modules
from ..search.base import BaseFinder
from ..search.context import Context
from ..types import Matrix
from .null_test import with_test
from .plan import Advance, Found, Plan
from .refine import MOST_TESTED, SAME, refine


def search(finder: BaseFinder, plan: Plan, seed: int, advance: Advance) -> Found:
    """Find the modules of the data in ``finder``, strongest first."""
    rng, null_rngs = plan.generators(seed)
    if plan.replaces_search(finder):
        return refine(Modules.empty(*finder.data.shape), finder, plan, rng, advance)
    candidates, finder = both(
        partial(plan.scan, finder, plan.context(finder), rng, advance),
        partial(with_test, finder, plan, null_rngs, advance),
    )
    if plan.explores(plan.context(finder)):
        modules = _start_of_fit(candidates, finder, plan, rng, advance)
    else:
        modules = _rounds(candidates, finder, plan, rng, advance)
    if not len(modules) and plan.tissue is None:  # in a tissue, neighbours may show what no single cell does
        return Found(modules)
    return refine(modules, finder, plan, rng, advance)


def resume(finder: BaseFinder, plan: Plan, seed: int, advance: Advance, genes: Matrix) -> Found:
    """The same, but the refinement starts from the ``genes`` of modules that other observations gave."""
    if not genes.shape[1]:
        return search(finder, plan, seed, advance)
    rng, null_rngs = plan.generators(seed)
    finder = with_test(finder, plan, null_rngs, advance)
    modules = plan.context(finder).test(genes)
    if not len(modules):
        return Found(modules)
    return refine(modules, finder, plan, rng, advance)


def _start_of_fit(
    candidates: Modules, finder: BaseFinder, plan: Plan, rng: np.random.Generator, advance: Advance
) -> Modules:
    """A refinement that searches on needs only a start: one round, at the thresholds as they are.

    It also finds the faint modules by itself, so null searches are asked only if the bound admits nothing.
    """
    strict = replace(finder, admits_faint=False)
    if not finder.noise.is_tested_by_bound and len(strict.passing(candidates)):
        finder = strict
    one_round = replace(plan, max_rounds=1, grid=replace(plan.grid, tunable=(False, False)))
    return _rounds(candidates, finder, one_round, rng, advance)


def _rounds(candidates: Modules, finder: BaseFinder, plan: Plan, rng: np.random.Generator, advance: Advance) -> Modules:
    """Fuse the first round's ``candidates``, and scan again for as long as that adds modules."""
    context = plan.context(finder)
    n_rounds = plan.max_rounds if plan.is_adaptive else 1
    for number in range(1, n_rounds + 1):
        candidates = finder.passing(candidates)
        if not len(candidates):
            break
        context = _after_fusion(candidates, context, finder, plan)
        if number == n_rounds or not len(context.new):
            break
        candidates = plan.scan(finder, context, rng, advance)
    polished, _ = context.polish(context.found)
    modules = finder.significant(polished).distinct()
    return modules[np.argsort(-modules.z, kind="stable")]


def _after_fusion(candidates: Modules, context: Context, finder: BaseFinder, plan: Plan) -> Context:
    """The context of the next round, with the modules so far and the new ones among them."""
    before = context.found
    if len(before):
        candidates = Modules.concat([before, candidates]).distinct()
    fused = finder.significant(plan.fusion(candidates, context))
    first_like_it = Modules.concat([before, fused]).similar(SAME)[len(before) :]
    is_new = first_like_it >= len(before)
    old = fused[~is_new]
    new = fused[is_new]
    if finder.null is not None and len(old):
        strongest = old[np.argsort(-old.z, kind="stable")[:MOST_TESTED]]
        new = finder.significant_given(new, finder.activities(Vectors.from_columns(strongest.var_scores)))
    return plan.context(finder, found=Modules.concat([old, new]), new=new)
