"""Checks that a plugin follows the rules of its hook. Call them from your plugin's tests.

Each check takes the plugin in any form that `tl.isa` accepts: a registered name, a mapping with ``"name"`` and options,
or a callable. If a rule is broken, it raises an AssertionError that says what to change. Every check tests that:

- the result has the right shape, and is finite;
- the arguments are left unchanged;
- the same input gives the same result;
- the plugin can be pickled.

By default the checks use a few hundred simulated cells, with ``obs["batch"]``, ``obs["cluster"]`` and
``obsm["spatial"]``. If your plugin reads other annotations, pass an ``adata`` that has them.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from . import datasets
from .core.compute.linalg import centred_unit_columns
from .core.compute.vectors import Vectors
from .core.fit.transform.model import readout_of
from .core.isa.modules import Modules
from .core.matrix.data import Data
from .core.matrix.scaling import for_rows, normalize
from .core.matrix.usable import usable
from .core.operators.projections import View, in_memory
from .core.search.context import Context
from .core.search.finder import Finder
from .core.search.grid import Grid
from .core.types import Array
from .errors import IsaWarning, PluginError
from .host import options
from .host.needs import needed
from .host.stages import Choice, Stage, resolve

__all__ = [
    "check_fusion",
    "check_normalizer",
    "check_null_model",
    "check_refinement",
    "check_seeding",
    "check_threshold",
    "check_weight",
]

_GRID = Grid(np.array([1.5, 2.5]), np.array([1.0]))


def check_weight(weight: Choice) -> None:
    """Check a weight function, including that an element's weight does not depend on the other elements."""
    scores = np.append(np.random.default_rng(0).normal(size=200) * np.geomspace(1e-4, 1e3, 200), 0).astype(np.float32)
    with _checking("weight", weight) as stage:
        whole = _repeatable(stage, lambda stage, x: stage.weigh(x), scores.copy)
        parts = np.concatenate([stage.weigh(part.copy()) for part in np.split(scores, [1, 70])])
        _expect(
            stage,
            _close(whole, parts),
            "gives weights that depend on the other elements, which belong to other seeds. Use each on its own",
        )


def check_threshold(threshold: Choice) -> None:
    """Check a threshold function in all directions, including that a row's result does not depend on other rows."""
    with _checking("threshold", threshold) as stage:
        levels = np.concatenate(getattr(stage.implementation, "default_thresholds", None) or [[0.5, 2.0]])
        rng = np.random.default_rng(0)
        scores = (rng.normal(size=(6, 300)) * np.arange(1, 7)[:, None] + rng.normal(size=(6, 1))).astype(np.float32)
        scores[-1] = 0  # a seed that has died
        t = np.resize(levels.astype(float), (6, 1))
        for way in ("up", "down", "both"):
            inputs = scores, t, way
            whole = _repeatable(stage, lambda stage, x: stage.threshold(*x), lambda x=inputs: _copied(x))  # type: ignore[misc]
            rows = [stage.threshold(scores[[i]], t[[i]], way)[0] for i in range(len(t))]
            _expect(
                stage,
                _close(whole, rows),
                "mixes rows, which are different seeds. Compute statistics with axis=1, and use each row's own t",
            )


def check_normalizer(normalizer: Choice, adata: AnnData | None = None) -> None:
    """Check a normalizer, including that sparse and dense data give the same result.

    Given the normalizer's stored state, a row's result must not depend on the other rows.
    """

    def matrices(stage: Stage, data: Data) -> list[Array]:
        views = stage.normalize(data)
        for view in views:
            _check_pickles(stage, view.scaling)
            whole, first = _normalized(view, slice(None)), _normalized(view, slice(0, 7))
            _expect(
                stage, _close(whole[:7], first), "has a transform that mixes rows. Put gene statistics in var_center"
            )
            again = data.with_state({**view.scaling.state, **view.scaling.var_state})
            _expect(
                stage,
                view.data is not data or not stage.refits(again, view, views.index(view)),
                "fits its transform or factors anew on each data set, so in tl.score a cell's score would depend on "
                "the other cells. Return the estimates as state or var_state, and use data.state if it has them",
            )
        return [_normalized(view, slice(None)) for view in views]

    with _checking("normalizer", normalizer) as stage:
        _same_for_both_forms(stage, matrices, adata, lambda data: data)


