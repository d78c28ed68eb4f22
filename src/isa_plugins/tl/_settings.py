"""Defaults that suit the data, and the record of what was used."""

from collections.abc import Mapping, Sequence
from importlib import metadata
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging

from .. import options
from ..core.data import Data
from ..core.engine import Grid
from ..core.search import Plan
from ..core.types import Array, Direction
from ..names import frame
from ..registry import BUILTIN
from ..stages import Choice, Stage, resolve
from ..store import text_index
from . import _input

_VAR_THRESHOLDS = (1.0, 1.5, 2.0, 3.0, 4.5, 6.5)
_OBS_THRESHOLDS = (0.5, 1.5, 2.5)
#: Among this many observations, noise passes 2.5 often enough to swamp a rare program, so 4 is scanned too,
#: and a program can be too rare for the other seedings.
_MANY_OBS = 5000


class Settings:
    """The arguments of `tl.isa`, checked before any data is read."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._stages = {
            "normalizer": _stage("normalizer", given["normalizer"], "genes_first"),
            "weight": _weight(given["weight"], given["direction"]),
            "threshold": _stage("threshold", given["threshold"], "zscore"),
            "fusion": _stage("fusion", given["fusion"], "programs"),
            "refinement": _stage("refinement", given["refinement"], "joint" if _is_open(given) else "none"),
            "null_model": _stage("null_model", given["null_model"], "matched"),
        }
        self._seedings = [] if given["seeding"] is None else _seedings(given["seeding"])
        self._direction = None if given["direction"] is None else options.directions(given["direction"])
        self._limits = options.fraction("tol", given["tol"]), options.whole_number("max_iter", given["max_iter"], 1)
        self._thresholds = [
            None if given[name] is None else options.thresholds(name, given[name])
            for name in ("var_threshold", "obs_threshold")
        ]
        self.seed = _seed(given["rng"])
        self.sample_size = options.whole_number("sample_size", given["sample_size"], 3)
        self.effort: dict[str, Any] = {
            "n_seeds": options.whole_number("n_seeds", given["n_seeds"], 1),
            "n_permutations": options.whole_number("n_permutations", given["n_permutations"], 0),
            "alpha": options.fraction("alpha", given["alpha"]),
            "max_rounds": options.whole_number("max_rounds", given["max_rounds"], 1),
            "polish": bool(given["polish"]),
        }
        mask_var = _input.resolved_mask_var(given["adata"], given["mask_var"])
        self.selection = {
            "layer": given["layer"],
            "mask_var": mask_var,
            "mask_obs": given["mask_obs"],
            "batch_key": given["batch_key"],
        }

    def plan(self, data: Data) -> Plan:
        """Fill in what depends on the data, and log it."""
        stages, way = self._stages, self._direction or _direction(data)
        self._seedings = self._seedings or _default_seedings(data)
        grid = _grid(data, stages["threshold"], *self._thresholds)
        logging.info(
            f"    {data.shape[0]} observations by {data.shape[1]} genes, "
            f"{'count-like' if data.count_like else 'continuous'}: direction {way}, "
            f"normalizer {stages['normalizer'].name}, seeding {[stage.name for stage in self._seedings]}, "
            f"t_G {grid.var.tolist()}, t_C {grid.obs.tolist()}"
        )
        if data.has_depth:
            logging.info(f"    depth from: {', '.join(data.depth_model.sources) or 'nothing, as it hardly varies'}")
        return Plan(
            normalizer=stages["normalizer"].normalize,
            rule=options.rule(stages["threshold"], stages["weight"], way, *self._limits),
            grid=grid,
            seedings=[stage.seed for stage in self._seedings],
            adaptive=[bool(getattr(stage.implementation, "adaptive", False)) for stage in self._seedings],
            fusion=stages["fusion"].fuse,
            refinement=stages["refinement"].refine,
            null=stages["null_model"].randomize,
            **self.effort,
        )

    def record(self, adata: AnnData, data: Data, plan: Plan) -> dict[str, Any]:
        """The settings in types that h5ad and zarr both keep. What is None is left out."""
        stages = [*self._stages.values(), *self._seedings]
        fields = {"stage": "kind"} | {name: name for name in ("name", "provider", "package", "version", "options")}
        plugins = pd.DataFrame(
            {column: [getattr(stage, field) for stage in stages] for column, field in fields.items()},
            index=text_index([str(i) for i in range(len(stages))]),
            dtype=object,
        )
        params: dict[str, Any] = {stage.kind: stage.name for stage in stages}
        if len(self._seedings) > 1:
            params["seeding"] = [stage.name for stage in self._seedings]
        params |= {name: value for name, value in self.selection.items() if value is not None}
        for name, table in (("mask_var", adata.var), ("mask_obs", adata.obs)):
            if not isinstance(params.get(name, ""), str):
                params[name] = _input.mask(name, params[name], frame(table)).copy()
        return params | {
            "var_threshold": plan.grid.var,
            "obs_threshold": plan.grid.obs,
            "tuned_thresholds": np.array(plan.grid.tunable),
            "direction": [plan.rule.var_direction, plan.rule.obs_direction],
            "count_like": data.count_like,
            "depth_from": ", ".join(data.depth_model.sources) or "none",
            "tol": plan.rule.tol,
            "max_iter": plan.rule.max_iter,
            **self.effort,
            "sample_size": self.sample_size,
            "rng": self.seed,
            "plugins": plugins,
            "version": metadata.version("isa-plugins"),
        }


def _stage(kind: str, choice: Choice | None, default: str) -> Stage:
    """The user's choice, or a built-in that no other plugin's name can shadow."""
    return resolve(kind, f"{BUILTIN}:{default}" if choice is None else choice)


def _is_open(given: Mapping[str, Any]) -> bool:
    """Who sets a threshold or a fusion asks for fixed points."""
    return all(given[name] is None for name in ("var_threshold", "obs_threshold", "threshold", "fusion"))


def _default_seedings(data: Data) -> list[Stage]:
    """Message passing needs noise that is close to normal, which counts lack."""
    names = (
        ["spectral", "partners", "warm"]
        + ["residual"] * (not data.count_like)
        + ["rare"] * (data.shape[0] >= _MANY_OBS)
    )
    return [_stage("seeding", None, name) for name in names]


def _seedings(choice: Choice | Sequence[Choice]) -> list[Stage]:
    """One seeding or several."""
    several = np.iterable(choice) and not isinstance(choice, str | Mapping)
    choices: list[Any] = list(choice) if several else [choice]  # type: ignore[arg-type]
    if not choices:
        raise ValueError("seeding is empty. Name at least one, such as 'random'.")
    return [resolve("seeding", each) for each in choices]


def _weight(choice: Choice | None, direction: options.Directions | None) -> Stage:
    """Linear weights, unless all goes down: their two minus signs would then cancel and find what is up."""
    all_down = direction is not None and options.directions(direction) == ("down", "down")
    return _stage("weight", choice, "abs" if all_down else "linear")


def _direction(data: Data) -> tuple[Direction, Direction]:
    """A count can only stand out upwards. A log ratio can go either way."""
    return "up", "up" if data.count_like else "both"


def _grid(data: Data, threshold: Stage, var_threshold: Array | None, obs_threshold: Array | None) -> Grid:
    """The user's thresholds, else the threshold plugin's, else z-scores that this many genes and observations allow."""
    own = getattr(threshold.implementation, "default_thresholds", None)
    n_obs, n_vars = data.shape
    for_obs = _reachable(_OBS_THRESHOLDS, n_obs / 4) + [4.0] * (n_obs >= _MANY_OBS)
    defaults = own or (_reachable(_VAR_THRESHOLDS, n_vars / 10), for_obs)
    var, obs = (
        np.unique(options.thresholds("default_thresholds", default) if given is None else given)
        for given, default in zip((var_threshold, obs_threshold), defaults, strict=True)
    )
    return Grid(var, obs, (var_threshold is None and own is None, obs_threshold is None and own is None))


def _reachable(thresholds: Sequence[float], rarity: float) -> list[float]:
    """Members that make up 1 in ``rarity`` of an axis cannot score above sqrt(rarity - 1)."""
    kept = [t for t in thresholds if t**2 <= rarity - 1]
    return kept if len(kept) > 1 else [0.5, 1.0]


def _seed(rng: Any) -> int:
    """One integer from which all randomness follows, so that it can be stored."""
    if isinstance(rng, Integral) and 0 <= int(rng) < 2**63:
        return int(rng)
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError):
        raise ValueError(f"rng must be a non-negative integer, a NumPy Generator or None; got {rng!r}.") from None
