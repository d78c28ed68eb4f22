"""The pipeline for co-modules: from a MuData and each side's options to a stored result."""

import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ..core.engine.iteration import Outcome
from ..core.matrix import memory, pairing
from ..core.matrix.data import Data
from ..core.parallel import threads
from ..core.scoring.pairs import score_pair
from ..core.search.finder import Grid
from ..core.search.pairs import PairFinder
from ..core.search.rounds import Plan, search
from ..core.types import Array, Direction
from ..host import log
from ..host.options import n_jobs
from ..results.write import check_writable, detached, write_pair
from . import _batches, _input, _output, _pair_input, _pair_output
from ._options import Options
from ._progress import progress
from ._run import normalized, tell, tell_depth, warn_of_raw
from ._settings import Settings

#: A side's default thresholds, for each power of ten in its number of features. The refinement sets the sizes, so
#: three will do: from nearly half of ten features down to one, and from a twentieth of 50,000 down to a handful.
_VAR_THRESHOLDS = np.array([0.35, 0.75, 1.5])


def run(
    mdata: Any,
    sides: dict[str, Any],
    options: Sequence[Options],
    obs_direction: Direction | None,
    key: str,
    *,
    copy: bool,
) -> Any:
    """Check all options, compute, and only then write. The first ``options`` hold those that the sides share."""
    shared, settings = options[0], _checked(mdata, sides, options, key, copy=copy)
    log.info(f"finding co-modules of {' and '.join(map(repr, sides))}")
    start, names = time.perf_counter(), _pair_input.shared_names(mdata, sides, shared.mask_obs)
    _pair_input.tell_left_out(sides)
    with threads(n_jobs(shared.n_jobs)), progress(settings[0].n_permutations + 2) as bar:
        parts, labels = _pair_input.select(mdata, sides, names, settings, shared.batch_key)
        paired = pairing.draw(parts[0], parts[1], settings[0].sample_size, settings[0].seed)
        for mod, data, own in zip(sides, parts, settings, strict=True):
            warn_of_raw(data, own, f"The values of {mod!r}")
        if labels is None:
            for sample in paired.samples:
                _batches.warn_of_gaps(sample.data)
        plans = _plans(settings, [sample.data for sample in paired.samples], obs_direction)
        views, finders = zip(*map(normalized, paired.samples, plans), strict=True)
        finder, plan = PairFinder.of(finders, [plan.normalizer for plan in plans]), _together(*plans)
        memory.check_seeds(finder.data.shape, plan.n_seeds, *(t.min(1) for t in plan.grid.pairs()))
        found = search(finder, plan, settings[0].seed, bar.update)
        memory.check_output((3 * mdata.n_obs, sum(adata.n_vars for adata in sides.values())), len(found.modules))
        scored = score_pair(found.modules, paired, views, finder, in_batches=labels is not None)
        outputs = [
            _output.assemble(adata.shape, part, sample.whole, found, own, labels)
            for adata, part, sample, own in zip(sides.values(), parts, paired.samples, scored.sides, strict=True)
        ]
    for sample in paired.samples:
        tell_depth(sample.data)
    outcomes = {outcome.name: finder.outcomes[outcome.name] for outcome in Outcome}
    tell(outcomes, len(found.modules), len(found.modules), plan.n_permutations)
    in_batches = {} if labels is None else {"batch_key": shared.batch_key}
    stored = {
        mod: _pair_output.of_side(outputs[i], settings[i].record(adata, finders[i].data, plans[i]) | in_batches)
        for i, (mod, adata) in enumerate(sides.items())
    }
    mdata = mdata.copy() if copy else detached(mdata)
    both, entries = _pair_output.of_both(
        mdata.obs_names, parts[0], scored, labels, {m: s[1] for m, s in stored.items()}
    )
    if (mask := shared.mask_obs) is not None:
        entries["params"]["mask_obs"] = mask if isinstance(mask, str) else mdata.obs_names.isin(names)
    write_pair(mdata, key, stored, both, entries | {"seeds": outcomes})
    log.info(
        f"    found {len(found.modules)} co-modules in {time.perf_counter() - start:.0f} s, and stored them as {key!r}"
    )
    return mdata if copy else None


def _checked(mdata: Any, sides: dict[str, Any], options: Sequence[Options], key: str, *, copy: bool) -> list[Settings]:
    check_writable(mdata, key, copy=copy)
    if key in mdata.mod:
        raise ValueError(f"key_added={key!r} is the name of a modality, whose place in .obsm is taken. Choose another.")
    settings = []
    for (mod, adata), own in zip(sides.items(), options, strict=True):
        with _pair_input.naming(mod):
            _input.matrix(adata, own.layer)
            check_writable(adata, key)
        settings.append(Settings.checked(adata, replace(own, mask_obs=None, batch_key=None)))
    # Who sets a threshold on either side asks for fixed points.
    refinement = next((own.refinement for own in settings if own.refinement.name == "none"), settings[0].refinement)
    return [replace(own, refinement=refinement, seed=settings[0].seed) for own in settings]


def _plans(settings: Sequence[Settings], samples: Sequence[Data], obs_direction: Direction | None) -> list[Plan]:
    """A plan for each side. A count can only stand out upwards, and then the other side must follow."""
    way = obs_direction or ("up" if any(data.count_like for data in samples) else "both")
    plans = []
    for own, data in zip(settings, samples, strict=True):
        scaled = (_VAR_THRESHOLDS * np.log10(data.shape[1])).round(2)
        plans.append(replace(own, direction=((own.direction or ("up",))[0], way)).plan(data, scaled))
    return plans


def _together(first: Plan, second: Plan) -> Plan:
    """The first side's plan, with the thresholds of both. Those that the user gave meet all of the other side's."""
    a, b = first.grid, second.grid
    var = _matched(a.var, b.var) if a.tunable[0] and b.tunable[0] else np.array(list(product(a.var, b.var)))
    return replace(first, grid=Grid(var, _matched(a.obs, b.obs)))


def _matched(first: Array, second: Array) -> Array:
    """Two ascending lists as two columns, low with low and high with high."""
    steps = np.linspace(0, 1, max(len(first), len(second)))
    return np.column_stack([own[(steps * (len(own) - 1)).round().astype(int)] for own in (first, second)])
