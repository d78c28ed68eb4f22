"""Turns modules into what is stored."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import store
from ..core.data import Data
from ..core.modules import Modules
from ..core.projections import Projection, View
from ..core.types import Array
from ..core.vectors import Vectors


def write(
    adata: AnnData, key: str, part: Data, data: Data, view: View, to_obs: Projection, modules: Modules, **entries: Any
) -> None:
    """Store ``modules``, which were found in ``data``: the values of ``part`` of ``adata``."""
    activity = to_obs.of_sparse(Vectors.from_columns(modules.var_scores))
    mean, std = np.array([[row.mean(dtype=float), row.std(dtype=float)] for row in activity]).reshape(-1, 2).T
    std = np.where(std > 0, std, 1)
    activity -= mean[:, None]
    activity /= std[:, None]
    rows, columns = part.rows.rows, part.rows.columns
    store.write(
        adata,
        key,
        _placed(modules.var_scores.toarray(), columns, adata.n_vars),
        _placed(modules.obs_scores.toarray(), rows, adata.n_obs),
        _placed(activity.T, rows, adata.n_obs),
        modules=_table(modules, activity, data.depth),
        model=_model(data, view) | {"activity_mean": mean, "activity_std": std},
        **entries,
    )


def _placed(values: Array, positions: Array, length: int) -> Array:
    out = np.zeros((length, values.shape[1]), np.float32)
    out[positions] = values
    return out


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
    """What it takes to score other observations: the genes analysed and, if it is that simple, E_G's recipe."""
    model: dict[str, Any] = {"var_names": np.asarray(data.var.index.astype(str), dtype=object)}
    scaling = view.scaling
    center, scale = np.asarray(scaling.var_center), np.asarray(scaling.var_scale)
    if view.data is data and len(center) == 1:
        model |= {"var_center": center[0], "var_scale": scale[0], "standardize_obs": scaling.standardize_obs}
        model["has_transform"] = scaling.transform is not None
    return model
