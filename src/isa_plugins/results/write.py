"""Writes results, whole or not at all."""

from collections.abc import Mapping, MutableMapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.types import Array
from ..errors import warn
from .layout import (
    ACTIVITY,
    CONFIDENCE,
    EXPRESSION,
    FORMAT_VERSION,
    LOADINGS,
    TABLES,
    Matrices,
    is_mudata,
    is_result,
    storable,
)
from .model import Model
from .read import Result

#: An AnnData or a MuData, one of its slots, a key there, and the new value.
_Change: TypeAlias = tuple[Any, str, str, Any]


class Stored(NamedTuple):
    """What one object keeps of a result."""

    matrices: Matrices
    #: Those of ``uns[key]``.
    entries: dict[str, Any]


def check_writable(adata: AnnData, key: object, *, copy: bool = False, with_expression: bool = True) -> None:
    """Refuse, before any work, what could not be stored afterwards.

    ``with_expression`` says whether the modules' expression will be among it. A MuData never gets one.
    """
    if not isinstance(key, str) or not key.strip(".") or "/" in key or "\\" in key or key.startswith("__"):
        raise ValueError(
            f"key_added must be a plain name without '/', so that h5ad and zarr can store it; got {key!r}."
        )
    if key.endswith(ACTIVITY):
        raise ValueError(f"key_added must not end in {ACTIVITY!r}, which marks another result's activities.")
    for other in (key + LOADINGS, key + CONFIDENCE, key.removesuffix(LOADINGS), key.removesuffix(CONFIDENCE)):
        is_free = key == other + CONFIDENCE and (key not in adata.varm or is_result(adata.uns.get(key)))
        if other != key and is_result(adata.uns.get(other)) and not is_free:
            raise ValueError(
                f"key_added={key!r} and the result {other!r} would share a place in .varm. Choose another."
            )
    _check_place_of_expression(adata, key, with_expression=with_expression and not is_mudata(adata))
    if copy and adata.isbacked:
        raise ValueError("A backed AnnData cannot be copied. Use copy=False, or adata.to_memory().")
    if adata.isbacked and adata.is_view:
        raise ValueError("A view of a backed AnnData cannot take results. Pass the whole object with mask_obs=.")


def _check_place_of_expression(adata: AnnData, key: str, *, with_expression: bool) -> None:
    """The expression of a result ``a`` would lie where a result ``a_expression`` has its observations' scores."""
    shorter = key.removesuffix(EXPRESSION)
    if shorter != key and _has_expression(adata, shorter):
        other = shorter
    elif with_expression and is_result(adata.uns.get(key + EXPRESSION)):
        other = key + EXPRESSION
    else:
        return
    raise ValueError(f"key_added={key!r} and the result {other!r} would share a place in .obsm. Choose another.")


def _has_expression(holder: Any, key: str) -> bool:
    """Whether ``obsm`` has an expression that belongs to a result under ``key``, and not to the user.

    It does not open the result, as a run may replace one of a newer format.
    """
    entry = holder.uns.get(key)
    if not is_result(entry) or key + EXPRESSION not in holder.obsm:
        return False
    return int(entry["format_version"]) >= 4 and "without_expression" not in entry


def detached(holder: Any) -> Any:
    """The same object, ready for results. A view of a MuData becomes one of its own, as that of an AnnData would."""
    if is_mudata(holder) and holder.is_view:
        holder.uns = dict(holder.uns)
    return holder


def write(adata: AnnData, key: str, matrices: Matrices, model: Model, **entries: Any) -> None:
    """Replace everything under ``key``, or nothing."""
    assign(_changes(adata, key, matrices, {"model": model.packed(), **entries}))


def write_run(holder: Any, key: str, own: Stored, modalities: Mapping[str, Stored]) -> None:
    """The same for a run. Co-modules are a result in each of two ``modalities``, and what they share in ``holder``."""
    earlier = holder.uns[key].get("mods", ()) if modalities and is_result(holder.uns.get(key)) else ()
    changes = [
        change
        for mod in set(map(str, earlier)) & set(getattr(holder, "mod", ())) - modalities.keys()
        for change in _changes(holder.mod[mod], key, Matrices(), None)
    ]
    for mod, stored in modalities.items():
        changes += _changes(holder.mod[mod], key, *stored)
    mods = {"mods": np.array(list(modalities), object)} if modalities else {}
    assign(changes + _changes(holder, key, own.matrices, mods | own.entries))


