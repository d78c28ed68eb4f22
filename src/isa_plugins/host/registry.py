"""Finds plugins and resolves their names."""

import inspect
import os
import threading
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from importlib import import_module, metadata
from types import SimpleNamespace
from typing import Any

import pluggy

from .. import hookspecs
from ..errors import PluginError, warn

GROUP = "isa_plugins"
BUILTIN = "builtin"
KINDS = ("normalizer", "weight", "threshold", "seeding", "fusion", "refinement", "null_model")


@dataclass
class Provider:
    """One plugin: a module or object with hooks, and what it offers or why it failed to load."""

    name: str
    package: str = ""
    version: str = ""
    #: Implementations by kind and name.
    offers: dict[tuple[str, str], Any] = field(default_factory=dict)
    #: The functions behind its hooks, which identify it however it was registered.
    hooks: frozenset[object] = frozenset()
    error: str = ""
    entry_point: metadata.EntryPoint | None = None


class Registry:
    """The providers known to this process. Entry points are loaded on first use."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._providers: list[Provider] = []
        self._disabled: list[str] = []

    def providers(self) -> list[Provider]:
        """All providers. Those that are not disabled are loaded first, if they have not been yet."""
        with self._lock:
            if not self._providers:
                builtin = Provider(BUILTIN, "isa-plugins", metadata.version("isa-plugins"))
                _load(builtin, import_module("isa_plugins.builtin"))
                self._providers = [builtin, *_installed()]
            for provider in list(self._providers):
                if provider.entry_point is not None and not self.is_disabled(provider):
                    _load_entry_point(provider)
            return list(self._providers)

    def is_disabled(self, provider: Provider) -> bool:
        """Whether `disable` or ``ISA_PLUGINS_DISABLE`` names the provider or its package."""
        names = {_plain(name) for name in (*self._disabled, *os.environ.get("ISA_PLUGINS_DISABLE", "").split(","))}
        return provider.name != BUILTIN and not (names - {""}).isdisjoint(
            map(_plain, (provider.name, provider.package))
        )

    def offers(self, kind: str) -> list[tuple[Provider, str, Any]]:
        """Every usable implementation of a kind, with its provider and name."""
        active = [provider for provider in self.providers() if not self.is_disabled(provider)]
        return [(p, name, offer) for p in active for (its_kind, name), offer in p.offers.items() if its_kind == kind]

    def find(self, kind: str, name: str) -> tuple[Provider, str, Any]:
        """Look up ``name`` or ``provider:name``."""
        offers = self.offers(kind)
        matches = [(p, own, offer) for p, own, offer in offers if name in (own, f"{p.name}:{own}")]
        if not matches:
            absent = [f"{p.name} ({p.error or 'disabled'})" for p in self.providers() if p.error or self.is_disabled(p)]
            raise ValueError(
                f"Unknown {kind} {name!r}. Choose from: {', '.join(sorted({own for _, own, _ in offers}))}."
                + (f" Plugins that are not in use: {'; '.join(absent)}." if absent else "")
            )
        if any(offer is not matches[0][2] for _, _, offer in matches):
            choices = " or ".join(f"'{p.name}:{own}' (from {p.package or 'this program'})" for p, own, _ in matches)
            raise ValueError(f"More than one plugin offers the {kind} {name!r}. Choose {choices}, or disable one.")
        return matches[0]

    def register(self, plugin: object, name: str | None) -> AbstractContextManager[object]:
        """See `isa_plugins.register`."""
        provider = Provider(name or _default_name(plugin))
        _load(provider, plugin)
        undo = ExitStack()
        with self._lock:
            known = self.providers()
            if any(p.hooks == provider.hooks and not self.is_disabled(p) and _same(p, provider) for p in known):
                return undo
            # The same name with the same offers is a notebook cell run again: the new code replaces the old.
            stale = [
                p for p in known if not p.package and p.name == provider.name and p.offers.keys() & provider.offers
            ]
            self._swap(stale, [provider])
        undo.callback(self._swap, [provider], stale)
        return undo

    def disable(self, name: str) -> AbstractContextManager[object]:
        """See `isa_plugins.disable`."""
        with self._lock:
            self._disabled.append(name)  # first, so that the plugin is never imported
            undo = ExitStack()
            undo.callback(self._disabled.remove, name)
            valid = {n for p in self.providers() if p.name != BUILTIN for n in (p.name, p.package) if n}
            if _plain(name) not in map(_plain, valid):
                undo.close()
                raise ValueError(f"No plugin {name!r} to disable. Choose from: {', '.join(sorted(valid)) or 'none'}.")
        return undo

    def _swap(self, old: list[Provider], new: list[Provider]) -> None:
        with self._lock:
            self._providers = [p for p in self._providers if not any(p is gone for gone in old)] + new


def _plain(name: str) -> str:
    return name.strip().lower().replace("_", "-")


def _same(known: Provider, new: Provider) -> bool:
    return known.offers.keys() == new.offers.keys() and (bool(known.package) or known.offers == new.offers)


def _default_name(plugin: object) -> str:
    named = plugin if hasattr(plugin, "__name__") else type(plugin)
    return str(named.__name__)


def _installed() -> list[Provider]:
    points = sorted(metadata.entry_points(group=GROUP), key=lambda point: (point.name, point.value))
    providers = [
        Provider(p.name, p.dist.name if p.dist else p.module, p.dist.version if p.dist else "", entry_point=p)
        for p in points
    ]
    names = [BUILTIN, *(provider.name for provider in providers)]
    for provider in providers:
        if names.count(provider.name) > 1:
            provider.name = provider.package
    return providers


def _load_entry_point(provider: Provider) -> None:
    point, provider.entry_point = provider.entry_point, None
    try:
        _load(provider, point.load() if point else None)
    except (Exception, SystemExit) as error:
        provider.error = f"{type(error).__name__}: {error}"
        warn(f"The plugin {provider.name!r} from {provider.package} failed to load, and is left out. {provider.error}")


def _load(provider: Provider, plugin: object) -> None:
    """Validate a plugin with pluggy and collect what its hooks offer."""
    if inspect.isclass(plugin):
        plugin = plugin()
    elif inspect.isfunction(plugin):
        plugin = SimpleNamespace(**{plugin.__name__: plugin})
    # Each plugin gets its own manager, so that a faulty one cannot affect the others.
    manager = pluggy.PluginManager(GROUP)
    manager.add_hookspecs(hookspecs)
    valid = ", ".join(f"isa_{kind}s" for kind in KINDS)
    try:
        manager.register(plugin, provider.name)
        manager.check_pending()
    except pluggy.PluginValidationError as error:
        raise PluginError(f"{error}. The hooks take no arguments, and are: {valid}.") from error
    offers: dict[tuple[str, str], Any] = {}
    hooks: set[object] = set()
    for kind in KINDS:
        caller = getattr(manager.hook, f"isa_{kind}s")
        hooks |= {getattr(impl.function, "__func__", impl.function) for impl in caller.get_hookimpls()}
        offers |= {(kind, name): offer for name, offer in _call(provider, caller).items()}
    if not hooks:
        raise PluginError(f"The plugin {provider.name!r} has no hook. Mark one of {valid} with @isa.hookimpl.")
    provider.offers, provider.hooks = offers, frozenset(hooks)


def _call(provider: Provider, caller: pluggy.HookCaller) -> dict[str, Callable[..., Any]]:
    where = f"The hook {caller.name} of the plugin {provider.name!r}"
    try:
        results = caller()
    except Exception as error:
        raise PluginError(f"{where} raised {type(error).__name__}: {error}") from error
    offers: dict[str, Callable[..., Any]] = {}
    for result in results:
        if not isinstance(result, Mapping) or not all(isinstance(k, str) and callable(v) for k, v in result.items()):
            raise PluginError(f"{where} must return a mapping from names to callables; got {result!r}.")
        offers |= result
    return offers


REGISTRY = Registry()


def register(plugin: object, name: str | None = None) -> AbstractContextManager[object]:
    """Make a plugin available without installing it, for example from a notebook.

    The plugin stays registered until Python exits. If you call this in a ``with`` statement, it is registered only
    within that block. Registering the same plugin again is harmless, and a changed version replaces the earlier one.

    Parameters
    ----------
    plugin
        A module, class or object with functions that are marked with `hookimpl`, or one such function.
    name
        The name of the provider, as used in ``"provider:name"``. By default, the name of the module, class or function.
    """
    return REGISTRY.register(plugin, name)


def disable(name: str) -> AbstractContextManager[object]:
    """Turn a plugin off, so that it is not loaded and its names cannot be chosen.

    The plugin stays off until Python exits. If you call this in a ``with`` statement, it is off only within that block.

    ``name`` is a provider or a package that `get.plugins` lists. The environment variable ``ISA_PLUGINS_DISABLE`` takes
    such names too, separated by commas.
    """
    return REGISTRY.disable(name)
