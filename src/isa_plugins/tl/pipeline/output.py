"""Turns scored modules into what is stored."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from ...core.driver.plan import Found
from ...core.matrix.data import Data
from ...core.relations.families import parents
from ...core.relations.kinds import kinds
from ...core.relations.overlaps import overlaps
from ...core.scoring.activities import Scored
from ...core.scoring.certainty import Certainty, assess
from ...core.scoring.expression import gene_means, own_expression
from ...core.scoring.sides import ScoredSides
from ...core.search.members import obs_directions
from ...core.types import Array
from ...results.layout import OF_A_SIDE, Matrices, storable, text_index
from ...results.trees import described
from ...results.writing.write import Stored, detached, write_run
from ..inputs import batches
from ..inputs.sides import ALONE
from .input import Selected
from .model import model_of
from .searching import Search

#: The settings that only the modalities record.
_OF_A_SIDE = {
    *OF_A_SIDE,
    "tuned_thresholds",
    "count_like",
    "depth_from",
    "null_model",
    "plugins",
    "fit_threshold",
    "prepared",
    "beyond_mask",
    "log_total",
    "gene_symbols",
}


class Output(NamedTuple):
    """What the object that holds the sides stores, and what each of its modalities does."""

    own: Stored
    modalities: dict[str, Stored]


def assembled(
    sides: Mapping[str, AnnData],
    n_obs: int,
    selected: Selected,
    search: Search,
    found: Found,
    scored: ScoredSides,
    params: Sequence[dict[str, Any]],
) -> Output:
    """A whole result for each side. Two sides also have one of what they share, over ``n_obs`` observations."""
    stored = {}
    for i, (mod, adata) in enumerate(sides.items()):
        part = selected.parts[i]
        sample = search.samples[i]
        scaling = search.views[i][1].scaling
        cut = search.plans[i].cuts.var[0]
        sure = assess(scored.sides[i], part.rows, sample, scaling, cut, beyond_mask="beyond_mask" in params[i])
        stored[mod] = _of_side(adata, part, sample.whole, found, scored.sides[i], sure, selected.batch_labels)
        stored[mod].entries["params"] = params[i]
    if len(sides) == 1:
        return Output(stored[ALONE], {})
    for own in stored.values():
        own.entries["modules"] = own.entries["modules"].rename(columns={"replication": "agreement"})
    return Output(_of_both(n_obs, selected, scored, stored), stored)


def written(holder: Any, key: str, output: Output, seeds: dict[str, int], *, copy: bool) -> Any:
    """The object, or its copy, with the result."""
    holder = holder.copy() if copy else detached(holder)
    write_run(holder, key, output.own._replace(entries=output.own.entries | {"seeds": seeds}), output.modalities)
    return holder


def _of_both(n_obs: int, selected: Selected, scored: ScoredSides, sides: Mapping[str, Stored]) -> Stored:
    entry, rows = next(iter(sides.values())).entries, selected.rows
    sizes = pd.DataFrame({f"n_vars_{mod}": own.entries["modules"]["n_vars"] for mod, own in sides.items()})
    table = entry["modules"].drop(columns=["n_vars", "var_threshold", "obs_threshold", "depth_correlation"])
    first, second = (own.entries["modules"] for own in sides.values())
    share = first["n_vars"] / sizes.sum(axis=1)
    kind, other = (np.asarray(own["kind"], object) for own in (first, second))
    table = table.assign(
        stability=share * first["stability"] + (1 - share) * second["stability"],
        variance_explained=(first["variance_explained"] + second["variance_explained"]) / 2,
        kind=np.where((kind == "") | (other == "technical"), other, kind),
    )
    entries: dict[str, Any] = {
        "modules": storable(pd.concat([sizes.sum(axis=1).rename("n_vars").astype(np.int64), sizes, table], axis=1)),
        "variance_explained": float(np.mean([own.entries["variance_explained"] for own in sides.values()])),
        "params": {name: deepcopy(value) for name, value in entry["params"].items() if name not in _OF_A_SIDE},
    }
    obs_scores, activity = (np.zeros((n_obs, len(table)), np.float32) for _ in range(2))
    obs_scores[rows], activity[rows] = scored.obs_scores.toarray(), scored.activity
    if (found := scored.sides[0].recurrence) is not None and (names := selected.batch_labels) is not None:
        members = obs_scores[rows] != 0
        entries["batches"] = batches.table(
            table.index, names, selected.parts[0].batches, scored.activity, members, found
        )
    return Stored(Matrices(obs_scores=obs_scores, activity=activity), entries)


def _of_side(
    adata: AnnData,
    part: Data,
    data: Data,
    found: Found,
    scored: Scored,
    sure: Certainty,
    batch_labels: Array | None,
) -> Stored:
    """The modules were found in ``part`` of ``adata``. ``data`` is that part, once normalized."""
    scored = replace(scored, modules=replace(scored.modules, var_scores=sure.var_scores))
    modules, activity, rows, columns = scored.modules, scored.activity, part.rows.rows, part.rows.columns
    gaps = None if scored.batches is None else scored.batches.gaps
    var_mean = gene_means(data, gaps)
    expression = own_expression(data, modules.var_scores.toarray(), var_mean, gaps)
    matrices = Matrices(
        var_scores=_placed(modules.var_scores, columns, adata.n_vars),
        loadings=sure.loadings,
        confidence=sure.confidence,
        q_values=sure.q_values,
        obs_scores=_placed(modules.obs_scores, rows, adata.n_obs),
        activity=_in_rows(activity, rows, adata.n_obs),
        expression=_in_rows(expression, rows, adata.n_obs),
    )
    model = model_of(scored, data, columns, adata.var_names, var_mean, batch_labels)
    table = _table(scored, data.depth).assign(stability=sure.stability, variance_explained=sure.variance_explained)
    directions = obs_directions(modules, scored.direction)
    table["obs_direction"] = directions
    table["broad"] = False if modules.is_broad is None else modules.is_broad
    shared = overlaps(modules, activity, directions)
    if modules.in_space is not None:
        table[["morans_i", "spatial_p_value", "n_neighbours"]] = modules.in_space
    kind = kinds(scored, shared, data.var, table["depth_correlation"].to_numpy())
    table["kind"] = kind
    table["parent"] = np.append(table.index, "")[parents(scored, shared, kind)]
    if found.parent is not None and found.basin is not None:
        table = described(table, found.modules, found.parent, found.basin, scored.kept)
    entries = {"model": model.packed(), "variance_explained": sure.total_explained}
    if scored.recurrence is not None and batch_labels is not None:
        members = (modules.obs_scores != 0).toarray()
        by_batch = batches.table(table.index, batch_labels, data.batches, activity, members, scored.recurrence)
        table["n_batches"] = by_batch["holds"].to_numpy().reshape(len(table), len(batch_labels)).sum(1)
        entries["batches"] = by_batch
    return Stored(matrices, entries | {"modules": storable(table)})


def _in_rows(values: Array, rows: Array, n_obs: int) -> Array:
    """The values of the analysed ``rows`` among all observations. The others get 0."""
    if len(rows) == n_obs:
        return np.ascontiguousarray(values)
    placed = np.zeros((n_obs, values.shape[1]), np.float32)
    placed[rows] = values
    return placed


def _placed(scores: sp.csc_array, positions: Array, length: int) -> Array:
    return sp.csc_array((scores.data, positions[scores.indices], scores.indptr), (length, scores.shape[1])).toarray("C")


def _table(scored: Scored, depth: Array) -> pd.DataFrame:
    modules, activity = scored.modules, scored.activity.T
    # Sums of rows that were centred differ by rounding alone.
    varies = depth.std() > 1e-4 * max(1, np.abs(depth).max())
    depth_z = ((depth - depth.mean()) / depth.std() if varies else 0 * depth).astype(np.float32)
    columns = {
        "n_vars": modules.n_vars.astype(np.int64),
        "n_obs": modules.n_obs.astype(np.int64),
        "var_threshold": modules.var_threshold,
        "obs_threshold": modules.obs_threshold,
        "strength": modules.strength,
        "z": modules.z,
        "p_value": modules.p_value,
        "replication": scored.replication,
        "n_seeds": modules.n_seeds,
        "n_iter": modules.n_iter,
        "depth_correlation": (activity @ depth_z / len(depth)).astype(float),
    }
    return pd.DataFrame(columns, index=text_index([f"M{i}" for i in range(len(modules))], "module"))