def check_seeding(seeding: Choice, adata: AnnData | None = None) -> None:
    """Check a seeding, including that some seed has a gene, and that sparse and dense data give the same seeds."""

    def seeds(stage: Stage, data: Data) -> Array:
        finder = _finder(data)
        context = Context(finder, _GRID)
        if getattr(stage.implementation, "adaptive", False):
            stage.seed(context, 4, np.random.default_rng(0))  # the first round has no modules
            found = _candidates(finder)[:2]
            context = Context(finder, _GRID, found=found, new=found)
        return _dense(stage.seed(context, 4, np.random.default_rng(0)))

    with _checking("seeding", seeding) as stage:
        found = _same_for_both_forms(stage, seeds, adata, lambda data: data, alike=_alike_columns)
        _expect(stage, found.any(), "returned no seed with a gene in it. Return genes by seeds, non-zero for members")


def check_fusion(fusion: Choice, adata: AnnData | None = None) -> None:
    """Check a fusion, including that it returns fixed points, and the same ones for sparse and dense data."""

    def prepare(data: Data) -> tuple[Modules, Data]:
        return _candidates(_finder(data)), data

    def fused(stage: Stage, inputs: tuple[Modules, Data]) -> Array:
        context = Context(_finder(inputs[1]), _GRID)
        modules = stage.fuse(inputs[0], context)
        _expect_fixed_points(stage, modules, context)
        return _dense(modules.var_scores)

    with _checking("fusion", fusion) as stage:
        _same_for_both_forms(stage, fused, adata, prepare, alike=_alike_columns)


def check_refinement(refinement: Choice, adata: AnnData | None = None) -> None:
    """Check a refinement, including that sparse and dense data give the same modules.

    Each module's genes must match its activity or its profile. If there is neither, the modules must be fixed points.
    """

    def prepare(data: Data) -> tuple[Modules, Data]:
        finder = _finder(data)
        found = _candidates(finder)
        real = found[found.strength >= min(1, found.strength.max(initial=0))]
        return resolve("fusion", "builtin:programs").fuse(real, Context(finder, _GRID)), data

    def refined(stage: Stage, inputs: tuple[Modules, Data]) -> Array:
        context = Context(_finder(inputs[1]), _GRID)
        modules, fit = stage.refine(inputs[0], context)
        genes = _dense(modules.var_scores)
        if fit is None:
            _expect_fixed_points(stage, modules, context)
        elif isinstance(fit, np.ndarray):
            activity = centred_unit_columns(fit[:, : len(modules)])
            of_genes = centred_unit_columns(context.z_scores @ genes)
            _expect(
                stage,
                np.array_equal((of_genes.T @ activity).argmax(1), np.arange(len(modules))),
                "returned a module whose genes do not follow its activity. Return what context.from_activities does",
            )
        else:
            of_profiles, of_regions = np.split(readout_of(fit, len(modules)), [len(fit.penalty)])
            activity = context.activities(fit) @ of_profiles
            is_scored = (activity.std(0) > 0) | of_regions.any(0)
            likeness = genes.T @ fit.profiles[:, : len(modules)]
            holds_genes = fit.readout is not None or np.array_equal(likeness.argmax(1), np.arange(len(modules)))
            _expect(
                stage,
                holds_genes and is_scored.all(),
                "returned a module that its fit does not describe. Give each a profile that holds its genes, in order",
            )
        return genes

    with _checking("refinement", refinement) as stage:
        _same_for_both_forms(stage, refined, adata, prepare, alike=_alike_columns)


def check_null_model(null_model: Choice, adata: AnnData | None = None) -> None:
    """Check a null model, including that sparse data stays sparse, and that another ``rng`` gives other data."""
    with _checking("null_model", null_model) as stage:
        for form in (_dense, sp.csr_array):
            null = _repeatable(
                stage,
                lambda stage, data: stage.randomize(data, np.random.default_rng(0)),
                lambda form=form: _data(adata, form, stage),  # type: ignore[misc]
            )
            other = stage.randomize(_data(adata, form, stage), np.random.default_rng(1))
            _expect(stage, not _close(null, other), "gives the same data for every rng. Draw from the rng it is given")
        _expect(stage, sp.issparse(null), "turns sparse data dense. Return a sparse matrix for sparse data")


@contextmanager
def _checking(kind: str, choice: Choice) -> Iterator[Stage]:
    try:
        with warnings.catch_warnings(action="ignore", category=IsaWarning):
            yield resolve(kind, choice)
    except PluginError as error:
        raise AssertionError(str(error)) from error


def _expect(stage: Stage, holds: object, otherwise: str) -> None:
    if not holds:
        raise AssertionError(f"{stage} {otherwise}.")


