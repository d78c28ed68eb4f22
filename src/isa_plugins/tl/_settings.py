"""Defaults that suit the data, and the record of what was used."""

from collections.abc import Mapping, Sequence
from importlib import metadata
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .. import options
from ..core.context import Grid
from ..core.data import Data
from ..core.types import Array, Direction
from ..registry import BUILTIN
from ..stages import Choice, Stage, resolve
from ..store import text_index

_DEFAULT_SEEDINGS = ("spectral", "residual", "warm")
_VAR_THRESHOLDS = (1.0, 1.5, 2.0, 3.0, 4.5, 6.5)
_OBS_THRESHOLDS = (0.5, 1.5, 2.5)


def stage(kind: str, choice: Choice | None, default: str) -> Stage:
    """The user's choice, or a built-in that no other plugin's name can shadow."""
    return resolve(kind, f"{BUILTIN}:{default}" if choice is None else choice)


def seedings(choice: Choice | Sequence[Choice] | None) -> list[Stage]:
    """One seeding or several."""
    if choice is None:
        return [stage("seeding", None, name) for name in _DEFAULT_SEEDINGS]
    several = np.iterable(choice) and not isinstance(choice, str | Mapping)
    choices: list[Any] = list(choice) if several else [choice]  # type: ignore[arg-type]
    if not choices:
        raise ValueError("seeding is empty. Name at least one, such as 'random'.")
    return [resolve("seeding", each) for each in choices]


def weight(choice: Choice | None, direction: options.Directions | None) -> Stage:
    """Linear weights, unless all goes down: their two minus signs would then cancel and find what is up."""
    all_down = direction is not None and options.directions(direction) == ("down", "down")
    return stage("weight", choice, "abs" if all_down else "linear")


def direction(data: Data) -> tuple[Direction, Direction]:
    """A count can only stand out upwards. A log ratio can go either way."""
    return "up", "up" if data.count_like else "both"


def grid(data: Data, threshold: Stage, var_threshold: Array | None, obs_threshold: Array | None) -> Grid:
    """The user's thresholds, else the threshold plugin's, else z-scores that this many genes and observations allow."""
    own = getattr(threshold.implementation, "default_thresholds", None)
    n_obs, n_vars = data.shape
    defaults = own or (_reachable(_VAR_THRESHOLDS, n_vars / 10), _reachable(_OBS_THRESHOLDS, n_obs / 4))
    var, obs = (
        np.unique(options.thresholds("default_thresholds", default) if given is None else given)
        for given, default in zip((var_threshold, obs_threshold), defaults, strict=True)
    )
    return Grid(var, obs, (var_threshold is None and own is None, obs_threshold is None and own is None))


def _reachable(thresholds: Sequence[float], rarity: float) -> list[float]:
    """Members that make up 1 in ``rarity`` of an axis cannot score above sqrt(rarity - 1)."""
    kept = [t for t in thresholds if t**2 <= rarity - 1]
    return kept if len(kept) > 1 else [0.5, 1.0]


def seed(rng: Any) -> int:
    """One integer from which all randomness follows, so that it can be stored."""
    if isinstance(rng, Integral) and 0 <= int(rng) < 2**63:
        return int(rng)
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError):
        raise ValueError(f"rng must be a non-negative integer, a NumPy Generator or None; got {rng!r}.") from None


def record(stages: Sequence[Stage], **settings: Any) -> dict[str, Any]:
    """The settings in types that h5ad and zarr both keep. What is None is left out."""
    columns = {"stage": "kind", "name": "name", "provider": "provider", "package": "package", "version": "version"}
    plugins = pd.DataFrame(
        {column: [getattr(s, field) for s in stages] for column, field in (columns | {"options": "options"}).items()},
        index=text_index([str(i) for i in range(len(stages))]),
        dtype=object,
    )
    names: dict[str, Any] = {s.kind: s.name for s in stages}
    if len(several := [s.name for s in stages if s.kind == "seeding"]) > 1:
        names["seeding"] = several
    given = {name: value for name, value in settings.items() if value is not None}
    return {**names, **given, "plugins": plugins, "version": metadata.version("isa-plugins")}
