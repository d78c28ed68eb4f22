"""Where a result lives in an AnnData, and in which types."""

import sys
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.types import Array

FORMAT_VERSION = 4
#: Suffixes of a result's key in ``obsm`` and in ``varm``.
ACTIVITY = "_activity"
EXPRESSION = "_expression"
LOADINGS = "_loadings"
CONFIDENCE = "_confidence"
Q_VALUES = "_qvalues"
#: From this confidence, plots and the report call a gene sure.
SURE = 0.9
#: The default keys of modules and of co-modules.
KEY, PAIR_KEY = "isa", "comodules"
#: The options of co-modules that each side has for itself.
OF_A_SIDE = (
    "var_threshold",
    "obs_threshold",
    "direction",
    "data_kind",
    "normalizer",
    "weight",
    "threshold",
    "layer",
    "mask_var",
)
#: The entries of ``uns`` that are long tables, with a column ``module``.
TABLES = ("enrichment", "associations", "batches", "contrasts", "trends")


class Matrices(NamedTuple):
    """What a result keeps in ``varm`` and ``obsm``. Data that was only scored lacks some, and so does a MuData."""

    var_scores: Array | None = None
    loadings: Array | None = None
    confidence: Array | None = None
    obs_scores: Array | None = None
    activity: Array | None = None
    expression: Array | None = None
    q_values: Array | None = None


def check_name(name: object) -> None:
    """Refuse what could not be a module's name in every table and file."""
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise ValueError(f"A module's name must be text on one line, without tabs; got {name!r}.")


def is_result(entry: object) -> bool:
    """Whether an entry of ``uns`` is a result, of any version."""
    return hasattr(entry, "keys") and "format_version" in entry and "modules" in entry  # type: ignore[operator]


def is_mudata(value: object) -> bool:
    """Whether it is a MuData, without importing that optional package."""
    return isinstance(value, getattr(sys.modules.get("mudata"), "MuData", ()))


def text_index(values: Any, name: str | None = None) -> pd.Index:
    """An index of strings that every supported anndata writes."""
    return pd.Index(np.asarray(values, dtype=object), dtype=object, name=name)


def plain(table: pd.DataFrame) -> pd.DataFrame:
    """A stored table with text in place of the categories that a writer may have made of it."""
    return table.astype(dict.fromkeys(table.select_dtypes("category").columns, object))


def storable(table: pd.DataFrame) -> pd.DataFrame:
    """A table with its text in the form that every supported anndata writes."""
    text = dict.fromkeys(table.select_dtypes(exclude=["number", "bool"]).columns, object if len(table) else "category")
    return table.astype(text).set_axis(text_index(table.index.astype(str), table.index.name))
