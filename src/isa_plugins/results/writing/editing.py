"""Renames, drops and merges the modules of a stored result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...core.types import Array
from ...errors import warn
from ...host.names import listed
from ..layout import ACTIVITY, CONFIDENCE, EXPRESSION, LOADINGS, Q_VALUES, TABLES, check_name, storable, text_index
from ..model import Model
from ..read import Result, Which
from .write import assign

#: For each new module's name, the positions of the old ones that make it up.
Groups = dict[str, list[int]]
#: What cannot be known of a merged module from its parts.
_UNKNOWN = (
    "stability",
    "variance_explained",
    "replication",
    "agreement",
    "depth_correlation",
    "morans_i",
    "spatial_p_value",
    "n_neighbours",
)
#: The first format version in which a module can be a mix of a fit's profiles.
_VERSION_OF_MIX = 3


def edit(
    result: Result,
    *,
    rename: Mapping[Any, str] | None = None,
    drop: Which = None,
    merge: Mapping[str, Sequence[str | int]] | None = None,
    gene_symbols: str | None = None,
) -> None:
    """Change the result in its object, and in both modalities of co-modules; or change nothing."""
    groups = _groups(result, rename or {}, drop, merge or {})
    if "chain" in result.modules and result.modules["root"].isin(result.names).all() and (drop is not None or merge):
        raise ValueError("A hierarchy's modules can only be renamed. Take one level out with isa.tl.level first.")
    changes = {mod: _changed(part, groups) for mod, part in [("", result), *result.sides.items()]}
    if result.sides:
        table = changes[""]["uns", result.key]["modules"]
        for mod, side in result.sides.items():
            table[f"n_vars_{mod}"] = changes[mod]["uns", side.key]["modules"]["n_vars"]
        table["n_vars"] = sum(table[f"n_vars_{mod}"] for mod in result.sides)
    if gene_symbols is not None:
        for mod, part, column in result.parts(gene_symbols):
            part.gene_names(column)  # an unknown column is refused
            entry = changes[mod]["uns", part.key]
            entry["params"] = entry["params"] | {"gene_symbols": column}
    holders = {"": result.adata} | {mod: side.adata for mod, side in result.sides.items()}
    assign([(holders[mod], *place, value) for mod, own in changes.items() for place, value in own.items()])


def _groups(result: Result, rename: Mapping[Any, str], drop: Which, merge: Mapping[str, Sequence[str | int]]) -> Groups:
    if not isinstance(rename, Mapping) or not isinstance(merge, Mapping):
        raise TypeError("Pass mappings, such as rename={'M0': 'B cell'} and merge={'T cell': ['M1', 'M4']}.")
    _warn_of_namesakes(result, [*rename, drop, *merge.values()])
    new = [(name, [result.position(old)]) for old, name in rename.items()]
    for name, parts in merge.items():
        if len(own := sorted(result.positions([] if parts is None else parts).tolist())) < 2:
            raise ValueError(f"merge[{name!r}] needs two modules or more; got {parts!r}. To name one, use rename=.")
        new.append((name, own))
    used = pd.Index([k for _, own in new for k in own] + ([] if drop is None else result.positions(drop).tolist()))
    if used.has_duplicates:
        twice = listed(result.names[used[used.duplicated()].unique()])
        raise ValueError(
            "A module can be renamed, dropped or merged only once in a call, but these are given more than once: "
            f"{twice}."
        )
    new += [(name, [k]) for k, name in enumerate(result.names) if k not in used]
    for name, _ in new:
        check_name(name)
    if (names := pd.Index([name for name, _ in new])).has_duplicates:
        raise ValueError(
            f"Two modules would be named {listed(names[names.duplicated()])}. Choose another name, or join them with "
            "merge=."
        )
    return dict(sorted(new, key=lambda item: item[1]))


def _warn_of_namesakes(result: Result, choices: list[Any]) -> None:
    """Programs from elsewhere are often named by numbers from 1, and positions start at 0."""
    given = [own for choice in choices for own in (choice if isinstance(choice, list | tuple | range) else [choice])]
    for number in given:
        if type(number) is int and str(number) in result.names and result.position(str(number)) != number:
            meant = result.names[result.position(number)]
            warn(f"{number} is a position, and so means the module {meant!r}. For the name, pass '{number}'.")


def _changed(result: Result, groups: Groups) -> dict[tuple[str, str], Any]:
    """The new values of one object, by slot and key. A merged module's activity is the sum of its parts'."""
    key, first = result.key, np.array([own[0] for own in groups.values()], int)
    joined = np.zeros((len(result.names), len(groups)), bool)
    for k, parts in enumerate(groups.values()):
        joined[parts, k] = True
    merged, model = np.flatnonzero(joined.sum(0) > 1), None if result.sides else result.model
    mix, old = joined * (np.ones(len(joined)) if model is None else model.activity_std)[:, None], result.activity
    analysed = result.obs_analysed & (not result.is_scored)
    std = (old[analysed] @ mix).std(0) if analysed.sum() > 1 else np.linalg.norm(mix, axis=0)
    std = np.where((joined.sum(0) > 1) & (std > 0), std, mix.max(0, initial=0))
    mix /= std

    def combined(values: Array, *, largest: bool = False) -> Array:
        out = values[:, first]
        for k in merged:
            own = values[:, joined[:, k]]
            out[:, k] = own[np.arange(len(own)), np.abs(own).argmax(1)] if largest else own @ mix[joined[:, k], k]
        return out

    new: dict[tuple[str, str], Any] = {("obsm", key + ACTIVITY): combined(old)}
    table = _table(result, groups, first, merged)
    if result.has_obs_scores:
        new["obsm", key] = combined(result.obs_scores, largest=True)
        if "n_obs" in table:
            table.loc[table.index[merged], "n_obs"] = np.count_nonzero(np.nan_to_num(new["obsm", key][:, merged]), 0)
    entry = _entry(result, groups)
    if model is not None:
        edited = _model(model, joined, first, std)
        new["varm", key] = _summed(result.matrix("varm", key), joined, model)
        if result.has_expression:
            new["obsm", key + EXPRESSION] = _expression(result.expression, joined, first, model)
        if result.has_loadings:
            new["varm", key + LOADINGS] = combined(result.loadings)
        if result.has_confidence:
            new["varm", key + CONFIDENCE] = combined(result.confidence, largest=True)
        if result.has_q_values:  # a gene follows a merged module if it follows any part
            q_values = result.q_values
            by_module = [np.minimum(len(own) * q_values[:, own].min(1), 1) for own in groups.values()]
            new["varm", key + Q_VALUES] = np.reshape(by_module, (len(groups), len(q_values))).T.astype(np.float32)
        for k in merged.tolist():  # it is on where any one part would be, with the others off
            own, is_share = joined[:, k], model.fit is not None and model.fit.nonnegative
            falls = "obs_direction" in table and table["obs_direction"].iloc[k] == "down"
            level = model.activity_mean[own] * (is_share and not falls)
            cuts = result.modules["obs_threshold"].to_numpy()[own] * model.activity_std[own] + level - level.sum()
            table.loc[table.index[k], ["obs_threshold", "n_vars"]] = cuts.min() / std[k], edited.var_scores[:, [k]].nnz
        entry["model"] = edited.packed()
        if edited.mix is not None:
            entry["format_version"] = max(int(entry["format_version"]), _VERSION_OF_MIX)
    return new | {("uns", key): entry | {"modules": storable(table)}}


def _summed(scores: Array, joined: Array, model: Model) -> Array:
    """The scores of a merged module are the sum of its parts'. So whatever is linear in them adds up too."""
    return (scores @ joined / _peaks(model, joined)).astype(np.float32)


