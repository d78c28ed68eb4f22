"""Writes results, whole or not at all."""

from collections.abc import MutableMapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.types import Array
from ..errors import warn
from .layout import ACTIVITY, FORMAT_VERSION, LOADINGS, TABLES, Matrices, is_result, storable
from .model import Model
from .read import Result


def check_writable(adata: AnnData, key: object, *, copy: bool = False) -> None:
    """Refuse, before any work, what could not be stored afterwards."""
    if not isinstance(key, str) or not key.strip(".") or "/" in key or "\\" in key or key.startswith("__"):
        raise ValueError(
            f"key_added must be a plain name without '/', so that h5ad and zarr can store it; got {key!r}."
        )
    if key.endswith(ACTIVITY):
        raise ValueError(f"key_added must not end in {ACTIVITY!r}, which marks another result's activities.")
    for other in (key + LOADINGS, key.removesuffix(LOADINGS)):
        if other != key and is_result(adata.uns.get(other)):
            raise ValueError(
                f"key_added={key!r} and the result {other!r} would share a place in .varm. Choose another."
            )
    if copy and adata.isbacked:
        raise ValueError("A backed AnnData cannot be copied. Use copy=False, or adata.to_memory().")
    if adata.isbacked and adata.is_view:
        raise ValueError("A view of a backed AnnData cannot take results. Pass the whole object with mask_obs=.")


def write(adata: AnnData, key: str, matrices: Matrices, model: Model, **entries: Any) -> None:
    """Replace everything under ``key``, or nothing."""
    _assign(
        adata,
        [
            ("varm", key, matrices.var_scores),
            ("varm", key + LOADINGS, matrices.loadings),
            ("obsm", key, matrices.obs_scores),
            ("obsm", key + ACTIVITY, matrices.activity),
            ("uns", key, {"format_version": FORMAT_VERSION, "model": model.packed(), **entries}),
        ],
    )


def write_scored(
    query: AnnData, key: str, source: "Result", chosen: Array, positions: Array, activity: Array, missing: Array
) -> None:
    """Store the activity of ``source``'s modules in another object, which has its genes at ``positions``."""
    model, found, scores = source.model.part(chosen), positions >= 0, source.model.scores[:, chosen]
    if is_result(query.uns.get(key)) and (own := Result(query, key)).has_obs_scores:
        if np.array_equal(own.model.scores, scores):
            # The query is the reference or a part of it, so the rest of its result still holds.
            table = storable(own.modules.assign(missing_share=missing))
            _assign(query, [("obsm", key + ACTIVITY, activity), ("uns", key, {**query.uns[key], "modules": table})])
            return
        warn(f"The query's own result under {key!r} is replaced by the reference's modules. key_added= keeps both.")
    var_scores = np.zeros((query.n_vars, len(chosen)), np.float32)
    var_scores[positions[found]] = scores[found]
    names = np.where(found, np.asarray(query.var_names, object)[positions], model.var_names)
    model = replace(model, var_names=names, var_positions=positions)
    table = source.modules.iloc[chosen].drop(columns=["n_obs", "depth_correlation"], errors="ignore")
    table = table.assign(n_vars=np.count_nonzero(var_scores, axis=0), missing_share=missing)
    entries = {"modules": storable(table), "params": deepcopy(source.entry("params"))}
    if source.has("enrichment"):
        entries["enrichment"] = storable(source.table("enrichment", chosen.tolist()))
    write(query, key, Matrices(var_scores, None, None, activity), model, **entries)


def write_part(source: "Result", key: str, chosen: Array) -> None:
    """Store some of a result's modules as a result of their own."""
    entries = {"modules": storable(source.modules.iloc[chosen])}
    for name in filter(source.has, TABLES):
        entries[name] = storable(source.table(name, chosen.tolist()))
    whole = source.var_scores, source.loadings if source.has_loadings else None, source.obs_scores, source.activity
    matrices = Matrices._make(None if matrix is None else matrix[:, chosen] for matrix in whole)
    write(source.adata, key, matrices, source.model.part(chosen), params=deepcopy(source.entry("params")), **entries)


def add_table(result: "Result", name: str, table: pd.DataFrame) -> None:
    """Add a table to a result. The entry is copied, as views and shallow copies share it."""
    result.adata.uns[result.key] = {**result.adata.uns[result.key], name: storable(table.reset_index(drop=True))}


def _assign(adata: AnnData, changes: list[tuple[str, str, Any]]) -> None:
    """Set each ``adata.<slot>[key]``, or remove it for None, and undo all if one step fails."""
    before = [(slot, key, getattr(adata, slot).get(key)) for slot, key, _ in changes]

    def put(mapping: MutableMapping[str, Any], key: str, value: Any) -> None:
        if value is not None:
            mapping[key] = value
        elif key in mapping:
            del mapping[key]

    try:
        for slot, key, value in changes:
            put(getattr(adata, slot), key, value)
    except BaseException:
        for slot, key, value in before:
            put(getattr(adata, slot), key, value)
        raise
