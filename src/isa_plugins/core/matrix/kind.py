"""Tells counts from continuous data, also once they are normalized, logged, scaled or corrected.

The share of zeros cannot tell: microarrays may have a floor, and a deep panel has few zeros. So we look for what sets
counts apart, and either sign is enough. Shallow counts are mostly undetected, and deeper ones are still discrete.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..blocks import summaries
from ..blocks.excerpt import Excerpt
from ..blocks.moments import Moments
from ..blocks.rows import Rows
from ..types import Array, Matrix

#: Levels are values with a floor and without noise, as planted blocks of 0 and 1 are.
Kind: TypeAlias = Literal["counts", "levels", "continuous"]

#: The signs are read from at most this many genes.
_MAX_GENES = 500
#: A gene's low end is this quantile, as a correction spreads the zeros and leaves outliers below them.
_LOW_END = 0.02
#: A gene is mostly undetected if its median lies within so many standard deviations of its low end.
#: Sparse counts stay below 0.4 even after ComBat, and microarrays with a floor above 0.65.
_UNDETECTED_WITHIN = 0.5
#: Values are discrete if this share of them tie. Cells reach 0.08 to 0.4, and microarrays and bulk counts 0.03.
_DISCRETE_FROM = 0.05
#: Logs that differ by less than this are tied, but for the rounding of float32.
_TIE_TOLERANCE = 1e-5
#: Levels have at least this share of their entries at the floor, and fewer different rows than this.
_LEVELS_FLOOR_SHARE = 0.2
_LEVELS_MAX_ROWS = 40


class Examined(NamedTuple):
    """What one pass over the data gives."""

    #: The `summaries.row_totals`. Shape ``(n_obs, 2)``.
    totals: Array
    excerpt: Excerpt


def examine(rows: Rows, floor: Array, moments: Moments) -> Examined:
    """Read all that `kind_of` needs, given each gene's minimum and moments."""
    # Genes of every skew are taken. The keys are rounded, so that the order of summation cannot matter.
    by_skew = np.lexsort((moments.mean.astype(np.float32), moments.skew.astype(np.float32)))
    by_skew = by_skew[moments.std[by_skew] > 0]
    places = np.linspace(0, len(by_skew) - 1, min(len(by_skew), _MAX_GENES)).astype(int)
    task: Callable[[Matrix], Examined] = partial(_examine_block, floor, by_skew[places])
    return rows.reduce(lambda span: task, _merged)


def kind_of(examined: Examined, n_values: int) -> Kind:
    """The kind of data that has ``n_values`` entries which are not missing."""
    if _are_levels(examined.totals, n_values):
        return "levels"
    values = examined.excerpt.values.astype(float)
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    if not varies.any():
        return "continuous"
    values = values[:, varies]
    is_counts = median_height(values) < _UNDETECTED_WITHIN or share_tied(values) > _DISCRETE_FROM
    return "counts" if is_counts else "continuous"


def median_height(values: Array) -> float:
    """How far the typical gene's median lies above its low end, in standard deviations."""
    ordered = np.sort(values, axis=0)  # NaN comes last
    last = (~np.isnan(values)).sum(0) - 1
    genes = np.arange(values.shape[1])
    low_end = ordered[(_LOW_END * last).astype(int), genes]
    median = (ordered[last // 2, genes] + ordered[(last + 1) // 2, genes]) / 2
    return float(np.median((median - low_end) / np.nanstd(values, axis=0)))


def share_tied(values: Array) -> float:
    """The share of the observations in which two genes have equal counts, as far as the values show it.

    Equal counts in one cell stay equal when the cell is scaled and logged. Scaling the genes then multiplies their
    heights above their minima by a constant each. So the ratio of two genes' heights is the same in all cells in which
    their counts are equal.

    Values that are coarsely rounded, or filled with a constant, tie too. But they do so as often in single genes, so
    those ties are subtracted, except where they are those of counts that were only logged.
    """
    heights = values - np.nanmin(values, axis=0)
    log_heights = np.log(np.where(heights > 0, heights, np.nan))
    # Genes of like detection have equal counts most often.
    by_detection = np.argsort(-(heights > 0).sum(0), kind="stable")
    first = log_heights[:, by_detection[0:-1:2]]
    second = log_heights[:, by_detection[1::2]]
    log_ratios = first - second

    is_in_both = ~np.isnan(log_ratios)
    n_possible = np.maximum(is_in_both.sum(0) - 1, 0).sum()
    is_only_logged = _are_logged_counts(heights[:, by_detection[0:-1:2]])
    n_tied_alone = _n_tied(np.where(is_in_both & ~is_only_logged, first, np.nan))
    return float((_n_tied(log_ratios) - n_tied_alone).sum()) / max(n_possible, 1)


def _are_logged_counts(heights: Array) -> Array:
    """Whether each column repeats several values, unlike a filled one, at uneven steps, unlike a rounded one."""
    steps = np.diff(np.sort(heights, axis=0), axis=0)
    is_step = steps > 0
    smallest = steps.min(0, initial=np.inf, where=is_step)
    is_uneven = (steps > 1.01 * smallest).sum(0) > is_step.sum(0) / 2

    detected = np.where(heights > 0, heights, np.nan)
    n_repeats = (np.diff(np.sort(detected, axis=0), axis=0) == 0).sum(0)
    return is_uneven & (n_repeats > 1.5 * _n_tied(detected))


def _n_tied(columns: Array) -> Array:
    """The number of times that each column's commonest value is repeated. NaN never ties."""
    is_tied = np.diff(np.sort(columns, axis=0), axis=0) < _TIE_TOLERANCE
    n_so_far = is_tied.cumsum(0)
    n_before_run = np.maximum.accumulate(np.where(is_tied, 0, n_so_far), axis=0)
    return (n_so_far - n_before_run).max(0, initial=0)


def _are_levels(totals: Array, n_values: int) -> bool:
    """Whether the values have a floor, and the rows only a few different totals, which are then the modules."""
    share_at_floor = 1 - totals[:, 0].sum() / n_values
    n_different = len(np.unique(totals @ [np.pi, 1]))
    return bool(share_at_floor > _LEVELS_FLOOR_SHARE and n_different < min(len(totals) / 3, _LEVELS_MAX_ROWS))


def _examine_block(floor: Array, genes: Array, block: Matrix) -> Examined:
    return Examined(summaries.row_totals(block, floor), Excerpt.of(block, genes))


def _merged(first: Examined, second: Examined) -> Examined:
    return Examined(np.concatenate([first.totals, second.totals]), first.excerpt.merged(second.excerpt))
