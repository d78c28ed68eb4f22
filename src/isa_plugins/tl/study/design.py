"""What a study compares: its samples at their levels, and how they are paired."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core.statistics.linear import Means, solver
from ...core.types import Array
from ...errors import warn
from ...host.names import column_of, listed
from ...pp._recipe import Recipe

_CONTROL = (
    r"control|ctrl|untreated|unstim\w*|vehicle|dmso|mock|healthy|normal|baseline|wt|wild.?type|non.?targeting|ntc?"
)
#: Within a sample, a numeric condition has at most this many values. More are a measurement of the cells.
_MOST_DOSES = 50


@dataclass(frozen=True)
class Design:
    """The cells that count. A *unit* is the cells of one sample at one level."""

    column: str
    #: By position in ``obs``: ``sample``, ``level``, ``group`` and the number of the ``unit``.
    cells: pd.DataFrame
    #: For each covariate: cells by columns.
    covariates: dict[str, pd.DataFrame]
    #: The reference first. A numeric condition has none.
    levels: list[str]
    is_paired: bool

    def units(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Those of some ``cells``, with their ``sample``, ``level`` and ``n_cells``."""
        grouped = cells.groupby("unit")
        return grouped[["sample", "level"]].first().assign(n_cells=grouped.size())

    def means(self, cells: pd.DataFrame, activity: Array) -> Means:
        """The mean activities of the `units`."""
        grouped = pd.DataFrame(activity[cells.index], dtype=float).groupby(cells["unit"].to_numpy())
        n, variance = grouped.size().to_numpy(), grouped.var().fillna(0).to_numpy()
        # A bulk sample is one observation, and has only the variance between samples.
        spread = (n - 1) @ variance / (n - 1).sum() if n.max() > 1 else np.full(activity.shape[1], 1e-6)
        return Means(grouped.mean().to_numpy(), variance / n[:, None], n, np.maximum(spread, 1e-12))

    def matrix(self, cells: pd.DataFrame, covariates: Sequence[str] | None = None) -> Array:
        """`units` by terms: the effects first, and then the samples or a constant, and the covariates."""
        units = self.units(cells)
        level = units["level"].to_numpy()[:, None]
        own = pd.get_dummies(units["sample"].astype(str)) if self.is_paired else np.ones(len(units))
        more = (
            self.covariates[name].loc[cells.index].groupby(cells["unit"]).mean()
            for name in (self.covariates if covariates is None else covariates)
        )
        return np.column_stack([level == self.levels[1:] if self.levels else level, own, *more]).astype(float)

    @property
    def effects(self) -> list[str]:
        """The levels that are compared with the reference; for a numeric condition, its name."""
        return self.levels[1:] or [self.column]


def designed(
    obs: pd.DataFrame,
    analysed: Array,
    column: str,
    sample: str | None,
    reference: Any,
    groupby: str | None,
    covariates: Sequence[str],
) -> Design:
    """Tell the design from the labels of the ``analysed`` observations. Without ``sample``, each is one."""
    names = [column, *filter(None, [sample, groupby]), *covariates]
    if len(set(names)) < len(names):
        raise ValueError(
            f"The condition, sample, groupby and covariates must be different columns; got {listed(names)}."
        )
    table = pd.DataFrame({name: column_of(obs, name, "obs").array for name in names})[analysed]
    table = table.replace([np.inf, -np.inf], np.nan)
    if (missing := table.isna().sum()).any():
        counts = listed(f"{n} lack {name!r}" for name, n in missing.items() if n)
        if not len(table := table.dropna()):
            raise ValueError(f"No observation has all of its labels: {counts}.")
        warn(f"Observations with missing labels are left out: {counts}.")
    values = table[column]
    if values.nunique() < 2:
        raise ValueError(f"obs[{column!r}] has fewer than two different values, so there is nothing to compare.")
    is_numeric = pd.api.types.is_numeric_dtype(values) and values.nunique() > 2 and reference is None
    levels = [] if is_numeric else _levels(values, reference)
    samples = table[sample] if sample else pd.Series(table.index, table.index)
    cells = pd.DataFrame({"sample": samples.astype(str), "level": values.astype(float if is_numeric else str)})
    cells["group"] = "" if groupby is None else table[groupby].astype(str)
    cells, is_paired = _paired(cells, column, is_numeric=is_numeric)
    cells = cells.assign(unit=cells.groupby(["sample", "level"]).ngroup())
    return Design(column, cells, {name: _terms(table[name]) for name in covariates}, levels, is_paired)


