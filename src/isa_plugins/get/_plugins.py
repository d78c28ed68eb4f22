"""The listing of plugins."""

import inspect
from functools import partial
from typing import Any

import pandas as pd

from ..host.registry import KINDS, REGISTRY

_COLUMNS = ["kind", "name", "provider", "package", "version", "description", "status", "error"]


def plugins() -> pd.DataFrame:
    """Return a table of the available plugins, including the built-in ones.

    Use this to look up the names that `tl.isa` accepts for a step, such as ``normalizer`` or ``seeding``, or to learn
    why an installed plugin is not available.

    Returns
    -------
    A table with a row for each implementation that can be used, and for each plugin that is disabled or failed to load.

    ``kind``, ``name``, ``description``
        The step that it implements, the name by which to choose it, and what it does.
    ``provider``, ``package``, ``version``
        The plugin that offers it, and that plugin's Python package. `disable` takes the provider's name. If two plugins
        offer the same name, choose one with ``"provider:name"``.
    ``status``, ``error``
        ``"active"``, ``"disabled"`` or ``"failed"``, and the cause of a failure.
    """
    rows = [
        (kind, name, provider.name, provider.package, provider.version, _description(offer), "active", "")
        for kind in KINDS
        for provider, name, offer in REGISTRY.offers(kind)
    ]
    rows += [
        ("", p.name, p.name, p.package, p.version, "", "failed" if p.error else "disabled", p.error)
        for p in REGISTRY.providers()
        if p.error or REGISTRY.is_disabled(p)
    ]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _description(offer: Any) -> str:
    """The first line of the docstring that is not a signature, which NumPy and dataclasses put there."""
    offer = offer.func if isinstance(offer, partial) else offer
    signature = f"{getattr(offer, '__name__', type(offer).__name__)}("
    paragraphs = [text for text in (inspect.getdoc(offer) or "").split("\n\n") if not text.startswith(signature)]
    return paragraphs[0].partition("\n")[0] if paragraphs else ""
