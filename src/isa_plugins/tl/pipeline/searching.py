"""The normalized samples that are searched, and the second search among the cells beyond a sample."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core.driver.plan import Advance, Found, Plan
from ...core.driver.rounds import resume
from ...core.matrix.sampling import Sample, parked, with_worst
from ...core.scoring.misfit import misfit
from ...core.search.base import BaseFinder
from ...core.search.finder import Finder
from ...core.search.pairs import PairFinder
from . import progress


class Search:
    """Normalizes the sample of each side, by that side's plan."""

    def __init__(self, samples: Sequence[Sample], plans: Sequence[Plan]) -> None:
        self.plans = plans
        #: For each side, E_G and E_C of the whole data.
        self.views = [plan.normalizer(sample.whole) for sample, plan in zip(samples, plans, strict=True)]
        self._first_as_given = parked(samples[0])
        self._whole_as_given = samples[0].whole
        normalized = [self._normalized(side, sample) for side, sample in enumerate(samples)]
        #: The samples, with the values that the normalizers made.
        self.samples = [sample for sample, _ in normalized]
        finders = [finder for _, finder in normalized]
        normalizers = [plan.normalizer for plan in plans]
        self.finder: BaseFinder = finders[0] if len(finders) == 1 else PairFinder.of(finders, normalizers)

    def look_beyond_sample(self, found: Found, plan: Plan, seed: int, advance: Advance) -> Found:
        """A rare type may be missing from a random sample. So search on with the cells that ``found`` explains worst.

        If that adds modules, their sample and finder take the place of the first ones.
        """
        if not self._can_look_beyond(plan):
            return found
        outcomes = self.finder.outcomes
        record = self.finder.record
        del self.finder  # it holds several copies of its sample, and so will the next
        first = self.samples[0]
        first_rows = first.rows
        genes = first.over_all_genes(found.modules.var_scores).toarray()
        second = with_worst(first._replace(whole=self._whole_as_given), misfit(found.modules, first))
        advance(1)
        # Each sample is let go before the other is normalized, so that the two never add up in memory.
        self.samples[0] = second
        del first
        self.samples[0], self.finder = self._normalized(0, second)
        self.finder.outcomes.update(outcomes)
        more = resume(self.finder, plan, seed, advance, genes[second.columns])

        n_more = len(more.modules) - len(found.modules)
        if n_more > 0:
            progress.tell_further(n_more, more.modules, ~np.isin(second.rows, first_rows))
            return more
        del self.finder, second
        self.samples[0] = self._first_as_given()
        self.samples[0], finder = self._normalized(0, self.samples[0])
        self.finder = replace(finder, outcomes=outcomes, record=record)
        return found

    def _can_look_beyond(self, plan: Plan) -> bool:
        """Whether there are cells beyond the sample, and a refinement that could search them."""
        if len(self.samples) > 1 or self.samples[0].is_all or not self.finder.noise.has_cells:
            return False
        if plan.tissue is not None:  # single cells would come without their neighbours
            return False
        return plan.is_adaptive and plan.explores(plan.context(self.finder))

    def _normalized(self, side: int, sample: Sample) -> tuple[Sample, Finder]:
        """The sample with the values that the normalizer makes of it, and a finder for those."""
        plan = self.plans[side]
        if sample.is_all:
            finder = Finder.of_views(self.views[side], plan.rule)
            return sample._replace(data=finder.data, whole=finder.data), finder
        finder = Finder.of_views(plan.normalizer(sample.data), plan.rule)
        _, view = self.views[side]
        whole = view.data.transformed(view.scaling.transform, view.scaling.obs_factor, lazily=True)
        return sample._replace(data=finder.data, whole=whole), finder
