"""The modules' curves along a column of ``obs``, for each branch."""

import numpy as np
import pandas as pd

from ...core.statistics.trends import Curves, fit_curves
from ...core.types import Array
from ...errors import warn
from ...host.names import as_name, column_of, listed
from ...results.read import Result

#: A curve needs so many observations, at two times or more.
_FEWEST_OBS = 5


def times_of(obs: pd.DataFrame, column: str) -> Array:
    """The column as numbers, with NaN where an observation has no time. Ordered categories count by their positions."""
    values = column_of(obs, column, "obs")
    if pd.api.types.is_datetime64_any_dtype(values) or pd.api.types.is_timedelta64_dtype(values):
        raise ValueError(f"obs[{column!r}] holds dates or durations. Turn them into numbers, such as days.")
    if not has_labels(values):
        times = _as_numbers(values).to_numpy(float, na_value=np.nan)
        return np.where(np.isfinite(times), times, np.nan)  # scanpy's pseudotime is infinite where no path leads
    if getattr(values.dtype, "ordered", False):
        return np.where(values.isna(), np.nan, values.cat.codes)
    raise ValueError(
        f"obs[{column!r}] has labels without an order, such as {listed(values.dropna().unique(), 3)}. Give numbers, or "
        "an order: pd.Categorical(labels, categories=[...], ordered=True)."
    )


def has_labels(values: pd.Series) -> bool:
    """Whether any value is no number, nor the text of one."""
    return bool(_as_numbers(values).count() < values.count())


def _as_numbers(values: pd.Series) -> pd.Series:
    return values if pd.api.types.is_numeric_dtype(values) else pd.to_numeric(values.astype(object), errors="coerce")


def curves_along(result: Result, column: str, groupby: str | None, values: Array) -> dict[str, Curves]:
    """The curves of ``values`` in each group, or in the one group "" without ``groupby``."""
    obs = result.obs
    times = times_of(obs, column)
    rows = np.flatnonzero(result.obs_analysed & ~np.isnan(times))
    groups = {"": rows}
    if groupby is not None:
        labels = column_of(obs, groupby, "obs").iloc[rows].reset_index(drop=True)
        groups = {as_name(name): rows[own.index] for name, own in labels.groupby(labels, observed=True)}
    usable = {name: own for name, own in groups.items() if len(own) >= _FEWEST_OBS and np.ptp(times[own]) > 0}
    need = f"{_FEWEST_OBS} observations with at least two values of {column!r}"
    if not usable:
        raise ValueError(f"A trend needs {need}{f' in a group of {groupby!r}' if groupby else ''}.")
    if left_out := [name for name in groups if name not in usable]:
        warn(f"These groups lack {need}, and are left out: {listed(left_out)}.")
    return {name: fit_curves(times[own], values[own]) for name, own in usable.items()}
