"""Turns modules into what is stored."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .. import store
from ..core.data import Data
from ..core.modules import Modules
from ..core.projections import Projection, View
from ..core.types import Array
from ..core.vectors import Vectors
from ..names import labels
from ._input import looks_raw


def assemble(
    shape: tuple[int, int], part: Data, data: Data, view: View, to_obs: Projection, modules: Modules
) -> tuple[tuple[Array, Array, Array], pd.DataFrame, dict[str, Any]]:
    """Gene scores, observation scores and activities; the table; and the model that scores other data.

    ``modules`` were found in ``data``, which holds the values of ``part`` of an AnnData of this ``shape``.
    """
    activity = to_obs.of_sparse(Vectors.from_columns(modules.var_scores))
    mean, std = np.array([[row.mean(dtype=float), row.std(dtype=float)] for row in activity]).reshape(-1, 2).T
    std = np.where(std > 0, std, 1)
    activity -= mean[:, None]
    activity /= std[:, None]
    rows, columns = part.rows.rows, part.rows.columns
    placed = np.zeros((shape[0], len(modules)), np.float32)
    placed[rows] = activity.T
    arrays = _placed(modules.var_scores, columns, shape[1]), _placed(modules.obs_scores, rows, shape[0]), placed
    model = _model(data, view) | {"var_positions": columns, "var_scores": store.packed(modules.var_scores)}
    return arrays, _table(modules, activity, data.depth), model | {"activity_mean": mean, "activity_std": std}


def _placed(scores: sp.csc_array, positions: Array, length: int) -> Array:
    return sp.csc_array((scores.data, positions[scores.indices], scores.indptr), (length, scores.shape[1])).toarray("C")


def _table(modules: Modules, activity: Array, depth: Array) -> pd.DataFrame:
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
        "n_seeds": modules.n_seeds,
        "n_iter": modules.n_iter,
        "depth_correlation": (activity @ depth_z / len(depth)).astype(float),
    }
    return pd.DataFrame(columns, index=store.text_index([f"M{i}" for i in range(len(modules))], "module"))


def _model(data: Data, view: View) -> dict[str, Any]:
    """The genes analysed and, if it can be applied to other observations, E_G's recipe."""
    model: dict[str, Any] = {"var_names": np.asarray(data.var.index.astype(str), dtype=object)}
    scaling = view.scaling
    center, scale = np.asarray(scaling.var_center), np.asarray(scaling.var_scale)
    if view.data is not data or (len(center) > 1 and scaling.groups_from not in data.obs):
        return model
    if len(center) > 1:
        used, first = np.unique(np.asarray(scaling.groups), return_index=True)
        center, scale, names = center[used], scale[used], labels(data.obs.iloc[first], scaling.groups_from)
        model |= {"groups_from": scaling.groups_from, "group_labels": np.asarray(names, dtype=object)}
    model |= {"var_center": center, "var_scale": scale, "standardize_obs": bool(scaling.standardize_obs)}
    return model | {"has_transform": scaling.transform is not None, "raw_counts": looks_raw(data)}
