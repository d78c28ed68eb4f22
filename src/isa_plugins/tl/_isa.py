"""The main tool."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from anndata import AnnData
from numpy.typing import ArrayLike
from scanpy import logging

from .. import options, store
from ..core import memory, sampling
from ..core.context import Engine
from ..core.data import Data
from ..core.iteration import Outcome
from ..core.parallel import threads
from ..core.modules import Modules
from ..core.projections import Projections, View, in_memory
from ..core.search import Plan, search
from ..core.streaming import streamed
from ..errors import warn
from ..names import frame
from ..stages import Choice
from . import _input, _output, _settings
from ._input import Default, Mask
from ._progress import progress


def isa(
    adata: AnnData,
    *,
    var_threshold: ArrayLike | None = None,
    obs_threshold: ArrayLike | None = None,
    direction: options.Directions | None = None,
    normalizer: Choice | None = None,
    weight: Choice | None = None,
    threshold: Choice | None = None,
    seeding: Choice | Sequence[Choice] | None = None,
    fusion: Choice | None = None,
    null_model: Choice | None = None,
    n_seeds: int = 96,
    n_permutations: int = 4,
    alpha: float = 0.05,
    max_rounds: int = 8,
    tol: float = 0.02,
    max_iter: int = 100,
    polish: bool = True,
    sample_size: int = 20_000,
    layer: str | None = None,
    mask_var: Mask | Default = Default.highly_variable,
    mask_obs: Mask = None,
    key_added: str = "isa",
    rng: Any = 0,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find modules: sets of genes, each with the observations in which they act.

    Give it log-normalized or scaled counts, or log ratios. NaN is missing. Each stage takes a
    registered name, a mapping such as ``{"name": "genes", "genes": ["CD79A", "MS4A1"]}``, or a
    callable; `get.plugins` lists the names.

    Parameters
    ----------
    adata
        Observations (cells or conditions) by genes.
    var_threshold, obs_threshold
        The paper's :math:`t_G` and :math:`t_C`: a number, or a sequence to scan. By default a grid
        is scanned and each module is then moved to the thresholds that fit it.
    direction
        ``"up"``, ``"down"``, ``"both"``, or a ``(var, obs)`` pair. By default ``"up"`` for data
        that derives from sparse counts, and ``("up", "both")`` for all other.
    normalizer
        ``"genes_first"`` (default), ``"standard"`` (the paper's) or ``"none"``.
    weight
        ``"linear"`` (default), ``"binary"``, ``"sign"`` or ``"abs"`` (default for ``direction="down"``).
    threshold
        ``"zscore"`` (default, the paper's) or ``"none"``.
    seeding
        One or several of ``"spectral"``, ``"residual"``, ``"warm"`` (these three are the default),
        ``"random"`` (the paper's), ``"genes"`` and ``"obs"``.
    fusion
        ``"programs"`` (default), ``"correlation"``, ``"agglomerative"`` (the paper's) or ``"none"``.
    null_model
        ``"matched"`` (default) or ``"shuffle"``.
    n_seeds
        Seeds for each pair of thresholds in a round, shared equally among the seedings.
    n_permutations
        Null data sets for the significance test. 0 turns the test off.
    alpha
        Modules with a larger p-value are dropped.
    max_rounds
        The search stops after this many rounds, or at the first that brings nothing new.
    tol, max_iter
        A seed has converged when :math:`|g' - g| / |g' + g|` falls below ``tol``.
    polish
        Whether to iterate the reported modules on until their members no longer change.
    sample_size
        Of more observations than this, a random sample is searched and tested, and its modules are then
        refined to fixed points on all. No more rows than this are ever loaded from backed or Dask data.
    layer
        The layer to analyse instead of ``X``. ``.raw`` is never read.
    mask_var, mask_obs
        A boolean array, or the name of a boolean column. ``mask_var`` defaults to
        ``var["highly_variable"]`` where that exists; None means all genes.
    key_added
        Where to store the result. An earlier result under this key goes entirely.
    rng
        A seed, a NumPy Generator, or None for a fresh seed.
    n_jobs
        Threads to use; by default all cores. It does not change the result.
    copy
        Whether to return a changed copy and leave ``adata`` as it is.

    Returns
    -------
    None, or the copy. These fields are written:

    ``.varm[key_added]``
        Genes by modules: signed scores, 0 outside the module.
    ``.obsm[key_added]``
        Observations by modules: signed scores, 0 outside the module.
    ``.obsm[key_added + "_activity"]``
        Observations by modules: z-scores, not thresholded.
    ``.uns[key_added]``
        ``"modules"``, a row per module; ``"params"``, every setting as resolved; ``"seeds"``, how the
        seeds ended; ``"model"``, which scores other data; and ``"format_version"``.
    """
    _input.matrix(adata, layer)
    store.check_writable(adata, key_added)
    if copy and adata.isbacked:
        raise ValueError("A backed AnnData cannot be copied. Use copy=False, or adata.to_memory().")
    stages = {
        "normalizer": _settings.stage("normalizer", normalizer, "genes_first"),
        "weight": _settings.weight(weight, direction),
        "threshold": _settings.stage("threshold", threshold, "zscore"),
        "fusion": _settings.stage("fusion", fusion, "programs"),
        "null_model": _settings.stage("null_model", null_model, "matched"),
    }
    seedings, seed = _settings.seedings(seeding), _settings.seed(rng)
    t_var = None if var_threshold is None else options.thresholds("var_threshold", var_threshold)
    t_obs = None if obs_threshold is None else options.thresholds("obs_threshold", obs_threshold)
    effort: dict[str, Any] = {
        "n_seeds": options.whole_number("n_seeds", n_seeds, 1),
        "n_permutations": options.whole_number("n_permutations", n_permutations, 0),
        "alpha": options.fraction("alpha", alpha),
        "max_rounds": options.whole_number("max_rounds", max_rounds, 1),
        "polish": bool(polish),
    }
    sample_size = options.whole_number("sample_size", sample_size, 3)
    mask_var = _input.resolved_mask_var(adata, mask_var)
    start = logging.info("finding ISA modules")
    with threads(n_jobs), progress(n_permutations + 2) as bar:
        data = _input.select(adata, layer, mask_var, mask_obs, sample_size, null=n_permutations > 0)
        sample = sampling.draw(data, sample_size, seed)
        way = _settings.direction(sample) if direction is None else options.directions(direction)
        plan = Plan(
            normalizer=stages["normalizer"].normalize,
            rule=options.rule(stages["threshold"], stages["weight"], way, tol, max_iter),
            grid=_settings.grid(sample, stages["threshold"], t_var, t_obs),
            seedings=[stage.seed for stage in seedings],
            adaptive=[bool(getattr(stage.implementation, "adaptive", False)) for stage in seedings],
            fusion=stages["fusion"].fuse,
            null=stages["null_model"].randomize,
            **effort,
        )
        logging.info(
            f"    {data.shape[0]} observations by {data.shape[1]} genes, "
            f"{'count-like' if sample.count_like else 'continuous'}: direction {way}, "
            f"normalizer {stages['normalizer'].name}, t_G {plan.grid.var.tolist()}, t_C {plan.grid.obs.tolist()}"
        )
        memory.check_seeds(sample.shape, plan.n_seeds, *plan.grid.pairs())
        whole = sample.origin[0]
        views = plan.normalizer(whole)
        modules, maps, outcomes = _discover(sample, views if whole is sample else None, plan, seed, bar.update)
        memory.check_output(adata.shape, len(modules))
        if whole is not sample:
            del maps
            modules, maps = _refine(modules, sample, views, plan)
        logging.info("    seeds: " + ", ".join(f"{count} {name}" for name, count in outcomes.items()))
        if not len(modules):
            warn(_nothing_found(outcomes, n_permutations))
        params = _settings.record(
            [*stages.values(), *seedings],
            var_threshold=plan.grid.var,
            obs_threshold=plan.grid.obs,
            tuned_thresholds=np.array(plan.grid.tunable),
            direction=list(way),
            count_like=sample.count_like,
            tol=plan.rule.tol,
            max_iter=plan.rule.max_iter,
            layer=layer,
            mask_var=_stored_mask("mask_var", mask_var, adata.var),
            mask_obs=_stored_mask("mask_obs", mask_obs, adata.obs),
            sample_size=sample_size,
            rng=seed,
            **effort,
        )
        adata = adata.copy() if copy else adata
        _output.write(adata, key_added, data, whole, views[0], maps.to_obs, modules, params=params, seeds=outcomes)
    logging.info(f"    found {len(modules)} modules", time=start, deep=f"added {key_added!r} to .varm, .obsm and .uns")
    return adata if copy else None


