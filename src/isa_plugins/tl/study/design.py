"""What a study compares: its samples at their levels, and how they are paired."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ...core.statistics.linear import Means, solver
from ...core.types import Array
from ...errors import warn
from ...host import log
from ...host.names import column_of, listed
from ...pp._recipe import Recipe
from .levels import is_named_like_groups, may_be_labels, ordered_levels

#: Within a sample, a numeric condition has at most this many values. More are a measurement of the cells.
_MOST_DOSES = 50
#: Where most samples have one level, a second with less than this share of a sample's cells is a wrong label.
_STRAY = 0.1
#: Bulk samples have fewer technical replicates than this.
_MOST_REPLICATES = 5


@dataclass(frozen=True, kw_only=True)
class Design:
    """The observations that count, which are called cells here. A *unit* is the cells of one sample at one level."""

    column: str
    #: By position in ``obs``: ``sample``, ``level``, ``group`` and the number of the ``unit``.
    cells: pd.DataFrame
    #: For each covariate: cells by columns.
    covariates: dict[str, pd.DataFrame]
    #: The reference first. A numeric condition has none.
    levels: list[str]
    #: Paired samples each have a fixed term. If only some are paired, the term is random.
    pairing: Literal["unpaired", "paired", "partly paired"]
    #: Whether each row is a whole sample or a pseudobulk. Two rows of a unit are then technical replicates.
    has_bulk_rows: bool

    def units(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Those of some ``cells``, with their ``sample``, ``level`` and ``n_cells``."""
        grouped = cells.groupby("unit")
        return grouped[["sample", "level"]].first().assign(n_cells=grouped.size())

    def means(self, cells: pd.DataFrame, scores: Array) -> Means:
        """The mean scores of the `units`."""
        grouped = pd.DataFrame(scores[cells.index], dtype=float).groupby(cells["unit"].to_numpy())
        means = grouped.mean().to_numpy()
        n = grouped.size().to_numpy()
        if self.has_bulk_rows or n.max() == 1:  # there is only the variance between samples
            return Means(means, 0 * means, np.ones(len(n)), np.full(scores.shape[1], 1e-6))
        variance = grouped.var().fillna(0).to_numpy()
        pooled_variance = (n - 1) @ variance / (n - 1).sum()
        return Means(means, variance / n[:, None], n, np.maximum(pooled_variance, 1e-12))

    def matrix(self, cells: pd.DataFrame) -> Array:
        """`units` by terms: the effects first, and then the samples or a constant, and the covariates."""
        units = self.units(cells)
        level = units["level"].to_numpy()[:, None]
        effects = level == self.levels[1:] if self.levels else level
        intercepts = pd.get_dummies(units["sample"].astype(str)) if self.pairing == "paired" else np.ones(len(units))
        covariates = [terms.loc[cells.index].groupby(cells["unit"]).mean() for terms in self.covariates.values()]
        return np.column_stack([effects, intercepts, *covariates]).astype(float)

    def testable(self, cells: pd.DataFrame) -> Array:
        """Whether each effect can be told from the other terms in these cells, and from noise."""
        estimator, _, df = solver(self.matrix(cells), len(self.effects))
        return ~np.isnan(estimator[:, 0]) & (df > 0)

    def with_covariate(self, name: str, terms: pd.DataFrame) -> "Design":
        """The same design with one more."""
        return replace(self, covariates=self.covariates | {name: terms})

    def can_take(self, terms: pd.DataFrame) -> bool:
        """Whether every effect that is testable stays so with one more covariate."""
        return np.array_equal(self.with_covariate("", terms).testable(self.cells), self.testable(self.cells))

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
    *,
    is_continuous: bool = False,
) -> Design:
    """Tell the design from the labels of the ``analysed`` observations. Without ``sample``, each is one.

    A design that cannot tell the condition from something else, or from noise, is refused.
    """
    names = [column, *filter(None, [sample, groupby]), *covariates]
    if len(set(names)) < len(names):
        raise ValueError(
            f"The condition, sample, groupby and covariates must be different columns; got {listed(names)}."
        )
    table = _labelled(obs, analysed, names, sample)
    values = table[column]
    if values.nunique() < 2:
        raise ValueError(f"obs[{column!r}] has fewer than two different values, so there is nothing to compare.")
    is_trend = pd.api.types.is_numeric_dtype(values) and values.nunique() > 2 and reference is None
    if is_trend and is_named_like_groups(column):
        warn(
            f"obs[{column!r}] seems to number groups, but is tested as a trend because it is numeric. To compare the "
            "groups, pass the control group as reference=."
        )
    samples = table[sample] if sample else pd.Series(table.index, table.index)
    cells = pd.DataFrame({"sample": samples.astype(str), "level": values.astype(float if is_trend else str)})
    cells["group"] = "" if groupby is None else table[groupby].astype(str)
    if is_trend and cells.groupby("sample")["level"].nunique().max() > _MOST_DOSES:
        raise ValueError(
            f"obs[{column!r}] differs from cell to cell within a sample, so it cannot be tested as a condition. Bin it "
            "into a few levels, or follow the modules along it with isa.tl.trend."
        )

    cells = _without_strays(cells, column)
    cells = cells.assign(unit=cells.groupby(["sample", "level"]).ngroup())
    sizes = cells.groupby(["group", "unit"])["unit"].transform("size")
    design = Design(
        column=column,
        cells=cells,
        covariates={},
        levels=[] if is_trend else ordered_levels(values, reference),
        pairing="unpaired",
        has_bulk_rows=bool(sizes.median() == 1 or (is_continuous and sizes.median() < _MOST_REPLICATES)),
    )
    design = _with_pairing(design)
    if not design.testable(cells).any():
        raise ValueError(
            f"There are no replicates: each level of {column!r} has one {sample or 'sample'!r}, so the effect of the "
            "condition cannot be separated from differences between samples. Cells are not replicates. Set sample= to "
            "a column that has several samples for a level."
        )
    for name in covariates:
        design = _with_checked_covariate(design, table[name])
    return design


