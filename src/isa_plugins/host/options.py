"""Checks the options that the iterations and the tools share."""

import sys
from collections.abc import Mapping, Sequence
from enum import StrEnum
from numbers import Integral, Real
from typing import Any, TypeAlias, get_args

import numpy as np

from ..core.isa.iteration import Rule
from ..core.types import Array, Direction
from .stages import Stage

Directions: TypeAlias = Direction | Sequence[Direction]


class Default(StrEnum):
    """Stands for an argument that was not given, where None means something else."""

    highly_variable = "highly_variable"

    def __repr__(self) -> str:
        return "<highly_variable, if present>"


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


def side_directions(var: Any, obs: Any) -> tuple[Direction, Direction]:
    """Check the directions of one side of a pair."""
    for name, way in (("direction", var), ("obs_direction", obs)):
        if not isinstance(way, str) or way not in get_args(Direction):
            pair = ", or one of them for each side" * (name == "direction")
            raise ValueError(f"{name} must be 'up', 'down' or 'both'{pair}; got {way!r}.")
    return var, obs


def of_sides(name: str, value: Any, mods: Sequence[str] = (), default: Any = None) -> list[Any]:
    """An option's value for each of two modalities.

    ``value`` is one value for both, a pair, or a mapping whose keys are the modalities' names, ``mods``.
    """
    if isinstance(value, Mapping) and mods and ("name" not in value or "name" in mods):
        if unknown := [mod for mod in value if mod not in mods]:
            raise ValueError(f"{name} is given for {unknown[0]!r}, and the modalities are {mods[0]!r} and {mods[1]!r}.")
        return [value.get(mod, default) for mod in mods]
    is_pair = isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim > 0)
    return list(value) if is_pair and len(value) == 2 else [value, value]


def n_jobs(value: int | None) -> int | None:
    """The argument, or else scanpy's setting if the user has changed it."""
    if value is not None or (scanpy := sys.modules.get("scanpy")) is None:
        return value
    field = getattr(type(scanpy.settings), "model_fields", {}).get("n_jobs")  # its default is 1 before version 1.13
    return None if scanpy.settings.n_jobs == (1 if field is None else field.default) else scanpy.settings.n_jobs


def rule(threshold: Stage, weight: Stage, direction: Directions, tol: float, max_iter: int) -> Rule:
    """Check the options of the iteration, and combine them into a `Rule`."""
    limits = fraction("tol", tol), whole_number("max_iter", max_iter, 1)
    return Rule(threshold.threshold, weight.weigh, *directions(direction), *limits)
