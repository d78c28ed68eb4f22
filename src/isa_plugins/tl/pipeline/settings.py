"""The options, checked before any data is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from anndata import AnnData

from ...core.matrix.kind import Kind
from ...core.types import Array
from ...host import options
from ...host.names import column_of, frame
from ...host.registry import BUILTIN
from ...host.stages import Choice, Stage, resolve
from ...pp._recipe import KEY
from ..inputs.options import Mask, Options, Ways


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """Those of one side, with the plugins resolved."""

    normalizer: Stage
    weight: Stage
    threshold: Stage
    fusion: Stage
    refinement: Stage
    null_model: Stage
    #: Empty, like a None in the next four, while it is left to the data.
    seedings: Sequence[Stage]
    data_kind: Kind | None
    direction: Ways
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
    layer: str | None
    mask_var: Mask
    mask_obs: Mask
    batch_key: str | None
    gene_symbols: str | None
    #: Whether genes outside the mask may be listed, and add to the activities. A user's mask keeps them out.
    beyond_mask: bool
    #: The options that stand for ``refinement="none"``, as no refinement was named.
    implying_fixed_points: tuple[str, ...]

    @property
    def has_followers(self) -> bool:
        """Whether the fit is extended to the genes outside the mask."""
        return self.beyond_mask and self.refinement.is_builtin("joint", "spatial")

    @property
    def stages(self) -> list[Stage]:
        """All plugins."""
        own = self.normalizer, self.weight, self.threshold, self.fusion, self.refinement, self.null_model
        return [*own, *self.seedings]


def checked(sides: Sequence[AnnData], given: Sequence[Options]) -> list[Settings]:
    """Each side's settings. All share one seed, and a threshold on any side turns the joint fit off for all."""
    settings = [_of_side(adata, own) for adata, own in zip(sides, given, strict=True)]
    refinement = next((own.refinement for own in settings if own.refinement.name == "none"), settings[0].refinement)
    return [replace(own, refinement=refinement, seed=settings[0].seed) for own in settings]


def _of_side(adata: AnnData, given: Options) -> Settings:
    t_var, t_obs, mask_var, ways = given.var_threshold, given.obs_threshold, given.mask_var, _ways(given.direction)
    if isinstance(mask_var, options.Default):
        mask_var = "highly_variable" if "highly_variable" in adata.var.columns else None
    if given.gene_symbols:
        column_of(frame(adata.var), given.gene_symbols)
    # Passing a threshold or a fusion is a request for plain fixed points.
    names = ("var_threshold", "obs_threshold", "threshold", "fusion")
    implying = tuple(name for name in names if getattr(given, name) is not None and given.refinement is None)
    refinement = _stage("refinement", given.refinement, "none" if implying else "joint")
    return Settings(
        normalizer=_stage("normalizer", given.normalizer, "genes_first"),
        # The two minus signs of linear weights would cancel, and find what is up.
        weight=_stage("weight", given.weight, "abs" if ways == ("down", "down") else "linear"),
        threshold=_stage("threshold", given.threshold, "zscore"),
        fusion=_stage("fusion", given.fusion, "programs"),
        refinement=refinement,
        null_model=_stage("null_model", given.null_model, "matched"),
        seedings=[] if given.seeding is None else _seedings(given.seeding),
        data_kind=_data_kind(given.data_kind),
        direction=ways,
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
        layer=given.layer,
        mask_var=mask_var,
        mask_obs=given.mask_obs,
        batch_key=given.batch_key,
        gene_symbols=given.gene_symbols or None,
        beyond_mask=mask_var is not None and _is_chosen_for_speed(given.mask_var, adata),
        implying_fixed_points=implying,
    )


def _is_chosen_for_speed(mask_var: Mask, adata: AnnData) -> bool:
    """Whether the mask is the default one, or the command's choice of variable genes."""
    prepared = adata.uns.get(KEY)
    of_command = prepared.get("features") if isinstance(prepared, Mapping) else None
    return isinstance(mask_var, options.Default) or (isinstance(mask_var, str) and mask_var == of_command)


def _data_kind(kind: Any) -> Kind | None:
    if kind is None or (isinstance(kind, str) and kind in ("counts", "continuous")):
        return kind  # type: ignore[return-value]
    raise ValueError(f"data_kind must be 'counts', 'continuous', or None to infer it from the values; got {kind!r}.")


def _ways(direction: Any) -> Ways:
    if isinstance(direction, Ways):
        return direction
    return Ways("up", None) if direction is None else Ways(*options.directions(direction))


def _stage(kind: str, choice: Choice | None, default: str) -> Stage:
    """The user's choice, or a built-in that no other plugin's name can shadow."""
    return resolve(kind, f"{BUILTIN}:{default}" if choice is None else choice)


def _seedings(choice: Choice | Sequence[Choice]) -> list[Stage]:
    """One seeding or several."""
    several = np.iterable(choice) and not isinstance(choice, str | Mapping)
    choices: list[Any] = list(choice) if several else [choice]  # type: ignore[arg-type]
    if not choices:
        raise ValueError("seeding is empty. Name at least one, such as 'random'.")
    return [resolve("seeding", each) for each in choices]


def _seed(rng: Any) -> int:
    """One integer from which all randomness follows, so that it can be stored."""
    if isinstance(rng, Integral) and 0 <= int(rng) < 2**63:
        return int(rng)
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError):
        raise ValueError(f"rng must be a non-negative integer, a NumPy Generator or None; got {rng!r}.") from None
