"""A chosen plugin with its options, wrapped so that the core can trust what it returns."""

import dataclasses
import inspect
import json
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..core.fit.model import Fit
from ..core.isa.modules import Modules
from ..core.matrix.blocks import canonical
from ..core.matrix.data import Data, transformed
from ..core.matrix.scaling import Scaling, checked, for_rows
from ..core.operators.projections import View
from ..core.search.context import Context
from ..core.types import Array, Direction, Matrix
from ..errors import PluginError, warn
from .registry import BUILTIN, REGISTRY
from .typecheck import check_options

#: A registered name, a mapping of ``"name"`` and options, or a callable.
Choice: TypeAlias = str | Mapping[str, Any] | Callable[..., Any]
#: So many rows show whether a normalizer is fitted to the data that it is given.
_PROBED = 40


@dataclass(frozen=True)
class Stage:
    """One implementation of one kind. Its methods call it and check the result."""

    kind: str
    name: str
    implementation: Callable[..., Any]
    provider: str = ""
    package: str = ""
    version: str = ""
    #: The options as JSON.
    options: str = "{}"

    def __str__(self) -> str:
        return f"The {self.kind} {self.name!r}" + (f" from {self.package}" if self.package else "")

    def normalize(self, data: Data) -> tuple[View, View]:
        """Call a normalizer."""
        with self._blamed():
            pair = self.implementation(data)
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise ValueError(f"it must return a pair (E_G, E_C); got {type(pair).__name__}")
            return self._view(pair[0], data), self._view(pair[1], data)

    def refits(self, data: Data, view: View, side: int) -> bool:
        """Whether a normalizer, which gave ``view`` on this ``side`` of its pair, treats a row by its company."""
        if view.scaling.transform is None and view.scaling.obs_factor is None:
            return False
        rows = np.unique(np.linspace(0, data.shape[0] - 1, _PROBED).astype(int))
        probe = data.select(rows).loaded()
        # The first row stays, among others that are larger and in another order.
        X = probe.X[np.r_[0, len(rows) - 1 : 0 : -1, 0]] * np.r_[1, np.full(len(rows), 3)].astype(np.float32)[:, None]
        other = self.normalize(
            Data(canonical(X), data.obs.iloc[np.append(rows, rows[-1])], data.var, data.uns, state=data.state)
        )
        first, second = (
            transformed(probe.X[:1], scaling.transform, for_rows(scaling, slice(0, 1)).obs_factor)
            for scaling in (view.scaling, other[side].scaling)
        )
        a, b = (x if isinstance(x, np.ndarray) else x.toarray() for x in (first, second))
        return not np.allclose(a, b, 1e-4, 1e-7, equal_nan=True)

    def weigh(self, scores: Array) -> Array:
        """Call a weight."""
        with self._blamed():
            result = self.implementation(scores)
            weights = np.require(result, np.float32, ["C", "W"])
            _check_shape(weights, scores.shape)
            if self.provider != BUILTIN:  # it would let go of the GIL twice in each half-step
                _check_finite(weights)
            return weights if result is scores or weights is not result else weights.copy()

    def threshold(self, scores: Array, t: Array, direction: Direction) -> Array:
        """Call a threshold."""
        with self._blamed():
            keep = np.require(self.implementation(scores, t, direction), requirements=["C", "W"])
            _check_shape(keep, scores.shape)
            if keep.dtype != bool:
                raise ValueError(f"it returned dtype {keep.dtype}; return a boolean mask, such as `z > t`")
            return keep

    def seed(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Matrix:
        """Call a seeding."""
        with self._blamed():
            seeds = _matrix(self.implementation(context, n_seeds, rng))
            if seeds.ndim != 2 or seeds.shape[0] != context.data.shape[1]:
                raise ValueError(f"it returned shape {seeds.shape}; return {context.data.shape[1]} genes by seeds")
            _check_finite(seeds)
            return seeds

    def fuse(self, candidates: Modules, context: Context) -> Modules:
        """Call a fusion."""
        with self._blamed():
            return _checked_modules(self.implementation(candidates, context), context)

    def refine(self, modules: Modules, context: Context) -> tuple[Modules, Fit | None]:
        """Call a refinement."""
        with self._blamed():
            pair = self.implementation(modules, context)
            if not isinstance(pair, tuple) or len(pair) != 2 or not isinstance(pair[1], Fit | None):
                raise ValueError(f"it returned {type(pair).__name__}; return a pair (Modules, Fit or None)")
            modules, fit = _checked_modules(pair[0], context), pair[1]
            if fit is not None and len(context.sides) > 1:
                raise ValueError("it fits one matrix, and co-modules have two")
            return modules, None if fit is None else _checked_fit(fit, context.data.shape[1], len(modules))

    def explores(self, context: Context) -> bool:
        """Ask a refinement whether it will search on by itself."""
        with self._blamed():
            return hasattr(self.implementation, "explores") and bool(self.implementation.explores(context))

    def neighbours(self, data: Data) -> tuple[sp.csr_array, Array] | None:
        """Ask a refinement for its graph and sections, if it works in space."""
        if not hasattr(self.implementation, "neighbours"):
            return None
        with self._blamed():
            graph, sections = self.implementation.neighbours(data)
            _check_shape(graph, (data.shape[0], data.shape[0]))
            _check_shape(sections, data.shape[:1])
            return sp.csr_array(graph), np.asarray(sections, int)

    def randomize(self, data: Data, rng: np.random.Generator) -> Matrix:
        """Call a null model."""
        with self._blamed():
            X = self._full_matrix(self.implementation(data, rng), data, "a sparse matrix")
            values = X.data if sp.issparse(X) else X
            if np.isinf(values).any() or (np.isnan(values).any() and data.moments().n.min() == data.shape[0]):
                raise ValueError("it returned NaN or infinity for finite data; return finite values")
            return X

    def _view(self, result: object, data: Data) -> View:
        if not isinstance(result, Scaling):
            X = self._full_matrix(result, data, "a Scaling")
            _check_finite(X)
            return View(data.with_values(X), checked(Scaling(), data.shape))
        if result.transform is not None:
            result = replace(result, transform=partial(self._transform, result.transform))
        return View(data, checked(result, data.shape))

    def _transform(self, function: Callable[[Matrix], Matrix], block: Matrix) -> Matrix:
        with self._blamed():
            return transformed(block, function)

    def _full_matrix(self, result: object, data: Data, better: str) -> Matrix:
        X = _matrix(result)
        _check_shape(X, data.shape)
        if sp.issparse(data.X) and not sp.issparse(X):
            warn(
                f"{self} turns sparse data into a dense matrix of {X.nbytes / 2**20:.0f} MiB, which is slower. "
                f"It would stay sparse if the plugin returned {better}."
            )
        return canonical(X)

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except (PluginError, CancelledError, MemoryError, Warning):
            raise
        except Exception as error:
            kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
            raise PluginError(f"{self} failed: {kind}{error}") from error


def _checked_modules(modules: object, context: Context) -> Modules:
    if not isinstance(modules, Modules):
        raise ValueError(f"it returned {type(modules).__name__}; return Modules, such as `candidates[keep]`")
    for scores, length in zip((modules.obs_scores, modules.var_scores), context.data.shape, strict=True):
        _check_shape(scores, (length, len(modules)))
        _check_finite(scores)
    if modules.var_z is not None:
        _check_shape(modules.var_z, modules.var_scores.shape)
        _check_finite(modules.var_z)
    return modules


def _checked_fit(fit: Fit, n_vars: int, n_modules: int) -> Fit:
    n_modules = max(n_modules, np.shape(fit.profiles)[-1])
    shapes = {"profiles": (n_vars, n_modules), "var_weight": (n_vars,), "baseline": (n_vars,), "penalty": (n_modules,)}
    arrays: dict[str, Any] = {name: np.asarray(getattr(fit, name), float) for name in shapes}
    for name, array in arrays.items():
        if array.shape != shapes[name] or not np.isfinite(array).all():
            raise ValueError(f"its fit's {name} must be finite, of shape {shapes[name]}; got shape {array.shape}")
    if not 0 <= fit.ridge < np.inf or (arrays["penalty"].any() and not fit.nonnegative):
        raise ValueError("its fit needs a ridge from 0 up, and no penalty unless it is nonnegative")
    return replace(fit, **arrays)


def _matrix(result: Any) -> Matrix:
    matrix = result if sp.issparse(result) else np.asarray(result)
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"it returned {type(result).__name__} of dtype {matrix.dtype}; return a numeric matrix")
    return matrix


