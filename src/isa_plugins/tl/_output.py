"""Turns scored modules into what is stored."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..core.engine.projections import View
from ..core.matrix.batches import centred
from ..core.matrix.data import Data
from ..core.scoring.activities import Scored
from ..core.scoring.loadings import loadings
from ..core.search.rounds import Found
from ..core.types import Array
from ..host.names import labels
from ..results.layout import Matrices, text_index
from ..results.model import Model, Recipe
from . import _batches
from ._scale import looks_raw, summary
from ._tree import described


class Output(NamedTuple):
    """A result, but for its settings."""

    matrices: Matrices
    model: Model
    tables: dict[str, pd.DataFrame]


def assemble(
    shape: tuple[int, int], part: Data, data: Data, found: Found, scored: Scored, batch_labels: Array | None
) -> Output:
    """The modules were found in ``data``, which holds the values of ``part`` of an AnnData of this ``shape``."""
    modules, activity, rows, columns = scored.modules, scored.activity, part.rows.rows, part.rows.columns
    placed = np.ascontiguousarray(activity)
    if len(rows) < shape[0]:
        placed = np.zeros((shape[0], len(modules)), np.float32)
        placed[rows] = activity
    matrices = Matrices(
        var_scores=_placed(modules.var_scores, columns, shape[1]),
        loadings=loadings(part.rows.with_all_columns(), centred(activity, data.batches), joint=scored.fit is not None),
        obs_scores=_placed(modules.obs_scores, rows, shape[0]),
        activity=placed,
    )
    model = Model(
        var_names=np.asarray(data.var.index.astype(str), dtype=object),
        var_positions=columns,
        var_scores=modules.var_scores,
        activity_mean=scored.mean,
        activity_std=scored.std,
        recipe=_recipe(data, scored.view),
        fit=scored.fit,
        columns=np.arange(len(modules)),
        batches=scored.batches,
        batch_labels=batch_labels,
    )
    table = _table(scored, data.depth)
    if found.parent is not None and found.basin is not None:
        table = described(table, found.modules, found.parent, found.basin, scored.kept)
    if scored.recurrence is None or batch_labels is None:
        return Output(matrices, model, {"modules": table})
    members = (modules.obs_scores != 0).toarray()
    by_batch = _batches.table(table.index, batch_labels, data.batches, activity, members, scored.recurrence)
    table["n_batches"] = by_batch["holds"].to_numpy().reshape(len(table), len(batch_labels)).sum(1)
    return Output(matrices, model, {"modules": table, "batches": by_batch})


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


def _recipe(data: Data, view: View) -> Recipe | None:
    """That of ``view``, if it can be applied to other observations."""
    scaling, names = view.scaling, None
    center, scale = np.asarray(scaling.var_center), np.asarray(scaling.var_scale)
    if view.data is not data or (len(center) > 1 and scaling.groups_from not in data.obs):
        return None
    if len(center) > 1:
        used, first = np.unique(np.asarray(scaling.groups), return_index=True)
        center, scale = center[used], scale[used]
        names = np.asarray(labels(data.obs.iloc[first], scaling.groups_from), dtype=object)
    return Recipe(
        var_center=center,
        var_scale=scale,
        standardize_obs=bool(scaling.standardize_obs),
        has_transform=scaling.transform is not None or scaling.obs_factor is not None,
        values=summary(data),
        state={name: np.array(value) for name, value in scaling.state.items()} or None,
        var_state={name: np.array(value) for name, value in scaling.var_state.items()} or None,
        raw_counts=looks_raw(data),
        groups_from=None if names is None else scaling.groups_from,
        group_labels=names,
    )