def _expect_fixed_points(stage: Stage, modules: Modules, context: Context) -> None:
    ends, origin = context.iterate(modules.var_scores, modules.var_threshold, modules.obs_threshold)
    _expect(
        stage,
        len(origin) == len(modules) and _alike_columns(_dense(modules.var_scores), _dense(ends.var_scores)),
        "returned modules that are not fixed points. Pass changed gene scores through context.iterate",
    )


def _repeatable(stage: Stage, call: Callable[[Stage, Any], Any], make: Callable[[], Any]) -> Any:
    inputs = make()
    first = call(stage, inputs)
    _expect(stage, _unchanged(inputs, make()), "changed its input. Work on a copy, and avoid operators such as -=")
    _expect(
        stage,
        _close(first, call(stage, make())),
        "gave two results for one input. Keep no state, and draw random numbers only from the rng it is given",
    )
    copy = replace(stage, implementation=_check_pickles(stage, stage.implementation))
    _expect(stage, _close(first, call(copy, make())), "gives another result once pickled. Keep its settings in fields")
    return first


def _same_for_both_forms(
    stage: Stage,
    call: Callable[[Stage, Any], Any],
    adata: AnnData | None,
    prepare: Callable[[Data], Any],
    alike: Callable[[Any, Any], bool] | None = None,
) -> Any:
    dense = _repeatable(stage, call, lambda: prepare(_data(adata, _dense, stage)))
    sparse = _repeatable(stage, call, lambda: prepare(_data(adata, sp.csr_array, stage)))
    _expect(stage, (alike or _close)(dense, sparse), "treats sparse and dense data differently. Count unstored zeros")
    return dense


def _check_pickles(stage: Stage, thing: Any) -> Any:
    try:
        return cloudpickle.loads(cloudpickle.dumps(thing))
    except Exception as error:
        raise AssertionError(
            f"{stage} cannot be pickled for Dask ({error}). Keep no lock, open file or generator in it."
        ) from error


def _data(adata: AnnData | None, form: Callable[[Any], Any], stage: Stage) -> Data:
    if adata is None:
        adata = datasets.cells(n_obs=240, n_vars=300, n_types=0, programs=(0.3, 0.2), module_size=(20, 25), depth=600)
        adata.obs["batch"] = np.resize(["a", "b", "c"], adata.n_obs)
        adata.obs["cluster"] = (adata.obsm["truth"] @ [1, 2]).astype(str)
        adata.obsm["spatial"] = 2 * adata.obsm["truth"] + np.random.default_rng(0).random((adata.n_obs, 2))
    data = usable(
        Data(adata.X, adata.obs.copy(), adata.var.copy(), adata.uns, needed=needed(adata, [stage])), at_least=3
    )
    return data.with_values(form(data.X.copy()))


def _finder(data: Data) -> Finder:
    threshold, weight = resolve("threshold", "builtin:zscore"), resolve("weight", "builtin:linear")
    maps = in_memory(*resolve("normalizer", "builtin:genes_first").normalize(data))
    return Finder.of(data, maps, options.rule(threshold, weight, "up", 1e-4, 200))


def _candidates(finder: Finder) -> Modules:
    seeds = np.random.default_rng(0).random((finder.data.shape[1], 30)) < 0.05
    return finder.scan(Vectors.from_columns(seeds), _GRID, lambda share: None)


def _normalized(view: View, span: slice) -> Array:
    return normalize(view.data.X[span], for_rows(view.scaling, span)).to_dense()


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def _copied(values: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(value.copy() if isinstance(value, np.ndarray) else value for value in values)


def _close(first: Any, second: Any) -> bool:
    a, b = (_dense(x).astype(float) for x in (first, second))
    return a.shape == b.shape and np.allclose(a, b, 1e-3, 1e-4 * np.median(np.abs(np.nan_to_num(a))) + 1e-6, True)


def _alike_columns(first: Array, second: Array) -> bool:
    """Whether the columns point the same way. Sparse and dense data round differently, which can tip a threshold."""
    if first.shape != second.shape:
        return False
    a, b = (x[:, x.any(0)] / np.linalg.norm(x[:, x.any(0)], axis=0) for x in (1.0 * first, 1.0 * second))
    return bool(((a.T @ b).max(1, initial=0) > 0.95).all())


def _unchanged(used: Any, fresh: Any) -> bool:
    if isinstance(used, Data):
        return _unchanged(used.X, fresh.X) and used.obs.equals(fresh.obs) and used.var.equals(fresh.var)
    if isinstance(used, Modules):
        return _unchanged(tuple(vars(used).values()), tuple(vars(fresh).values()))
    if isinstance(used, tuple):
        return all(map(_unchanged, used, fresh))
    return isinstance(used, str | None) or np.array_equal(_dense(used), _dense(fresh), equal_nan=True)
