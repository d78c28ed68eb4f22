"""Reads the result of `tl.hierarchy`."""

import numpy as np
import pandas as pd

from ..host.names import listed
from .read import Result


def linked(result: Result) -> pd.DataFrame:
    """A copy of the module table, if it is that of a whole hierarchy."""
    table = result.modules.set_axis(result.names)
    if "chain" not in table or not table["root"].isin(result.names).all():
        raise KeyError(f".uns[{result.key!r}] is no whole hierarchy. Run isa.tl.hierarchy, and pass its key.")
    return table.astype(dict.fromkeys(table.select_dtypes("category").columns, object))


def scanned_level(result: Result, var_threshold: float) -> float:
    """The scanned gene threshold that equals this one but for rounding."""
    levels = np.asarray(result.entry("params")["var_threshold"])
    if not (close := np.isclose(levels, var_threshold)).any():
        raise ValueError(f"There is no level {var_threshold}. Choose from: {listed(levels.round(10), 40)}.")
    return float(levels[close][0])