def _peaks(model: Model, joined: Array) -> Array:
    return np.where(joined.sum(0) > 1, np.abs(model.scores @ joined).max(0, initial=1e-30), 1)


def _expression(expression: Array, joined: Array, first: Array, model: Model) -> Array:
    """The weighted means of the new modules' genes. Those of merged modules follow from their parts', without data."""
    scores = model.scores[model.var_positions >= 0].astype(float)  # a query may have lacked some genes
    edited = expression[:, first]
    for k in np.flatnonzero(joined.sum(0) > 1):
        parts = joined[:, k]
        weighted_sum = expression[:, parts] @ np.abs(scores[:, parts]).sum(0)
        total_weight = np.abs(scores[:, parts].sum(1)).sum()
        edited[:, k] = weighted_sum / total_weight if total_weight > 0 else 0
    return edited


def _model(model: Model, joined: Array, first: Array, std: Array) -> Model:
    part, mean = model.part(first), model.activity_mean @ joined
    if joined.sum() == len(first):
        return part
    var_scores = sp.csc_array(_summed(model.scores, joined, model))
    if model.fit is not None:
        mix = model.mixing() @ joined
        return replace(part, var_scores=var_scores, activity_mean=mean, activity_std=std, mix=mix)
    peaks, batches = _peaks(model, joined), model.batches
    return replace(
        part,
        var_scores=var_scores,
        activity_mean=mean / peaks,
        activity_std=std / peaks,
        batches=batches and replace(batches, offsets=batches.offsets @ joined / peaks),
    )


def _table(result: Result, groups: Groups, first: Array, merged: Array) -> pd.DataFrame:
    old = result.modules.set_axis(result.names)
    old = old.astype(dict.fromkeys(old.select_dtypes(exclude=["number", "bool"]).columns, object))
    table = old.iloc[first].set_axis(text_index(list(groups), "module")).copy()
    for name in table.index[merged]:
        parts = old.iloc[groups[name]]
        table.loc[name, table.columns.intersection(_UNKNOWN)] = np.nan
        if "p_value" in table:
            table.loc[name, "p_value"] = parts["p_value"].max()
        for column in table.columns.intersection(["kind", "parent"]):
            table.loc[name, column] = parts[column].iloc[0] if parts[column].nunique() == 1 else ""
        if "obs_direction" in table and parts["obs_direction"].nunique() > 1:
            table.loc[name, "obs_direction"] = result.obs_direction
    now = {result.names[k]: name for name, own in groups.items() for k in own}
    for column in table.columns.intersection(["parent", "root"]):

        def heir(name: str, above: pd.Series = old[column]) -> str:
            """The present name of a module or, if that was dropped, of the next above it."""
            return now.get(name) or (heir(above[name]) if name in above.index and above[name] != name else "")

        table[column] = [heir(name) for name in table[column]]
    if "parent" in table:
        table.loc[table["parent"] == table.index, "parent"] = ""
    return table


def _entry(result: Result, groups: Groups) -> dict[str, Any]:
    """``uns``, whose tables keep only the rows of modules that are what they were."""
    entry, same = result.entries(), {result.names[own[0]]: name for name, own in groups.items() if len(own) == 1}
    for name in filter(result.has, TABLES):
        rows = result.table(name, list(same))
        entry[name] = storable(rows.assign(module=rows["module"].map(same)))
    if result.has("priors"):
        now = {result.names[k]: name for name, own in groups.items() for k in own}
        entry["priors"] = storable(entry["priors"].assign(module=[now.get(m, "") for m in entry["priors"]["module"]]))
    if len(same) < len(result.names):
        entry.pop("variance_explained", None)
    return entry