def check_rows_are_samples(is_continuous: bool, recipe: Recipe | None) -> None:
    """Refuse to take cells or spots for replicates. How the data was prepared tells best what it is."""
    if not (is_continuous if recipe is None else recipe.has_samples):
        raise ValueError(
            "Cells and spots of one sample are not independent, so there are no replicates until the test knows which "
            "sample each came from. Name that column of obs with sample= (--sample). If each row really is a separate "
            "sample, name a column that has a different value in each row."
        )


def _labelled(obs: pd.DataFrame, analysed: Array, names: list[str], sample: str | None) -> pd.DataFrame:
    """These columns, by position in ``obs``, for the observations that have them all."""
    table = pd.DataFrame({name: column_of(obs, name, "obs").array for name in names})[analysed]
    table = table.replace([np.inf, -np.inf], np.nan)
    complete = table.dropna()
    if len(complete) == len(table):
        return table
    counts = listed(f"{n} lack {name!r}" for name, n in table.isna().sum().items() if n)
    if not len(complete):
        raise ValueError(f"No observation has all of its labels: {counts}.")
    if sample:
        lost = pd.Index(table[sample].dropna().astype(str)).difference(complete[sample].astype(str))
    else:
        lost = obs.index[table.index.difference(complete.index)]
    whole_samples = f" That leaves out these samples: {listed(lost)}." if len(lost) else ""
    warn(f"Observations with missing labels are left out: {counts}.{whole_samples}")
    return complete


def _without_strays(cells: pd.DataFrame, column: str) -> pd.DataFrame:
    """If most samples have one level, a few cells with another were given to the wrong sample, and make no pair."""
    by_sample = cells.groupby("sample")["level"]
    share = cells.groupby(["sample", "level"])["level"].transform("size") / by_sample.transform("size")
    if (by_sample.nunique() > 1).mean() >= 0.5:
        return cells
    is_stray = (share < _STRAY) & (share.groupby(cells["sample"]).transform("max") > 1 / 2)
    if is_stray.any():
        mixed = listed(cells["sample"][is_stray].unique())
        warn(
            f"{is_stray.sum()} cells differ in {column!r} from most others of their sample, and may be mislabelled. "
            f"They are left out of these samples: {mixed}. Check their labels."
        )
    return cells[~is_stray]


def _with_pairing(design: Design) -> Design:
    """Samples are their own controls if all have several levels, and that is enough to compare all levels."""
    has_several = design.cells.groupby("sample")["level"].nunique() > 1
    if not has_several.any():
        return design
    paired = replace(design, pairing="paired")
    if len(has_several) == 1 or (has_several.all() and paired.testable(design.cells).all()):
        return paired
    return replace(design, pairing="partly paired")


def _with_checked_covariate(design: Design, values: pd.Series) -> Design:
    name = str(values.name)
    is_numeric = pd.api.types.is_numeric_dtype(values)
    # A term for each value also holds any slope constant. A slope does not do the same for numbered batches.
    if is_numeric and may_be_labels(values, design.cells["unit"].nunique()) and design.can_take(as_labels(values)):
        log.info(f"The covariate {name!r} has only {values.nunique()} values, so each gets a term of its own.")
        return design.with_covariate(name, as_labels(values))
    if is_numeric and values.nunique() > 2 and is_named_like_groups(name):
        warn(
            f"The covariate {name!r} seems to number groups, but is fitted as a slope, because a separate term for "
            f"each group would leave too little information to test {design.column!r}. Differences between these "
            f"groups may therefore be mistaken for an effect of {design.column!r}."
        )
    terms = (values.astype(float) - values.astype(float).mean()).to_frame() if is_numeric else as_labels(values)
    extended = design.with_covariate(name, terms)
    estimator, _, df = solver(extended.matrix(design.cells), len(design.effects))
    if np.isnan(estimator[:, 0]).all():
        raise ValueError(
            f"{design.column!r} is confounded with the covariate {name!r}: one determines the other, so their effects "
            f"cannot be separated. Leave {name!r} out, and bear in mind that it may be the cause of any difference."
        )
    if not df:
        raise ValueError(
            f"With the covariate {name!r}, no replicates are left to estimate the residual variance: the model has as "
            "many terms as data points. Leave this covariate out."
        )
    return extended


def as_labels(values: pd.Series) -> pd.DataFrame:
    """A term for each value of a covariate."""
    if values.nunique() > 1000:
        raise ValueError(
            f"The covariate {values.name!r} has {values.nunique()} labels. Group them, or make it numeric."
        )
    return pd.get_dummies(values.astype(str))
