"""Null models: data like the user's, with nothing in it to find.

Both permute each gene's values on their own, within groups of observations. That keeps every gene's distribution, and
breaks all correlation between genes but that which the groups explain.
"""

import numpy as np
import scipy.sparse as sp
from numba import njit

from ..core.compute.jit import kernel
from ..core.matrix.batches import centred
from ..core.matrix.data import Data
from ..core.matrix.depth import abundance_bands, strata_of, usual_shares
from ..core.types import Array, Matrix


def matched(data: Data, rng: np.random.Generator) -> Matrix:
    """Shuffle each gene, keeping each cell's depth or each sample's level and spread, and the batches."""
    X = data.X
    if data.count_like:
        return _shuffle_within(X, data.strata, rng)
    levels = data.depth_model.levels
    if not isinstance(X, np.ndarray):
        return _shuffle_within(X, strata_of(levels[:, :1], data.batches), rng)

    mean = data.moments().mean
    if data.batches.any():
        mean = data.moments(data.batches).mean[data.batches]
    std = data.moments().std
    z = ((X - mean) / np.where(std > 0, std, 1)).astype(np.float32)
    # What samples differ in even without modules is taken out, and put back after the shuffle (Freedman and Lane).
    # That is each gene's usual trend with the levels, and each sample's mean and spread in each band of abundance.
    slopes = levels.T @ np.nan_to_num(z)
    trend = levels @ (slopes * usual_shares(X, data.moments(), data.batches, levels))
    residuals = z - trend
    shuffled = np.empty_like(residuals)
    for genes in abundance_bands(data.moments()):
        level, spread = _level_and_spread(residuals[:, genes])
        standardized = np.ascontiguousarray((residuals[:, genes] - level) / spread)
        shuffled[:, genes] = _shuffle_within(standardized, data.batches, rng) * spread + level
    shuffled = _with_variance_of(residuals, shuffled, levels, data.batches)
    return ((shuffled + trend) * std + mean).astype(X.dtype)


def shuffle(data: Data, rng: np.random.Generator) -> Matrix:
    """Shuffle each gene across all observations of a batch. Too lenient for counts of uneven depth."""
    return _shuffle_within(data.X, data.batches, rng)


# Neither keeps anything that the test for cells does not allow for already, so that test need not draw from them.
matched.keeps_only_strata = True  # type: ignore[attr-defined]
shuffle.keeps_only_strata = True  # type: ignore[attr-defined]


def _with_variance_of(residuals: Array, shuffled: Array, levels: Array, batches: Array) -> Array:
    """The ``shuffled`` columns as residuals again, with the variances that they had.

    A shuffle moves part of a gene's variance onto the levels. Among few samples, null data would then be too quiet.
    """
    if not levels.size:
        return shuffled
    filled = np.nan_to_num(shuffled)
    filled = centred(filled - filled.mean(0), batches)
    filled -= levels @ (levels.T @ filled)
    filled[np.isnan(shuffled)] = np.nan
    squares = np.maximum(np.nansum(filled**2, axis=0), 1e-30)
    return filled * np.sqrt(np.nansum(residuals**2, axis=0) / squares)


def _level_and_spread(z: Array) -> tuple[Array, Array]:
    """Each row's mean and mean absolute deviation, without its missing values. Shapes are ``(n_obs, 1)``.

    A constant row gets a spread of 1.
    """
    is_present = ~np.isnan(z)
    count = np.maximum(is_present.sum(1, keepdims=True), 1).astype(np.float32)
    filled = np.where(is_present, z, 0)
    level = filled.sum(1, keepdims=True) / count
    spread = (np.abs(filled - level) * is_present).sum(1, keepdims=True) / count
    return level, np.where(spread > 0, spread, 1)


def _shuffle_within(X: Matrix, groups: Array, rng: np.random.Generator) -> Matrix:
    """A copy of ``X`` in which each column is permuted on its own, within each of the ``groups`` of rows."""
    # The rows of group g are members[bounds[g] : bounds[g + 1]].
    members = np.argsort(groups, kind="stable")
    bounds = np.concatenate([[0], np.bincount(groups).cumsum()])
    if isinstance(X, np.ndarray):
        shuffled = X.copy()
        _shuffle_dense(shuffled, members, bounds, rng)
        return shuffled
    csc = sp.csc_array(X, copy=True)
    draws = rng.random(csc.nnz, np.float32)
    next_place = np.empty(len(bounds) - 1, np.int64)
    _shuffle_sparse(csc.indptr, csc.indices, groups, members, bounds, draws, next_place)
    return csc.tocsr()


# This is no `kernel`, as a generator needs Numba's reference counts.
@njit(nogil=True, cache=True)
def _shuffle_dense(X: Array, members: Array, bounds: Array, rng: np.random.Generator) -> None:
    """A Fisher-Yates shuffle of every column within every group, in place."""
    for group in range(len(bounds) - 1):
        for place in range(bounds[group], bounds[group + 1]):
            row = members[place]
            n_remaining = bounds[group + 1] - place
            for column in range(X.shape[1]):
                other = members[place + int(rng.random() * n_remaining)]
                X[row, column], X[other, column] = X[other, column], X[row, column]


@kernel
def _shuffle_sparse(
    indptr: Array, rows: Array, groups: Array, members: Array, bounds: Array, draws: Array, next_place: Array
) -> None:
    """Move each entry of a CSC matrix to a random row of its group, in place, given a uniform draw for each.

    A partial Fisher-Yates shuffle of ``members`` draws the rows without replacement, so the time goes with the number
    of entries. The members of a group before its ``next_place`` are those that the column has used.
    """
    for column in range(len(indptr) - 1):
        for group in range(len(next_place)):
            next_place[group] = bounds[group]
        for entry in range(indptr[column], indptr[column + 1]):
            group = groups[rows[entry]]
            place = next_place[group]
            other = place + int(draws[entry] * (bounds[group + 1] - place))
            members[place], members[other] = members[other], members[place]
            rows[entry] = members[place]
            next_place[group] += 1
