"""The pipeline: from the sides and their options to a stored result."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from anndata import AnnData

from ...core.compute.parallel import threads
from ...core.driver.rounds import Found, Plan, resume
from ...core.isa.iteration import Outcome
from ...core.matrix import memory, sampling
from ...core.operators.projections import View, in_memory
from ...core.scoring.misfit import misfit
from ...core.scoring.sides import score
from ...core.search.finder import BaseFinder, Finder
from ...core.search.pairs import PairFinder
from ...errors import warn
from ...host import log
from ...host.options import n_jobs
from ...results.read import Result
from ...results.write import check_writable
from ..sets.library import GeneSets
from ..sets.priors import Priors
from . import output, progress
from .input import matrix, select
from .options import Options
from .plan import planned
from .settings import checked
from .sides import naming, observations, tell_disagreement, tell_left_out

#: A search, given a random seed and a function that counts its scans.
Find: TypeAlias = Callable[[Any, Plan, int, Callable[[float], object]], Found]


def run(
    holder: Any,
    sides: dict[str, AnnData],
    given: Sequence[Options],
    find: Find,
    key: str,
    *,
    copy: bool,
    priors: GeneSets | None = None,
) -> Any:
    """Check all options, compute, and only then write. ``holder`` is the only side, or the MuData of the two."""
    _check_objects(holder, sides, given, key, copy=copy)
    settings = checked(list(sides.values()), given)
    known = None if priors is None else Priors.of(holder, priors)
    shared, start = settings[0], time.perf_counter()
    what = "modules" if len(sides) == 1 else "co-modules"
    log.info("finding ISA modules" if len(sides) == 1 else f"finding co-modules of {' and '.join(map(repr, sides))}")
    rows = observations(holder, sides, shared.mask_obs)
    if len(sides) > 1:
        tell_left_out(sides)
        tell_disagreement(sides, shared.batch_key)
    with threads(n_jobs(given[0].n_jobs)), progress.bar(shared.n_permutations + 2) as bar:
        selected = select(sides, rows, settings)
        if (tissue := shared.refinement.neighbours(selected.parts[0])) is not None and len(sides) > 1:
            raise ValueError("A refinement that works in space takes one data set, and co-modules have two.")
        samples = sampling.draw(selected.parts, shared.sample_size, shared.seed, tissue[0] if tissue else None)
        progress.tell_input(sides, settings, samples)
        plans = planned(list(sides.values()), settings, [sample.data for sample in samples])
        plans = replace(plans, plan=replace(plans.plan, tissue=tissue))
        if known is not None:
            plans = replace(plans, plan=known.seeded(plans.plan, selected.parts[0].rows.columns))
        views, finder = _normalized(samples, plans.of_sides)
        memory.check_seeds(finder.data.shape, plans.plan.n_seeds, *plans.plan.grid.pairs())
        found = find(finder, plans.plan, shared.seed, bar.update)
        if len(samples) == 1 and _looks_further(samples[0], finder, plans.plan):
            notes = {"outcomes": finder.outcomes, "record": finder.record}
            del finder  # it holds many copies of its sample, and so will the next
            samples[0], finder, found = _further(samples[0], notes, found, plans.plan, shared.seed, bar.update)
        memory.check_output(holder.n_obs, [adata.n_vars for adata in sides.values()], len(found.modules))
        scored = score(found, samples, views, finder, plans.plan, in_batches=shared.batch_key is not None)
        bar.update(1)
        seeds = {outcome.name: finder.outcomes[outcome.name] for outcome in Outcome}
        params = [own | finder.record for own in plans.params]
        stored = output.assembled(sides, selected, samples, found, scored, params, rows, shared.mask_obs)
    n_kept = len(scored.sides[0].modules)
    if tissue is None:
        progress.tell_outcome(seeds, len(found.modules), n_kept, shared.n_permutations)
    elif not n_kept:
        warn("No module varies in space. Without spatial_key, isa.tl.isa finds those that do not.")
    progress.tell_fit(finder.record)
    holder = output.written(holder, key, stored, seeds, copy=copy)
    if known is not None:
        known.name_modules(Result(holder, key))
    log.info(f"    found {n_kept} {what} in {time.perf_counter() - start:.0f} s, and stored them as {key!r}")
    return holder if copy else None


def _looks_further(sample: sampling.Sample, finder: BaseFinder, plan: Plan) -> bool:
    """Whether there are cells beyond the sample, and a refinement that could search them."""
    return not sample.is_all and sample.data.of_cells and any(plan.adaptive) and plan.explores(plan.context(finder))


def _further(
    sample: sampling.Sample,
    notes: dict[str, Any],
    found: Found,
    plan: Plan,
    seed: int,
    advance: Callable[[float], object],
) -> tuple[sampling.Sample, BaseFinder, Found]:
    """Search on with the cells that ``found`` explains worst. If that adds no module, the random sample stands.

    ``notes`` is what the first search's finder had recorded.
    """
    other = sampling.with_worst(sample, misfit(found.modules, sample))
    advance(1)
    second = _finder(other, plan)
    second.outcomes.update(notes["outcomes"])
    genes = np.zeros((sample.whole.shape[1], len(found.modules)), np.float32)
    genes[sample.columns] = found.modules.var_scores.toarray()
    more = resume(second, plan, seed, advance, genes[other.columns])
    if len(more.modules) <= len(found.modules):
        del second, other
        return sample, replace(_finder(sample, plan), **notes), found
    progress.tell_further(len(more.modules) - len(found.modules), more.modules, ~np.isin(other.rows, sample.rows))
    return other, second, more


def _finder(sample: sampling.Sample, plan: Plan, views: tuple[View, View] | None = None) -> Finder:
    """One for the sample, which is normalized unless its ``views`` are at hand."""
    return Finder.of(sample.data, in_memory(*views or plan.normalizer(sample.data)), plan.rule)


def _check_objects(holder: Any, sides: dict[str, AnnData], given: Sequence[Options], key: str, *, copy: bool) -> None:
    for (mod, adata), own in zip(sides.items(), given, strict=True):
        with naming(mod):
            matrix(adata, own.layer)
    check_writable(holder, key, copy=copy)
    if key in getattr(holder, "mod", ()):
        raise ValueError(f"key_added={key!r} is the name of a modality, whose place in .obsm is taken. Choose another.")
    for mod, adata in sides.items():
        with naming(mod):
            check_writable(adata, key)


def _normalized(
    samples: Sequence[sampling.Sample], plans: Sequence[Plan]
) -> tuple[list[tuple[View, View]], BaseFinder]:
    """The two matrices of each side's whole data, and a finder for the samples."""
    views, finders = [], []
    for sample, plan in zip(samples, plans, strict=True):
        views.append(plan.normalizer(sample.whole))
        finders.append(_finder(sample, plan, views[-1] if sample.is_all else None))
    return views, finders[0] if len(finders) == 1 else PairFinder.of(finders, [plan.normalizer for plan in plans])
