"""Masks and layers as scanpy 1.13 names them: ``"var.chosen"``, ``"layers.scaled"``, or references of `anndata.acc`."""

from dataclasses import replace
from importlib import import_module
from typing import Any

from anndata import AnnData

from ._input import Default
from ._options import Options


def plain(adata: AnnData, options: Options) -> Options:
    """The same options with only column names, arrays and a layer's name."""
    masks: dict[str, Any] = {"var": options.mask_var, "obs": options.mask_obs}
    if not isinstance(options.mask, Default):
        axis, value = _mask(adata, options.mask)
        if masks[axis] is not None and not isinstance(masks[axis], Default):
            if value is not None:
                raise TypeError(f"Pass either mask or mask_{axis}, not both.")
        else:
            masks[axis] = value
    for axis, value in masks.items():
        if hasattr(value, "acc"):
            own, masks[axis] = _mask(adata, value)
            if own != axis:
                raise ValueError(f"mask_{axis}={value!r} runs along {own}. Pass it as mask_{own}.")
    layer = layer_of(options.use, options.layer)
    return replace(options, mask_var=masks["var"], mask_obs=masks["obs"], layer=layer, mask=Options.mask, use=None)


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


def _mask(adata: AnnData, mask: Any) -> tuple[str, Any]:
    """The axis of a mask, and a column's name or an array."""
    if isinstance(mask, str):
        axis, _, column = mask.partition(".")
        if axis in ("var", "obs") and column:
            return axis, column
        try:
            mask = import_module("anndata.acc").A.resolve(mask, vec=True)
        except (ImportError, ValueError):
            raise ValueError(f"mask={mask!r} is no reference. For a column of var, pass 'var.{mask}'.") from None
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
