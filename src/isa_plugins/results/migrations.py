"""Brings what older releases stored up to the present format. The AnnData itself is left as it is."""

from collections.abc import Callable, Mapping
from typing import Any

from .layout import FORMAT_VERSION


def upgraded(entry: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    """``uns[key]`` in the present format."""
    if (version := int(entry["format_version"])) > FORMAT_VERSION:
        raise ValueError(
            f".uns[{key!r}] has format version {version}, but this isa-plugins reads up to "
            f"{FORMAT_VERSION}. Upgrade isa-plugins."
        )
    for step in _STEPS[version - 1 :]:
        entry = step(entry)
    return entry


def _from_1(entry: Mapping[str, Any]) -> Mapping[str, Any]:
    """All modules were fixed points. There were no loadings, so what ``varm`` has under that name is another's."""
    return {**entry, "params": {**entry.get("params", {}), "refinement": "none"}, "without_loadings": True}


def _from_2(entry: Mapping[str, Any]) -> Mapping[str, Any]:
    """Likewise, there was no confidence."""
    return {**entry, "without_confidence": True}


def _from_3(entry: Mapping[str, Any]) -> Mapping[str, Any]:
    """There were no expression and no q-values, so what the object has under those names is the user's own."""
    return {**entry, "without_expression": True, "without_qvalues": True}


#: The step from each version to the next, starting at version 1.
_STEPS: list[Callable[[Mapping[str, Any]], Mapping[str, Any]]] = [_from_1, _from_2, _from_3]
