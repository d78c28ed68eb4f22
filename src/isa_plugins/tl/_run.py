"""One run from the arguments to the stored result, whatever finds the modules."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging

from .. import store
from ..core import memory, sampling
from ..core.data import Data
from ..core.engine import Engine
from ..core.fit import Fit
from ..core.iteration import Outcome
from ..core.modules import Modules
from ..core.parallel import threads
from ..core.projections import Projections, View, in_memory
from ..core.recurrence import recurrence
from ..core.replication import replication
from ..core.search import Plan
from ..core.streaming import streamed
from ..core.types import Array
from ..errors import warn
from . import _batches, _input, _output
from ._progress import progress
from ._settings import Settings

#: Completes the table of the modules, given their positions among those that were found.
Describe: TypeAlias = Callable[[Array, pd.DataFrame], pd.DataFrame]
Find: TypeAlias = Callable[[Engine, Plan, int, Callable[[float], object]], tuple[Modules, Fit | None, Describe | None]]


def run(arguments: Mapping[str, Any], find: Find) -> AnnData | None:
    """Check all ``arguments`` of `tl.isa`, compute, and only then write."""
    adata, key, copy = arguments["adata"], arguments["key_added"], arguments["copy"]
    _input.matrix(adata, arguments["layer"])
    store.check_writable(adata, key, copy=copy)
    settings = Settings(arguments)
    start, n_nulls = logging.info("finding ISA modules"), settings.effort["n_permutations"]
    with threads(arguments["n_jobs"]), progress(n_nulls + 2) as bar:
        data = _input.select(adata, sample_size=settings.sample_size, null=n_nulls > 0, **settings.selection)
        sample = sampling.draw(data, settings.sample_size, settings.seed)
        batch_key = arguments["batch_key"]
        if batch_key is None:
            _batches.warn_of_gaps(sample)
        plan, whole = settings.plan(sample), sample.origin[0]
        memory.check_seeds(sample.shape, plan.n_seeds, *plan.grid.pairs())
        views = plan.normalizer(whole)
        engine = Engine(sample, in_memory(*(views if whole is sample else plan.normalizer(sample))), plan.rule)
        modules, fit, describe = find(engine, plan, settings.seed, bar.update)
        outcomes = {outcome.name: engine.outcomes[outcome.name] for outcome in Outcome}
        logging.info("    seeds: " + ", ".join(f"{count} {name}" for name, count in outcomes.items()))
        memory.check_output(adata.shape, len(modules))
        found = modules
        kept, maps = np.arange(len(modules)), engine.plain
        if fit is not None:
            scored = _output.fitted(
                modules, fit, sample, views[1], plan.rule.obs_direction, in_batches=batch_key is not None
            )
            replicates = replication(engine, modules, scored.activity[sample.origin[1]])
        else:
            replicates = replication(engine, modules)
            if whole is not sample:
                modules, kept, maps = _refine(modules, sample, views, plan)
            scored = _output.projected(modules, sample, views[0], maps.to_obs, in_batches=batch_key is not None)
        if batch_key is not None:
            labels = _batches.labelled(whole.obs, batch_key)[1]
            recurs = recurrence(engine, found[kept], scored.activity[sample.origin[1]], len(labels))
        if not len(modules):
            warn(_nothing_found(outcomes, n_nulls))
        arrays, table, model = _output.assemble(adata.shape, data, whole, scored)
    table.insert(table.columns.get_loc("p_value") + 1, "replication", replicates[kept])
    table, params = table if describe is None else describe(kept, table), settings.record(adata, sample, plan)
    more = {}
    if batch_key is not None:
        model["batches"] = store.packed_batches(_output.of_batches(labels, sample, scored, recurs))
        more["batches"] = _batches.table(
            table.index, labels, whole.batches, scored.activity, (scored.modules.obs_scores != 0).toarray(), recurs
        )
        table["n_batches"] = more["batches"]["holds"].to_numpy().reshape(len(table), len(labels)).sum(1)
    adata = adata.copy() if copy else adata
    store.write(adata, key, arrays, modules=table, model=model, params=params, seeds=outcomes, **more)
    logging.info(f"    found {len(modules)} modules", time=start, deep=f"added {key!r} to .varm, .obsm and .uns")
    return adata if copy else None


def _refine(found: Modules, sample: Data, views: tuple[View, View], plan: Plan) -> tuple[Modules, Array, Projections]:
    whole = sample.origin[0]
    logging.info(f"    refining {len(found)} modules from a sample of {sample.shape[0]} on all observations")
    maps = streamed(*views, cache=len(found) > 0 and memory.holds_normalized(whole))
    rule = plan.rule.exact() if plan.polish else plan.rule
    modules, kept = sampling.refine(found, sample, Engine(whole, maps, rule))
    if len(modules) < len(found):
        logging.info(f"    {len(found) - len(modules)} of them did not hold, or became one with another")
    return modules, kept, maps


def _nothing_found(outcomes: dict[str, int], n_permutations: int) -> str:
    if not outcomes["converged"]:
        counts = ", ".join(f"{count} {name}" for name, count in outcomes.items())
        return f"No module was found, as no seed converged ({counts}). Try lower thresholds or a larger max_iter."
    test = "n_permutations=0 to see fixed points that chance could explain" if n_permutations else "fusion='none'"
    return f"No module was found. Try more seeds (n_seeds), more genes (mask_var=None), or {test}."
