"""Prepares raw values beside the data, and not in its place."""

from typing import Any

from anndata import AnnData

from ..core.blocks.rows import warn_if_by_columns
from ..host.options import Default
from ..pp._prepare import checked_raw, prepared
from ..pp._recipe import KEY, Assay, Recipe
from ..results.read import Result
from ..tl.inputs.options import Options, mask, plain
from ..tl.inputs.query import has_only_weights
from ..tl.pipeline.input import matrix

_CHOICES = ("layer", "use", "mask", "mask_var", "mask_obs")


def preprocess(adata: AnnData, options: dict[str, Any], assay: Assay | None, n_top_genes: int | None) -> dict[str, Any]:
    """Add a layer of normalized logarithms and a mask of variable genes, and return options that use them."""
    given = plain(adata, Options(**{name: options[name] for name in _CHOICES if name in options}))
    options = {name: value for name, value in options.items() if name not in _CHOICES}
    key = options.get("key_added", "isa")
    raw = matrix(adata, given.layer)
    warn_if_by_columns(raw, options.get("sample_size", Options.sample_size))
    rows = mask("mask_obs", given.mask_obs, adata.obs)
    chooses = isinstance(given.mask_var, Default)
    done = prepared(adata, raw, assay, n_top_genes, rows=rows, chooses=chooses, is_lenient=True)

    layer = f"{key}_log1p"
    adata.layers[layer] = done.values
    adata.uns[KEY] = done.recipe.packed() | {"layer": layer, "raw_layer": given.layer or ""}
    mask_var = given.mask_var
    if done.features is not None:
        mask_var = f"{key}_variable"
        adata.var[mask_var] = done.features
        adata.uns[KEY]["features"] = mask_var
    return options | {"layer": layer, "mask_var": mask_var, "mask_obs": given.mask_obs}


def preprocess_query(query: AnnData, layer: str | None, reference: Result | None) -> str:
    """Add a layer that is prepared as the reference was, and return its name.

    An older reference was prepared as cells are. Programs from elsewhere leave the assay to be told from the query.
    """
    if reference is None or has_only_weights(reference):
        return str(preprocess(query, {"layer": layer, "mask_var": None}, None, None)["layer"])
    recipe = Recipe.stored_in(reference.entry("params").get("prepared"))
    if recipe is None:
        return str(preprocess(query, {"layer": layer, "mask_var": None}, "cells", None)["layer"])
    raw = matrix(query, layer)
    checked_raw(raw, query.var, is_lenient=True)
    query.layers["isa_log1p"] = recipe.applied(raw, query.var)
    return "isa_log1p"
