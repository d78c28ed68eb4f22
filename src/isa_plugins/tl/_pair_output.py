"""Turns scored co-modules into what is stored."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from ..core.matrix.data import Data
from ..core.scoring.pairs import ScoredPair
from ..results.layout import OF_A_SIDE, Matrices
from . import _batches
from ._output import Output

#: The settings that only the modalities record.
_OF_A_SIDE = {*OF_A_SIDE, "tuned_thresholds", "count_like", "depth_from", "null_model", "plugins"}


def of_side(output: Output, params: dict[str, Any]) -> tuple[Matrices, dict[str, Any]]:
    """What is stored in a modality."""
    table = output.tables["modules"].rename(columns={"replication": "agreement"})
    return output.matrices, output.tables | {"model": output.model.packed(), "params": params, "modules": table}


def of_both(
    obs_names: pd.Index, first: Data, scored: ScoredPair, labels: Any, sides: Mapping[str, dict[str, Any]]
) -> tuple[Matrices, dict[str, Any]]:
    """What is stored in the MuData itself, given the entries of its ``sides``, and the data of the first."""
    entry, rows = next(iter(sides.values())), obs_names.get_indexer(first.obs.index)
    sizes = pd.DataFrame({f"n_vars_{mod}": own["modules"]["n_vars"] for mod, own in sides.items()})
    table = entry["modules"].drop(columns=["n_vars", "var_threshold", "obs_threshold", "depth_correlation"])
    entries: dict[str, Any] = {
        "modules": pd.concat([sizes.sum(axis=1).rename("n_vars").astype(np.int64), sizes, table], axis=1),
        "params": {name: deepcopy(value) for name, value in entry["params"].items() if name not in _OF_A_SIDE},
    }
    obs_scores, activity = (np.zeros((len(obs_names), len(table)), np.float32) for _ in range(2))
    obs_scores[rows], activity[rows] = scored.obs_scores.toarray(), scored.activity
    if (found := scored.sides[0].recurrence) is not None:
        members = obs_scores[rows] != 0
        entries["batches"] = _batches.table(table.index, labels, first.batches, scored.activity, members, found)
    return Matrices(None, None, obs_scores, activity), entries