def _check_shape(result: Matrix, expected: tuple[int, ...]) -> None:
    if result.shape != expected:
        raise ValueError(f"it returned shape {result.shape}; return shape {expected}")


def _check_finite(result: Matrix) -> None:
    if not np.isfinite(result if isinstance(result, np.ndarray) else result.tocsr().data).all():
        raise ValueError("it returned NaN or infinity; return finite values, and 0 for what should not count")


def resolve(kind: str, choice: Choice) -> Stage:
    """Turn what the user passed into a stage."""
    if isinstance(choice, str):
        choice = {"name": choice}
    if isinstance(choice, Mapping):
        options = dict(choice)
        if not isinstance(options.get("name"), str):
            raise ValueError(f"A {kind} with options needs a name, as in {{'name': ..., 'option': ...}}; got {choice}.")
        provider, name, offer = REGISTRY.find(kind, options.pop("name"))
        implementation = _configured(f"The {kind} {name!r}", offer, options)
    elif callable(choice):
        implementation, options = _configured(f"The {kind} {choice!r}", choice, {}), {}
        known = [entry for entry in REGISTRY.offers(kind) if entry[2] is choice or entry[2] is type(choice)]
        if not known:
            name = getattr(choice, "__name__", type(choice).__name__)
            return Stage(kind, name, implementation, options=_recorded(implementation, options))
        provider, name, _ = known[0]
    else:
        raise TypeError(f"{kind} must be a name, a mapping of 'name' and options, or a callable; got {choice!r}.")
    recorded = _recorded(implementation, options)
    return Stage(kind, name, implementation, provider.name, provider.package, provider.version, recorded)


def _configured(label: str, offer: Any, options: dict[str, Any]) -> Callable[..., Any]:
    if not isinstance(offer, type):
        if options:
            raise ValueError(f"{label} takes no options; got {', '.join(options)}.")
        return offer
    try:
        inspect.signature(offer).bind(**options)
    except TypeError as error:
        valid = ", ".join(inspect.signature(offer).parameters) or "none"
        raise ValueError(f"{label}: {error}. Its options are: {valid}.") from None
    check_options(label, offer, options)
    try:
        return offer(**options)
    except Exception as error:
        raise PluginError(f"{label} refused its options: {error}") from error


def _recorded(implementation: Any, options: dict[str, Any]) -> str:
    if dataclasses.is_dataclass(implementation):
        options = {f.name: getattr(implementation, f.name) for f in dataclasses.fields(implementation) if f.init}
    return json.dumps(options, default=_plain)


def _plain(value: Any) -> object:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, set | frozenset):
        return sorted(value)
    if isinstance(value, range):
        return list(value)
    return value.tolist() if hasattr(value, "tolist") else repr(value)
