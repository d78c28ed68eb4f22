"""Gives a finder the significance test that suits its data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from ..compute.parallel import pmap
from ..matrix.scaling import Normalized
from ..search.base import BaseFinder
from ..search.finder import Finder
from ..search.pairs import PairFinder
from ..significance.nulls import NullBaseline, NullDistribution
from ..types import Array
from .plan import Advance, Plan

F = TypeVar("F", bound=BaseFinder)

#: Up to so many entries and seeds, a search has many serial steps, and whole ones side by side use the cores better.
_SMALL_DATA = 2**23
_FEW_SEEDS = 2000


def with_test(finder: F, plan: Plan, rngs: Sequence[np.random.Generator], advance: Advance) -> F:
    """The finder with a test, from a null data set for each of ``rngs``. Without any, there is no test."""
    if not rngs:
        return finder
    if isinstance(finder, Finder):
        finder = replace(finder, trusts_bound=plan.null_keeps_only_strata)
        if finder.noise.is_tested_by_bound:
            return replace(finder, null=_baseline(finder, plan, rngs, advance))
    null = NullDistribution(lambda: _null_searches(finder, plan, rngs, advance), plan.alpha)
    # Before a fit that searches on, the bound often admits enough, and then the null searches are never run.
    may_be_spared = isinstance(finder, Finder) and finder.trusts_bound and plan.explores(plan.context(finder))
    if not may_be_spared:
        null.prepare()
    return replace(finder, null=null)


def _baseline(finder: Finder, plan: Plan, rngs: Sequence[np.random.Generator], advance: Advance) -> NullBaseline:
    """The bound, less what null data shows too."""
    data = finder.data

    def null_matrix(rng: np.random.Generator) -> Normalized:
        _, for_var = plan.normalizer(data.imitated_by(plan.null(data.before_normalizer, rng)))
        advance(1)
        return for_var.normalized

    if plan.null_keeps_only_strata:
        return NullBaseline([], data.strata, plan.alpha)
    return NullBaseline([finder.maps.for_var.normalized, *pmap(null_matrix, rngs)], data.strata, plan.alpha)


def _null_searches(
    finder: BaseFinder, plan: Plan, rngs: Sequence[np.random.Generator], advance: Advance
) -> list[Array]:
    """For each null data set, the features of the fixed points that the first round finds in it."""

    def null_search(rng: np.random.Generator) -> Array:
        null: BaseFinder
        if isinstance(finder, PairFinder):
            null = finder.shuffled(rng)
        else:
            values = plan.null(finder.data.before_normalizer, rng)
            null = cast(Finder, finder).for_null_data(values, plan.normalizer)
        found = plan.scan(null, plan.context(null), rng, advance)
        return null.features(found)[found.z > 0]

    if np.prod(finder.data.shape) <= _SMALL_DATA and plan.n_seeds <= _FEW_SEEDS:
        return pmap(null_search, rngs)
    return [null_search(rng) for rng in rngs]