def _discover(
    sample: Data, views: tuple[View, View] | None, plan: Plan, seed: int, advance: Callable[[float], object]
) -> tuple[Modules, Projections, dict[str, int]]:
    engine = Engine(sample, in_memory(*views or plan.normalizer(sample)), plan.rule)
    modules = search(engine, plan, seed, advance)
    return modules, engine.maps, {outcome.name: engine.outcomes[outcome.name] for outcome in Outcome}


def _refine(found: Modules, sample: Data, views: tuple[View, View], plan: Plan) -> tuple[Modules, Projections]:
    whole = sample.origin[0]
    logging.info(f"    refining {len(found)} modules from a sample of {sample.shape[0]} on all observations")
    size = 2 * (8 * whole.survey.n_nonzero if sp.issparse(whole.rows.source) else 4 * whole.shape[0] * whole.shape[1])
    maps = streamed(*views, cache=whole.rows.in_memory and len(found) > 0 and 2 * size < memory.available())
    modules = sampling.refine(
        found, sample, Engine(whole, maps, plan.rule), plan.rule.exact() if plan.polish else plan.rule
    )
    if len(modules) < len(found):
        logging.info(f"    {len(found) - len(modules)} of them did not hold, or became one with another")
    return modules, maps


def _stored_mask(name: str, mask: Mask, annotations: Any) -> Mask:
    return mask if mask is None or isinstance(mask, str) else _input.mask(name, mask, frame(annotations)).copy()


def _nothing_found(outcomes: dict[str, int], n_permutations: int) -> str:
    if not outcomes["converged"]:
        counts = ", ".join(f"{count} {name}" for name, count in outcomes.items())
        return f"No module was found, as no seed converged ({counts}). Try lower thresholds or a larger max_iter."
    test = "n_permutations=0 to see fixed points that chance could explain" if n_permutations else "fusion='none'"
    return f"No module was found. Try more seeds (n_seeds), more genes (mask_var=None), or {test}."
