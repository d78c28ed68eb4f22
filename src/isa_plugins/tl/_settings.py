"""Defaults that suit the data, and the record of what was used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.matrix.data import Data
from ..core.search.finder import Grid
from ..core.search.rounds import Plan
from ..core.types import Array, Direction
from ..host import log, options
from ..host.names import frame
from ..host.registry import BUILTIN
from ..host.stages import Choice, Stage, resolve
from ..results.layout import text_index
from . import _input
from ._options import Options

#: These pass from a sixth of the genes down to a handful.
_VAR_THRESHOLDS = (1.0, 1.5, 2.0, 3.0, 4.5, 6.5)
#: These suit programs in most of the observations, in a fifth, and in a few percent.
_OBS_THRESHOLDS = (0.5, 1.5, 2.5)
#: Among this many observations, noise passes 2.5 often enough to swamp a rare program, so 4 is scanned too,
#: and a program can be too rare for the other seedings.
_MANY_OBS, _RARE_THRESHOLD = 5000, 4.0
#: A threshold is scanned only if a module of this many genes, or of this many observations, could pass it.
_FEWEST = 10, 4


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """The options, checked before any data is read."""

    normalizer: Stage
    weight: Stage
    threshold: Stage
    fusion: Stage
    refinement: Stage
    null_model: Stage
    #: Empty, like the None of the next three, while it is left to the data.
    seedings: Sequence[Stage]
    direction: tuple[Direction, Direction] | None
    var_threshold: Array | None
    obs_threshold: Array | None
    tol: float
    max_iter: int
    seed: int
    sample_size: int
    n_seeds: int
    n_permutations: int
    alpha: float
    max_rounds: int
    polish: bool
    selection: _input.Selection

    @staticmethod
    def checked(adata: AnnData, given: Options) -> "Settings":
        """Resolve the plugins, and refuse what is out of range."""
        t_var, t_obs, mask_var = (
            given.var_threshold,
            given.obs_threshold,
            _input.resolved_mask_var(adata, given.mask_var),
        )
        # Who sets a threshold or a fusion asks for fixed points.
        is_open = all(option is None for option in (t_var, t_obs, given.threshold, given.fusion))
        return Settings(
            normalizer=_stage("normalizer", given.normalizer, "genes_first"),
            weight=_weight(given.weight, given.direction),
            threshold=_stage("threshold", given.threshold, "zscore"),
            fusion=_stage("fusion", given.fusion, "programs"),
            refinement=_stage("refinement", given.refinement, "joint" if is_open else "none"),
            null_model=_stage("null_model", given.null_model, "matched"),
            seedings=[] if given.seeding is None else _seedings(given.seeding),
            direction=None if given.direction is None else options.directions(given.direction),
            var_threshold=None if t_var is None else options.thresholds("var_threshold", t_var),
            obs_threshold=None if t_obs is None else options.thresholds("obs_threshold", t_obs),
            tol=options.fraction("tol", given.tol),
            max_iter=options.whole_number("max_iter", given.max_iter, 1),
            seed=_seed(given.rng),
            sample_size=options.whole_number("sample_size", given.sample_size, 3),
            n_seeds=options.whole_number("n_seeds", given.n_seeds, 1),
            n_permutations=options.whole_number("n_permutations", given.n_permutations, 0),
            alpha=options.fraction("alpha", given.alpha),
            max_rounds=options.whole_number("max_rounds", given.max_rounds, 1),
            polish=bool(given.polish),
            selection=_input.Selection(given.layer, mask_var, given.mask_obs, given.batch_key),
        )

    def suited_to(self, data: Data) -> "Settings":
        """With the seedings that the data calls for, unless some were chosen."""
        return replace(self, seedings=self.seedings or _default_seedings(data))

    def plan(self, data: Data, var_defaults: Array | None = None) -> Plan:
        """Fill in the rest that depends on the data, and log it."""
        way, grid = (
            self.direction or _direction(data),
            self._grid(data, var_defaults),
        )
        log.info(
            f"    {data.shape[0]} observations by {data.shape[1]} genes, "
            f"{'count-like' if data.count_like else 'continuous'}: direction {way}, "
            f"normalizer {self.normalizer.name}, seeding {[stage.name for stage in self.seedings]}, "
            f"t_G {grid.var.tolist()}, t_C {grid.obs.tolist()}"
        )
        return Plan(
            normalizer=self.normalizer.normalize,
            rule=options.rule(self.threshold, self.weight, way, self.tol, self.max_iter),
            grid=grid,
            seedings=[stage.seed for stage in self.seedings],
            adaptive=[bool(getattr(stage.implementation, "adaptive", False)) for stage in self.seedings],
            fusion=self.fusion.fuse,
            refinement=self.refinement.refine,
            explores=self.refinement.explores,
            null=self.null_model.randomize,
            null_keeps_only_strata=bool(getattr(self.null_model.implementation, "keeps_only_strata", False)),
            n_seeds=self.n_seeds,
            n_permutations=self.n_permutations,
            alpha=self.alpha,
            max_rounds=self.max_rounds,
            polish=self.polish,
        )

    def _grid(self, data: Data, var_defaults: Array | None) -> Grid:
        """The user's thresholds, else the threshold plugin's, else z-scores that the data's size allows."""
        own, (n_obs, n_vars) = getattr(self.threshold.implementation, "default_thresholds", None), data.shape
        for_obs = _reachable(_OBS_THRESHOLDS, n_obs / _FEWEST[1]) + [_RARE_THRESHOLD] * (n_obs >= _MANY_OBS)
        for_var = _reachable(_VAR_THRESHOLDS, n_vars / _FEWEST[0]) if var_defaults is None else var_defaults
        defaults = own or (for_var, for_obs)
        var, obs = (
            np.unique(options.thresholds("default_thresholds", default) if given is None else given)
            for given, default in zip((self.var_threshold, self.obs_threshold), defaults, strict=True)
        )
        return Grid(var, obs, (self.var_threshold is None and own is None, self.obs_threshold is None and own is None))

    def record(self, adata: AnnData, data: Data, plan: Plan) -> dict[str, Any]:
        """The settings in types that h5ad and zarr both keep. What is None is left out."""
        stages = [
            self.normalizer,
            self.weight,
            self.threshold,
            self.fusion,
            self.refinement,
            self.null_model,
            *self.seedings,
        ]
        fields = {"stage": "kind"} | {name: name for name in ("name", "provider", "package", "version", "options")}
        plugins = pd.DataFrame(
            {column: [getattr(stage, field) for stage in stages] for column, field in fields.items()},
            index=text_index([str(i) for i in range(len(stages))]),
            dtype=object,
        )
        params: dict[str, Any] = {stage.kind: stage.name for stage in stages}
        if len(self.seedings) > 1:
            params["seeding"] = [stage.name for stage in self.seedings]
        params |= {name: value for name, value in self.selection._asdict().items() if value is not None}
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
            "n_seeds": self.n_seeds,
            "n_permutations": self.n_permutations,
            "alpha": self.alpha,
            "max_rounds": self.max_rounds,
            "polish": self.polish,
            "sample_size": self.sample_size,
            "rng": self.seed,
            "plugins": plugins,
            "version": metadata.version("isa-plugins"),
        }


def _stage(kind: str, choice: Choice | None, default: str) -> Stage:
    """The user's choice, or a built-in that no other plugin's name can shadow."""
    return resolve(kind, f"{BUILTIN}:{default}" if choice is None else choice)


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
