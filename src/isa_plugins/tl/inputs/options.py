"""The options as users give them, also in scanpy 1.13's spelling: ``"var.chosen"``, or a reference of `anndata.acc`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from ...core.types import Array, Direction
from ...host.names import listed
from ...host.options import Default, Directions
from ...host.registry import BUILTIN
from ...host.stages import Choice

Mask: TypeAlias = str | ArrayLike | None


class Ways(NamedTuple):
    """The checked directions of genes and of observations. None leaves the latter to the data."""

    var: Direction
    obs: Direction | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """As the user gave them. `tl.isa` documents each."""

    var_threshold: ArrayLike | None = None
    obs_threshold: ArrayLike | None = None
    direction: Directions | Ways | None = None
    data_kind: str | None = None
    normalizer: Choice | None = None
    weight: Choice | None = None
    threshold: Choice | None = None
    seeding: Choice | Sequence[Choice] | None = None
    fusion: Choice | None = None
    refinement: Choice | None = None
    null_model: Choice | None = None
    n_seeds: int = 96
    n_permutations: int = 4
    alpha: float = 0.05
    max_rounds: int = 8
    tol: float = 0.02
    max_iter: int = 100
    polish: bool = True
    sample_size: int = 20_000
    batch_key: str | None = None
    gene_symbols: str | None = None
    layer: str | None = None
    mask_var: Mask | Default = Default.highly_variable
    mask: Any = Default.highly_variable
    use: Any = None
    mask_obs: Mask = None
    rng: Any = 0
    n_jobs: int | None = None


def plain(adata: AnnData, options: Options) -> Options:
    """The same options with only column names, arrays and a layer's name."""
    masks: dict[str, Any] = {"var": options.mask_var, "obs": options.mask_obs}
    if not isinstance(options.mask, Default):
        axis, value = _referred(adata, options.mask)
        if masks[axis] is not None and not isinstance(masks[axis], Default):
            if value is not None:
                raise TypeError(f"Pass either mask or mask_{axis}, not both.")
        else:
            masks[axis] = value
    for axis, value in masks.items():
        if hasattr(value, "acc"):
            own, masks[axis] = _referred(adata, value)
            if own != axis:
                raise ValueError(f"mask_{axis}={value!r} refers to {own}, not to {axis}. Pass it as mask_{own}.")
    layer = layer_of(options.use, options.layer)
    return replace(options, mask_var=masks["var"], mask_obs=masks["obs"], layer=layer, mask=Options.mask, use=None)


def in_space(adata: AnnData, spatial_key: str, library_key: str | None) -> Choice:
    """The refinement for coordinates or a graph under this key."""
    graphs = [key for key in (spatial_key, f"{spatial_key}_connectivities") if key in adata.obsp]
    if spatial_key not in adata.obsm and not graphs:
        raise KeyError(
            f"spatial_key={spatial_key!r} is in neither .obsm ({listed(adata.obsm) or 'empty'}) nor .obsp "
            f"({listed(adata.obsp) or 'empty'}). Put the coordinates into .obsm, as two or three columns."
        )
    where = {"key": spatial_key} if spatial_key in adata.obsm else {"key": graphs[0], "graph": True}
    return {"name": f"{BUILTIN}:spatial", "library_key": library_key, **where}


def layer_of(use: Any, layer: str | None) -> str | None:
    """The layer that either argument names, or None for ``X``."""
    if use is None:
        return layer
    if layer is not None:
        raise TypeError("Pass either use or layer, not both.")
    if isinstance(use, str) and (use == "X" or use.startswith("layers.")):
        return None if use == "X" else use.removeprefix("layers.")
    if type(use).__name__ == "LayerAcc":
        return use.k
    raise ValueError(f"use must name values of genes: 'X', 'layers.<name>', A.X or A.layers[name]; got {use!r}.")


def _referred(adata: AnnData, mask: Any) -> tuple[str, Any]:
    """The axis of a mask, and a column's name or an array."""
    if isinstance(mask, str):
        axis, _, column = mask.partition(".")
        if axis in ("var", "obs") and column:
            return axis, column
        try:
            mask = import_module("anndata.acc").A.resolve(mask, vec=True)
        except (ImportError, ValueError):
            raise ValueError(
                f"mask={mask!r} does not say where to find the mask. For a column of var, pass 'var.{mask}'."
            ) from None
    if not hasattr(mask, "acc"):
        return "var", mask
    if len(mask.dims) != 1:
        raise ValueError(f"A mask needs one value for each gene, and {mask!r} is a matrix.")
    (axis,) = mask.dims
    if repr(mask.acc) == f"A.{axis}":
        return axis, mask.idx
    try:
        return axis, adata[mask]
    except (KeyError, IndexError):
        raise ValueError(f"The mask {mask!r} is not in adata.") from None


def mask(name: str, value: Mask, annotations: pd.DataFrame) -> Array:
    """A boolean mask from a column's name or an array; None keeps everything."""
    if value is None:
        return np.ones(len(annotations), bool)
    if isinstance(value, str):
        if value not in annotations:
            columns = listed(annotations.select_dtypes([bool, "boolean"]).columns, 30) or "none"
            raise ValueError(f"{name}={value!r} is not a column of .{name[-3:]}. Its boolean columns are: {columns}.")
        value = annotations[value]
    elif isinstance(value, pd.Series) and value.index.is_unique and set(value.index) == set(annotations.index):
        value = value.loc[annotations.index]
    array = np.asarray(value)
    if array.dtype != bool and pd.isna(array).any():
        raise ValueError(
            f"{name} must be boolean, without missing values, but has {pd.isna(array).sum()} missing. An outer concat "
            "causes this where a batch lacks a gene or a column. Compute the mask again, or use "
            ".fillna(False).astype(bool)."
        )
    if array.dtype != bool:
        raise ValueError(f"{name} must be boolean, without missing values; got dtype {array.dtype}.")
    if array.shape != (len(annotations),):
        raise ValueError(f"{name} has the wrong length: shape {array.shape}, but .{name[-3:]} has {len(annotations)}.")
    if not array.any():
        raise ValueError(f"{name} is all False, so it leaves nothing to analyse.")
    return array
