"""The pipeline: from the sides and their options to a stored result."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from anndata import AnnData

from ...core.compute.parallel import threads
from ...core.driver.levels import scan_levels
from ...core.driver.plan import Advance, Found, Plan
from ...core.isa.iteration import Outcome
from ...core.matrix import memory, sampling
from ...core.scoring.sides import score
from ...errors import warn
from ...host.options import n_jobs
from ...results.read import Result
from ...results.writing.write import check_writable
from ..inputs.options import Options
from ..inputs.repeats import warn_of_repeats
from ..inputs.sides import naming, observations, tell_disagreement, tell_left_out
from ..sets.library import GeneSets
from ..sets.priors import Priors
from . import account, output, progress, usage
from .input import matrix, select
from .plan import planned
from .record import params_of
from .searching import Search
from .settings import checked

#: A search, given a finder, a random seed and a function that counts its scans.
Find: TypeAlias = Callable[[Any, Plan, int, Advance], Found]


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
    shared = settings[0]
    start = time.perf_counter()
    account.tell_start(list(sides))
    usage.tell_method(settings)
    rows = observations(holder, sides, shared.mask_obs)
    if len(sides) > 1:
        tell_left_out(sides)
        tell_disagreement(sides, shared.batch_key)
    with threads(n_jobs(given[0].n_jobs)), progress.bar(shared.n_permutations + 2) as bar:
        # Choose the rows and columns, and of large data a sample.
        selected = select(sides, rows, settings)
        tissue = shared.refinement.neighbours(selected.parts[0])
        if tissue is not None and len(sides) > 1:
            raise ValueError(
                "A spatial refinement takes one data set, and co-modules have two. Choose another refinement."
            )
        samples = sampling.draw(selected.parts, shared.sample_size, shared.seed, tissue[0] if tissue else None)
        account.tell_input(sides, settings, selected.parts, samples)

        # Fill in the defaults, and normalize.
        plans = planned(settings, [sample.data for sample in samples])
        plan = replace(plans.plan, tissue=tissue)
        if shared.has_followers:
            plan = replace(plan, among_all_genes=selected.parts[0].rows)
        if known is not None:
            plan = known.seeded(plan, selected.parts[0].rows.columns)
        search = Search(samples, plans.of_sides)
        del samples  # the search may exchange them, and then they must be freed
        progress.warn_of_input(sides, settings, search.samples)
        progress.tell_depth(search.samples)
        unused = usage.unused_options(shared, plan, search.finder, has_rounds=find is not scan_levels)
        usage.warn_of_unused(shared, plan, search.finder, unused)
        usage.tell_if_fit_cannot_search(plan, search.finder)
        params = [
            params_of(adata, plans.settings[side], search.samples[side].data, plans.of_sides[side], unused)
            for side, adata in enumerate(sides.values())
        ]

        # Find the modules.
        memory.check_seeds(search.finder.data.shape, plan.n_seeds, *plan.grid.pairs())
        found = find(search.finder, plan, shared.seed, bar.update)
        found = search.look_beyond_sample(found, plan, shared.seed, bar.update)
        for sample in search.samples:
            warn_of_repeats(sample.data.before_normalizer, found.modules)

        # Score all observations and genes.
        memory.check_output(holder.n_obs, [adata.n_vars for adata in sides.values()], len(found.modules))
        in_batches = shared.batch_key is not None
        scored = score(found, search.samples, search.views, search.finder, plan, in_batches=in_batches)
        bar.update(1)
        seeds = {outcome.name: search.finder.outcomes[outcome.name] for outcome in Outcome}
        record = search.finder.record
        del search.finder  # its copies of the sample make room for the result
        params = [own | record for own in params]
        stored = output.assembled(sides, holder.n_obs, selected, search, found, scored, params)
        if shared.mask_obs is not None:
            mask_obs = shared.mask_obs if isinstance(shared.mask_obs, str) else rows.chosen.copy()
            stored.own.entries["params"]["mask_obs"] = mask_obs
    n_kept = len(scored.sides[0].modules)
    if tissue is None:
        progress.tell_outcome(seeds, len(found.modules), n_kept, shared.n_permutations)
    elif not n_kept:
        warn("No module varies in space. To find modules regardless of position, leave out spatial_key.")
    progress.tell_fit(record)
    holder = output.written(holder, key, stored, seeds, copy=copy)
    account.tell_found(n_kept, time.perf_counter() - start, is_paired=len(sides) > 1)
    if known is not None:
        known.name_modules(Result(holder, key))
    account.tell_next(key, n_kept, is_paired=len(sides) > 1, is_hierarchy=find is scan_levels)
    return holder if copy else None


def _check_objects(holder: Any, sides: dict[str, AnnData], given: Sequence[Options], key: str, *, copy: bool) -> None:
    for (mod, adata), own in zip(sides.items(), given, strict=True):
        with naming(mod):
            matrix(adata, own.layer)
    check_writable(holder, key, copy=copy)
    if key in getattr(holder, "mod", ()):
        raise ValueError(
            f"key_added={key!r} is the name of a modality, which MuData uses in .obsm. Choose another key."
        )
    for mod, adata in sides.items():
        with naming(mod):
            check_writable(adata, key)
