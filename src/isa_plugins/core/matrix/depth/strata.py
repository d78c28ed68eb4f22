"""Strata: groups of observations of one batch and of similar depth, within which null data can be shuffled."""

import numpy as np

from ...types import Array


def strata_of(measures: Array, batches: Array) -> Array:
    """A code from 0 up for each observation's stratum. ``measures`` has shape ``(n_obs, n_measures)``.

    No stratum crosses batches. Each batch gets a number of them in proportion to its size, and at least one.
    """
    n_obs = len(batches)
    n_strata = _number_of_strata(n_obs) if measures.shape[1] else 0
    strata = np.empty(n_obs, np.int64)
    next_code = 0
    for batch in np.unique(batches):
        rows = np.flatnonzero(batches == batch)
        n_in_batch = max(1, n_strata * len(rows) // n_obs)
        strata[rows] = next_code + _split(measures[rows], n_in_batch)
        next_code = strata[rows].max() + 1
    return strata


def _number_of_strata(n_obs: int) -> int:
    """One for every 50 observations, but from 5 to 100, and never so many that they have fewer than 10 each."""
    wanted = min(max(n_obs // 50, 5), 100)
    return min(wanted, n_obs // 10)


def _split(measures: Array, n_groups: int) -> Array:
    """Codes that cut the rows into ``n_groups`` groups of equal size, or fewer if there are ties.

    As in a k-d tree, each cut is across the measure that varies most.
    """
    codes = np.zeros(len(measures), np.int64)
    if n_groups == 1:
        return codes
    values = measures[:, measures.var(0).argmax()]
    n_lower_groups = n_groups // 2
    # Ties stay together, as nothing but their position could part them.
    is_upper = values > np.quantile(values, n_lower_groups / n_groups, method="lower")
    if is_upper.any():
        codes[~is_upper] = _split(measures[~is_upper], n_lower_groups)
        codes[is_upper] = codes.max() + 1 + _split(measures[is_upper], n_groups - n_lower_groups)
    return codes
