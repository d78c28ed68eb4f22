"""A result whose modules are programs from elsewhere, and not the outcome of a search."""

from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from ...core.types import Array
from ..layout import Matrices, check_name, storable, text_index
from ..model import Model
from .write import write


def reference_of(scores: pd.DataFrame, key: str, table: pd.DataFrame | None = None, **params: Any) -> AnnData:
    """An object without observations for these ``scores``, which are all candidate genes by programs.

    Its model has only those. ``table`` has further columns for the module table.
    """
    for name in scores.columns:
        check_name(name)
    values = scores.to_numpy(np.float32)
    values = values / np.abs(values).max(0, initial=1e-30)
    n_vars, n_modules = values.shape
    model = Model(
        var_names=np.asarray(scores.index, object),
        var_positions=np.arange(n_vars),
        var_scores=sp.csc_array(values),
        activity_mean=np.zeros(n_modules),
        activity_std=np.ones(n_modules),
        normalization=None,
        fit=None,
        batches=None,
        batch_labels=None,
    )
    columns = {"n_vars": np.count_nonzero(values, axis=0), "n_obs": 0, "obs_threshold": 0.0, "obs_direction": "up"}
    columns["parent"] = ""
    modules = pd.DataFrame(columns, text_index(scores.columns, "module"))
    modules = modules if table is None else modules.join(table)
    out = AnnData(np.zeros((0, n_vars), np.float32), var=pd.DataFrame(index=text_index(scores.index)))
    no_obs: Array = np.zeros((0, n_modules), np.float32)
    matrices = Matrices(values, activity=no_obs, expression=no_obs.copy())
    write(out, key, matrices, model, modules=storable(modules), params=_params() | params)
    return out


def _params() -> dict[str, Any]:
    """What every result has of its settings. No plugin had a part in this one."""
    plugins = pd.DataFrame(columns=["stage", "name", "provider", "package", "version", "options"], dtype=object)
    return {
        "given": True,
        "direction": ["up", "up"],
        "threshold": "zscore",
        "refinement": "none",
        "plugins": storable(plugins),
        "version": metadata.version("isa-plugins"),
    }