def check_rows_are_samples(is_continuous: bool, recipe: Recipe | None) -> None:
    """Refuse to take cells or spots for replicates. How the data was prepared tells best what it is."""
    if not (is_continuous if recipe is None else recipe.has_samples):
        raise ValueError(
            "Cells and spots are no replicates, so a contrast of them needs the column of obs with the samples: "
            "sample= (--sample). If each row is a sample after all, name a column that tells the rows apart."
        )


def check(design: Design, sample: str | None) -> None:
    """Refuse a design that cannot tell the condition from something else, or from noise."""
    n_effects = len(design.effects)
    if not solver(design.matrix(design.cells, []), n_effects)[2]:
        raise ValueError(
            f"There are no replicates: each level of {design.column!r} has one {sample or 'sample'!r}, so its effect "
            "cannot be told from that sample's own. Cells are not replicates. Name a column with several samples for a "
            "level."
        )
    for count, name in enumerate(design.covariates, 1):
        rows, _, df = solver(design.matrix(design.cells, list(design.covariates)[:count]), n_effects)
        if np.isnan(rows[:, 0]).all():
            raise ValueError(
                f"{design.column!r} is confounded with the covariate {name!r}: the one follows from the other. "
                f"Leave {name!r} out, and bear in mind that an effect may be its own."
            )
        if not df:
            raise ValueError(f"With the covariate {name!r}, no replicates are left to tell the noise. Leave it out.")


def _levels(values: pd.Series, reference: Any) -> list[str]:
    found = values.astype("category").cat.remove_unused_categories().cat.categories
    levels = list(found.astype(str))
    if reference is None:
        first = next((level for level in levels if re.fullmatch(_CONTROL, level, re.I)), levels[0])
    else:
        first = next((level for level, own in zip(levels, found, strict=True) if own == reference), str(reference))
    if first not in levels:
        raise ValueError(f"reference={reference!r} is no level of {values.name!r}. Choose from: {listed(levels, 30)}.")
    return [first, *(level for level in levels if level != first)]


def _paired(cells: pd.DataFrame, column: str, *, is_numeric: bool) -> tuple[pd.DataFrame, bool]:
    """Samples are their own controls if half of them have several levels. Else each keeps its commonest."""
    counts = cells.groupby(["sample", "level"]).size()
    n_levels = counts.groupby("sample").size()
    if is_numeric and n_levels.max() > _MOST_DOSES:
        raise ValueError(
            f"obs[{column!r}] differs from cell to cell, so it is no condition. Bin it, or use tl.associate."
        )
    if (n_levels > 1).mean() >= 0.5:
        if len(alone := n_levels.index[n_levels == 1]):
            warn(f"The test is paired, so samples with only one {column!r} hardly count: {listed(alone)}.")
        return cells, True
    usual = cells["level"] == cells["sample"].map(dict(counts.groupby("sample").idxmax().to_list()))
    if not usual.all():
        mixed = listed(n_levels.index[n_levels > 1])
        warn(f"The test is unpaired, so {(~usual).sum()} cells with a second {column!r} are left out of: {mixed}.")
    return cells[usual], False


def _terms(values: pd.Series) -> pd.DataFrame:
    if pd.api.types.is_numeric_dtype(values):
        return (values.astype(float) - values.astype(float).mean()).to_frame()
    if values.nunique() > 1000:
        raise ValueError(
            f"The covariate {values.name!r} has {values.nunique()} labels. Group them, or make it numeric."
        )
    return pd.get_dummies(values.astype(str))
