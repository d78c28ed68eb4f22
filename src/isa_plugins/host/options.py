"""Checks the options that `iterate` and `tl.isa` share."""

import sys
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias, get_args

import numpy as np

from ..core.engine.iteration import Rule
from ..core.types import Array, Direction
from .stages import Stage

Directions: TypeAlias = Direction | Sequence[Direction]


def whole_number(name: str, value: Any, minimum: int) -> int:
    """Check an integer option."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")
    return int(value)


def fraction(name: str, value: Any) -> float:
    """Check an option that lies above 0 and at most at 1."""
    if not isinstance(value, Real) or not 0 < float(value) <= 1:
        raise ValueError(f"{name} must be a number above 0 and at most 1; got {value!r}.")
    return float(value)


def thresholds(name: str, value: Any) -> Array:
    """A number or a sequence of numbers, as a flat array."""
    try:
        array = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a finite number or a non-empty sequence of them; got {value!r}.")
    return array


def directions(value: Any) -> tuple[Direction, Direction]:
    """One direction or a pair, as a pair for genes and observations."""
    pair = list(value) if np.iterable(value) and not isinstance(value, str) else [value, value]
    if len(pair) != 2 or not all(isinstance(way, str) and way in get_args(Direction) for way in pair):
        raise ValueError(f"direction must be 'up', 'down', 'both' or a (var, obs) pair of them; got {value!r}.")
    return str(pair[0]), str(pair[1])  # type: ignore[return-value]


def n_jobs(value: int | None) -> int | None:
    """The argument, or else scanpy's setting if the user has changed it."""
    if value is not None or (scanpy := sys.modules.get("scanpy")) is None:
        return value
    field = getattr(type(scanpy.settings), "model_fields", {}).get("n_jobs")  # its default is 1 before version 1.13
    return None if scanpy.settings.n_jobs == (1 if field is None else field.default) else scanpy.settings.n_jobs


def rule(threshold: Stage, weight: Stage, direction: Directions, tol: float, max_iter: int) -> Rule:
    """The step that these options describe."""
    limits = fraction("tol", tol), whole_number("max_iter", max_iter, 1)
    return Rule(threshold.threshold, weight.weigh, *directions(direction), *limits)
