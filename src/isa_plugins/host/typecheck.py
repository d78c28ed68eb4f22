"""Checks a plugin's options against the types that its class gives them."""

import inspect
import os
from collections.abc import Mapping
from numbers import Real
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from ..errors import warn


def check_options(label: str, offer: type, options: Mapping[str, Any]) -> None:
    """Refuse an option whose value has the wrong type, such as a string for a number.

    Only numbers, booleans, strings, literals, None, sequences of numbers and unions of those are checked.
    """
    try:
        hints = get_type_hints(offer.__init__) | get_type_hints(offer)  # type: ignore[misc]
    except (NameError, TypeError):  # annotations that were only for a type checker
        return
    parameters = inspect.signature(offer).parameters
    for name, value in options.items():
        if name not in hints or (name in parameters and value is parameters[name].default):
            continue
        if not _fits(value, hints[name]):
            wanted = (
                hints[name].__name__ if type(hints[name]) is type else str(hints[name]).replace("collections.abc.", "")
            )
            message = f"{label}: the option {name} must be {wanted}; got {value!r}."
            if not isinstance(value, Real) or not _fits(1, hints[name]):
                raise ValueError(message)
            warn(message)  # a number of another kind may well work


def _fits(value: Any, hint: Any) -> bool:
    origin, parts = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return any(_fits(value, part) for part in parts)
    if origin is Literal:
        return np.isscalar(value) and value in parts
    if hint in (int, float, bool):
        if not isinstance(value, Real | np.bool_):
            return False
        return hint is float or (value in (0, 1) if hint is bool else float(value).is_integer())
    if hint is str:
        return isinstance(value, str | os.PathLike)
    if hint is type(None):
        return value is None
    if isinstance(origin, type) and issubclass(list, origin) and len(parts) == 1 and parts[0] in (int, float):
        return all(_fits(part, parts[0]) for part in (value if np.iterable(value) else [value]))
    return True
