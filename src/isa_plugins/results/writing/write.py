"""Writes results, whole or not at all."""

from collections.abc import Mapping, MutableMapping
from copy import deepcopy
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from ...core.types import Array
from ...errors import warn
from ..layout import (
    ACTIVITY,
    CONFIDENCE,
    EXPRESSION,
    FORMAT_VERSION,
    LOADINGS,
    Q_VALUES,
    TABLES,
    Matrices,
    is_mudata,
    is_result,
    storable,
)
from ..lists import looks_beyond_mask
from ..model import Model
from ..read import Result

#: An AnnData or a MuData, one of its slots, a key there, and the new value.
Change: TypeAlias = tuple[Any, str, str, Any]

#: The matrices whose names were free for users before format version 4.
_SINCE_VERSION_4 = (("obsm", EXPRESSION), ("varm", Q_VALUES))


class Stored(NamedTuple):
    """What one object keeps of a result."""

    matrices: Matrices
    #: Those of ``uns[key]``.
    entries: dict[str, Any]


def check_writable(adata: AnnData, key: object, *, copy: bool = False, with_expression: bool = True) -> None:
    """Refuse, before any work, what could not be stored afterwards.

    ``with_expression`` says whether the modules' expression and q-values will be among it. A MuData never gets those.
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
                f"key_added={key!r} and the result {other!r} would share a place in .varm, so one would overwrite the "
                "other. Choose another key_added."
            )
    for slot, suffix in _SINCE_VERSION_4:
        _check_place(adata, key, slot, suffix, is_needed=with_expression and not is_mudata(adata))
    if copy and adata.isbacked:
        raise ValueError("A backed AnnData cannot be copied. Use copy=False, or adata.to_memory().")
    if adata.isbacked and adata.is_view:
        raise ValueError("A view of a backed AnnData cannot take results. Pass the whole object with mask_obs=.")


def _check_place(adata: AnnData, key: str, slot: str, suffix: str, *, is_needed: bool) -> None:
    """The expression of a result ``a`` would lie where a result ``a_expression`` has its scores, and so on."""
    shorter = key.removesuffix(suffix)
    if shorter != key and _owns(adata, shorter, slot, suffix):
        other = shorter
    elif is_needed and is_result(adata.uns.get(key + suffix)):
        other = key + suffix
    else:
        return
    raise ValueError(
        f"key_added={key!r} and the result {other!r} would share a place in .{slot}, so one would overwrite the other. "
        "Choose another key_added."
    )


def _owns(holder: Any, key: str, slot: str, suffix: str) -> bool:
    """Whether the matrix with this suffix belongs to a result under ``key``, and not to the user.

    It does not open the result, as a run may replace one of a newer format.
    """
    entry = holder.uns.get(key)
    if not is_result(entry) or key + suffix not in getattr(holder, slot):
        return False
    return int(entry["format_version"]) >= 4 and f"without{suffix}" not in entry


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


def _changes(holder: Any, key: str, matrices: Matrices, entries: dict[str, Any] | None) -> list[Change]:
    """Without ``entries`` the result is removed."""
    later = dict(zip(_SINCE_VERSION_4, (matrices.expression, matrices.q_values), strict=True))
    if entries is not None:
        entries = entries | {f"without{suffix}": True for (_, suffix), matrix in later.items() if matrix is None}
    changes = [
        (holder, "varm", key, matrices.var_scores),
        (holder, "varm", key + LOADINGS, matrices.loadings),
        (holder, "varm", key + CONFIDENCE, matrices.confidence),
        (holder, "obsm", key, matrices.obs_scores),
        (holder, "obsm", key + ACTIVITY, matrices.activity),
        (holder, "uns", key, None if entries is None else {"format_version": FORMAT_VERSION, **entries}),
    ]
    for (slot, suffix), matrix in later.items():
        is_owned = _owns(holder, key, slot, suffix)
        is_taken = is_result(holder.uns.get(key)) and key + suffix in getattr(holder, slot)
        if matrix is not None and is_taken and not is_owned:
            warn(
                f".{slot}[{key + suffix!r}] is replaced by the modules' {suffix[1:]}. To keep such an entry, pass "
                "another key_added."
            )
        if matrix is not None or is_owned:
            changes.append((holder, slot, key + suffix, matrix))
    return changes


def write_part(source: "Result", key: str, chosen: Array) -> None:
    """Store some of a result's modules as a result of their own."""
    entries = {"modules": storable(source.modules.iloc[chosen])}
    for name in filter(source.has, TABLES):
        entries[name] = storable(source.table(name, chosen.tolist()))
    loadings = source.loadings if source.has_loadings else None
    confidence = source.confidence if source.has_confidence else None
    expression = source.expression if source.has_expression else None
    q_values = source.q_values if source.has_q_values else None
    whole = source.var_scores, loadings, confidence, source.obs_scores, source.activity, expression, q_values
    matrices = Matrices._make(None if matrix is None else matrix[:, chosen] for matrix in whole)
    write(source.adata, key, matrices, source.model.part(chosen), params=copied_params(source), **entries)


def copied_params(source: "Result") -> dict[str, Any]:
    """The settings of a result of any version, for one of the present version."""
    return deepcopy(source.entry("params")) | ({"beyond_mask": True} if looks_beyond_mask(source) else {})


def add_table(result: "Result", name: str, table: pd.DataFrame) -> None:
    """Add a table to a result. The entry is copied, as views and shallow copies share it."""
    detached(result.adata).uns[result.key] = {
        **result.adata.uns[result.key],
        name: storable(table.reset_index(drop=True)),
    }


def assign(changes: list[Change]) -> None:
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