def _changes(holder: Any, key: str, matrices: Matrices, entries: dict[str, Any] | None) -> list[_Change]:
    """Without ``entries`` the result is removed."""
    if entries is not None and matrices.expression is None:
        entries = entries | {"without_expression": True}
    changes = [
        (holder, "varm", key, matrices.var_scores),
        (holder, "varm", key + LOADINGS, matrices.loadings),
        (holder, "varm", key + CONFIDENCE, matrices.confidence),
        (holder, "obsm", key, matrices.obs_scores),
        (holder, "obsm", key + ACTIVITY, matrices.activity),
        (holder, "uns", key, None if entries is None else {"format_version": FORMAT_VERSION, **entries}),
    ]
    if _has_expression(holder, key):
        changes.append((holder, "obsm", key + EXPRESSION, matrices.expression))
    elif matrices.expression is not None:
        if is_result(holder.uns.get(key)) and key + EXPRESSION in holder.obsm:
            warn(f".obsm[{key + EXPRESSION!r}] is replaced by the modules' expression. Another key_added keeps it.")
        changes.append((holder, "obsm", key + EXPRESSION, matrices.expression))
    return changes


def own_result(query: AnnData, key: str, scores: Array) -> Result | None:
    """The result under ``key``, if the modules with these gene scores were found in the query itself."""
    if not is_result(query.uns.get(key)):
        return None
    own = Result(query, key)
    return own if not own.is_scored and np.array_equal(own.model.scores, scores) else None


def write_scored(
    query: AnnData,
    key: str,
    source: "Result",
    chosen: Array,
    positions: Array,
    *,
    activity: Array,
    expression: Array,
    missing: Array,
) -> None:
    """Store the scores of ``source``'s modules in another object, which has its genes at ``positions``."""
    model = source.model.part(chosen)
    found = positions >= 0
    scores = model.scores
    if (own := own_result(query, key, scores)) is not None:
        # The query is the reference or a part of it, so the rest of its result still holds, and keeps its version.
        entry = {**query.uns[key], "modules": storable(own.modules.assign(missing_share=missing))}
        changes: list[_Change] = [(query, "obsm", key + ACTIVITY, activity), (query, "uns", key, entry)]
        if not own.has("without_expression"):
            changes.append((query, "obsm", key + EXPRESSION, expression))
        assign(changes)
        return
    if is_result(query.uns.get(key)) and not Result(query, key).is_scored:
        warn(f"The query's own result under {key!r} is replaced by the reference's modules. key_added= keeps both.")
    var_scores = np.zeros((query.n_vars, len(chosen)), np.float32)
    var_scores[positions[found]] = scores[found]
    names = np.where(found, np.asarray(query.var_names, object)[positions], model.var_names)
    model = replace(model, var_names=names, var_positions=positions)
    table = source.modules.iloc[chosen].drop(columns="depth_correlation", errors="ignore")
    members = activity * (source.passing(activity, chosen) & activity.any(1, keepdims=True))
    members /= np.abs(members).max(0, initial=1e-30)
    sizes = {"n_vars": np.count_nonzero(var_scores, axis=0), "n_obs": np.count_nonzero(members, axis=0)}
    table = table.assign(**sizes, missing_share=missing)
    entries = {"modules": storable(table), "params": deepcopy(source.entry("params")), "scored": True}
    if source.has("enrichment"):
        entries["enrichment"] = storable(source.table("enrichment", chosen.tolist()))
    matrices = Matrices(var_scores, obs_scores=members, activity=activity, expression=expression)
    write(query, key, matrices, model, **entries)


def write_part(source: "Result", key: str, chosen: Array) -> None:
    """Store some of a result's modules as a result of their own."""
    entries = {"modules": storable(source.modules.iloc[chosen])}
    for name in filter(source.has, TABLES):
        entries[name] = storable(source.table(name, chosen.tolist()))
    loadings = source.loadings if source.has_loadings else None
    confidence = source.confidence if source.has_confidence else None
    expression = source.expression if source.has_expression else None
    whole = source.var_scores, loadings, confidence, source.obs_scores, source.activity, expression
    matrices = Matrices._make(None if matrix is None else matrix[:, chosen] for matrix in whole)
    write(source.adata, key, matrices, source.model.part(chosen), params=deepcopy(source.entry("params")), **entries)


def add_table(result: "Result", name: str, table: pd.DataFrame) -> None:
    """Add a table to a result. The entry is copied, as views and shallow copies share it."""
    detached(result.adata).uns[result.key] = {
        **result.adata.uns[result.key],
        name: storable(table.reset_index(drop=True)),
    }


def assign(changes: list[_Change]) -> None:
    """Set each ``holder.<slot>[key]``, or remove it for None, and undo all if one step fails."""
    before = [(holder, slot, key, getattr(holder, slot).get(key)) for holder, slot, key, _ in changes]

    def put(mapping: MutableMapping[str, Any], key: str, value: Any) -> None:
        if value is not None:
            mapping[key] = value
        elif key in mapping:
            del mapping[key]

    try:
        for holder, slot, key, value in changes:
            put(getattr(holder, slot), key, value)
    except BaseException:
        for holder, slot, key, value in before:
            put(getattr(holder, slot), key, value)
        raise
