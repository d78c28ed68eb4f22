"""The listing of plugins."""

import inspect
from functools import partial
from typing import Any

import pandas as pd

from ..host.registry import KINDS, REGISTRY

_COLUMNS = ["kind", "name", "provider", "package", "version", "description", "status", "error"]


def plugins() -> pd.DataFrame:
    """A row for each implementation that `tl.isa` can use, and for each plugin that is left out.

    ``status`` is ``"active"``, ``"disabled"``, or ``"failed"`` with the cause in ``error``.
    ``provider`` is what `disable` takes, and what goes before a name that two plugins offer.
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
