"""Wraps a chosen plugin with its options, so that every call is checked and every error names the plugin."""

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

from ..core.blocks.summaries import canonical
from ..core.blocks.transformed import transformed
from ..core.fit.transform.model import Fit
from ..core.isa.modules import Modules
from ..core.matrix.data import Data
from ..core.matrix.scaling import Scaling, checked, for_rows
from ..core.operators.projections import View
from ..core.search.context import Context
from ..core.types import Array, Direction, Matrix
from ..errors import PluginError, warn
from . import returned
from .registry import BUILTIN, REGISTRY
from .typecheck import check_options

#: A registered name, a mapping of ``"name"`` and options, or a callable.
Choice: TypeAlias = str | Mapping[str, Any] | Callable[..., Any]
#: The number of rows that are used to test whether a normalizer estimates its parameters from its input.
_PROBED = 40


@dataclass(frozen=True)
class Stage:
    """The plugin that was chosen for one step of the method. Each method calls it, and checks the result."""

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

    def is_builtin(self, *names: str) -> bool:
        """Whether it is the package's own implementation of one of these names."""
        return self.provider == BUILTIN and self.name in names

    @property
    def has_default_options(self) -> bool:
        """Whether a registered implementation has the options that it gets when only its name is given."""
        return self.options == resolve(self.kind, f"{self.provider}:{self.name}").options

    def normalize(self, data: Data) -> tuple[View, View]:
        """Call a normalizer."""
        with self._blamed():
            pair = self.implementation(data)
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise ValueError(f"it must return a pair (E_G, E_C); got {type(pair).__name__}")
            return self._view(pair[0], data), self._view(pair[1], data)

    def refits(self, data: Data, view: View, side: int) -> bool:
        """Whether a normalizer's transform or factor for one row depends on the other rows.

        ``view`` is what the normalizer returned for ``data``, and ``side`` is its position in the pair (E_G, E_C).
        """
        if view.scaling.transform is None and view.scaling.obs_factor is None:
            return False
        rows = np.unique(np.linspace(0, data.shape[0] - 1, _PROBED).astype(int))
        probe = data.select(rows).loaded()
        # The first row stays, among others that are larger and in another order.
        X = probe.X[np.r_[0, len(rows) - 1 : 0 : -1, 0]] * np.r_[1, np.full(len(rows), 3)].astype(np.float32)[:, None]
        other = self.normalize(probe.reordered(np.append(np.arange(len(rows)), -1)).with_values(canonical(X)))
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
            returned.check_shape(weights, scores.shape)
            if self.provider != BUILTIN:  # skipped for speed: the check releases the GIL twice in each half-step
                returned.check_finite(weights)
            return weights if result is scores or weights is not result else weights.copy()

    def threshold(self, scores: Array, t: Array, direction: Direction) -> Array:
        """Call a threshold."""
        with self._blamed():
            return returned.shares(self.implementation(scores, t, direction), scores.shape)

    def seed(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Matrix:
        """Call a seeding."""
        with self._blamed():
            seeds = returned.matrix(self.implementation(context, n_seeds, rng))
            if seeds.ndim != 2 or seeds.shape[0] != context.data.shape[1]:
                raise ValueError(f"it returned shape {seeds.shape}; return {context.data.shape[1]} genes by seeds")
            returned.check_finite(seeds)
            return seeds

    def fuse(self, candidates: Modules, context: Context) -> Modules:
        """Call a fusion."""
        with self._blamed():
            return returned.modules(self.implementation(candidates, context), context)

    def refine(self, modules: Modules, context: Context) -> tuple[Modules, Fit | Array | None]:
        """Call a refinement."""
        with self._blamed():
            return returned.refined(self.implementation(modules, context), context)

    def explores(self, context: Context) -> bool:
        """Ask a refinement whether it will search for further modules by itself."""
        with self._blamed():
            return hasattr(self.implementation, "explores") and bool(self.implementation.explores(context))

    def neighbours(self, data: Data) -> tuple[sp.csr_array, Array] | None:
        """Ask a spatial refinement for its neighbour graph and tissue sections. Other refinements give None."""
        if not hasattr(self.implementation, "neighbours"):
            return None
        with self._blamed():
            graph, sections = self.implementation.neighbours(data)
            returned.check_shape(graph, (data.shape[0], data.shape[0]))
            returned.check_shape(sections, data.shape[:1])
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
            returned.check_finite(X)
            return View(data.normalized_to(X), checked(Scaling(), data.shape))
        if result.transform is not None:
            result = replace(result, transform=partial(self._transform, result.transform))
        return View(data, checked(result, data.shape))

    def _transform(self, function: Callable[[Matrix], Matrix], block: Matrix) -> Matrix:
        with self._blamed():
            return transformed(block, function)

    def _full_matrix(self, result: object, data: Data, better: str) -> Matrix:
        X = returned.matrix(result)
        returned.check_shape(X, data.shape)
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
