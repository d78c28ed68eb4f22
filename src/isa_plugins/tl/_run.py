"""The pipeline: from an AnnData and options to a stored result."""

import time
from collections.abc import Callable
from typing import TypeAlias

from anndata import AnnData

from ..core.engine.iteration import Outcome
from ..core.engine.projections import View, in_memory
from ..core.matrix import memory, sampling
from ..core.matrix.data import Data
from ..core.parallel import threads
from ..core.scoring.activities import score_all
from ..core.search.finder import Finder
from ..core.search.rounds import Found, Plan
from ..errors import warn
from ..host import log
from ..host.options import n_jobs
from ..results.write import check_writable, write
from . import _batches, _input, _output, _references
from ._options import Options
from ._progress import progress
from ._scale import looks_raw
from ._settings import Settings

#: A search, given a random seed and a function that counts its scans.
Find: TypeAlias = Callable[[Finder, Plan, int, Callable[[float], object]], Found]


def run(adata: AnnData, options: Options, find: Find, key: str, *, copy: bool) -> AnnData | None:
    """Check all options, compute, and only then write."""
    options = _references.plain(adata, options)
    _input.matrix(adata, options.layer)
    check_writable(adata, key, copy=copy)
    settings = Settings.checked(adata, options)
    log.info("finding ISA modules")
    start, in_batches = time.perf_counter(), settings.selection.batch_key is not None
    with threads(n_jobs(options.n_jobs)), progress(settings.n_permutations + 2) as bar:
        data, labels = _input.select(adata, settings.selection, settings.sample_size, null=settings.n_permutations > 0)
        sample = sampling.draw(data, settings.sample_size, settings.seed)
        warn_of_raw(data, settings)
        if not in_batches:
            _batches.warn_of_gaps(sample.data)
        settings = settings.suited_to(sample.data)
        plan = settings.plan(sample.data)
        memory.check_seeds(sample.data.shape, plan.n_seeds, *plan.grid.pairs())
        views, finder = normalized(sample, plan)
        found = find(finder, plan, settings.seed, bar.update)
        memory.check_output(adata.shape, len(found.modules))
        scored = score_all(found, sample, views, finder, plan, in_batches=in_batches)
        output = _output.assemble(adata.shape, data, sample.whole, found, scored, labels)
    tell_depth(sample.data)
    outcomes = {outcome.name: finder.outcomes[outcome.name] for outcome in Outcome}
    tell(outcomes, len(found.modules), len(scored.modules), settings.n_permutations)
    params = settings.record(adata, sample.data, plan)
    adata = adata.copy() if copy else adata
    write(adata, key, output.matrices, output.model, params=params, seeds=outcomes, **output.tables)
    log.info(
        f"    found {len(scored.modules)} modules in {time.perf_counter() - start:.0f} s, and stored them as {key!r}"
    )
    return adata if copy else None


def normalized(sample: sampling.Sample, plan: Plan) -> tuple[tuple[View, View], Finder]:
    """The two matrices of the whole data, and a finder for the sample."""
    views = plan.normalizer(sample.whole)
    return views, Finder.of(
        sample.data, in_memory(*(views if sample.is_all else plan.normalizer(sample.data))), plan.rule
    )


def tell_depth(data: Data) -> None:
    """Log what it was estimated from."""
    if data.has_depth:
        log.info(f"    depth from: {', '.join(data.depth_model.sources) or 'nothing, as it hardly varies'}")


def warn_of_raw(data: Data, settings: Settings, what: str = "The values") -> None:
    """Unless the normalizer takes counts."""
    if looks_raw(data) and not getattr(settings.normalizer.implementation, "takes_counts", False):
        warn(
            f"{what} look like raw counts, or are not logged, so modules will follow sequencing depth and a few "
            "large values. Normalize them first: sc.pp.normalize_total(adata); sc.pp.log1p(adata)."
        )


def tell(outcomes: dict[str, int], n_found: int, n_kept: int, n_permutations: int) -> None:
    """Log how the seeds ended, and say what to try if there is no module."""
    counts = ", ".join(f"{count} {name}" for name, count in outcomes.items())
    log.info(f"    seeds: {counts}")
    if n_kept < n_found:
        log.info(f"    {n_found - n_kept} modules of the sample did not hold on all, or became one with another")
    if not n_kept and not outcomes["converged"]:
        warn(f"No module was found, as no seed converged ({counts}). Try lower thresholds or a larger max_iter.")
    elif not n_kept:
        test = "n_permutations=0 to see fixed points that chance could explain" if n_permutations else "fusion='none'"
        warn(f"No module was found. Try more seeds (n_seeds), more genes (mask_var=None), or {test}.")
