"""Null models: data like the user's, with nothing in it to find."""

import numpy as np
import scipy.sparse as sp
from numba import njit

from ..core.matrix.data import Data
from ..core.types import Array, Matrix


def matched(data: Data, rng: np.random.Generator) -> Matrix:
    """Shuffle each gene, keeping each cell's depth or each sample's level and spread, and the batches."""
    X = data.X
    if data.count_like or not isinstance(X, np.ndarray):
        return _shuffle_within(X, data.strata, rng)
    # Samples differ in level and spread even without modules. Take both out, shuffle, and put them back.
    mean, std = (
        data.moments(data.batches).mean[data.batches] if data.batches.any() else data.moments().mean,
        data.moments().std,
    )
    z = ((X - mean) / np.where(std > 0, std, 1)).astype(np.float32)
    level, spread = _level_and_spread(z)
    z = _shuffle_within((z - level) / spread, data.batches, rng)
    return ((z * spread + level) * std + mean).astype(X.dtype)


def shuffle(data: Data, rng: np.random.Generator) -> Matrix:
    """Shuffle each gene across all observations of a batch. Too lenient for counts of uneven depth."""
    return _shuffle_within(data.X, data.batches, rng)


matched.keeps_only_strata = shuffle.keeps_only_strata = True  # type: ignore[attr-defined]


def _level_and_spread(z: Array) -> tuple[Array, Array]:
    present = z == z
    count, filled = np.maximum(present.sum(1, keepdims=True), 1).astype(np.float32), np.where(present, z, 0)
    level = filled.sum(1, keepdims=True) / count
    spread = (np.abs(filled - level) * present).sum(1, keepdims=True) / count
    return level, np.where(spread > 0, spread, 1)


def _shuffle_within(X: Matrix, groups: Array, rng: np.random.Generator) -> Matrix:
    members = np.argsort(groups, kind="stable")
    starts = np.concatenate([[0], np.bincount(groups).cumsum()])
    if isinstance(X, np.ndarray):
        return _shuffle_dense(X.copy(), members, starts, rng)
    csc = sp.csc_array(X, copy=True)
    _move_entries(csc.indptr, csc.indices, groups, members, starts, rng.random(csc.nnz, np.float32))
    return csc.tocsr()


@njit(nogil=True, cache=True, no_cfunc_wrapper=True)
def _shuffle_dense(X: Array, members: Array, starts: Array, rng: np.random.Generator) -> Array:
    """A Fisher-Yates shuffle of every column within every group."""
    for group in range(len(starts) - 1):
        for k in range(starts[group], starts[group + 1]):
            i, left = members[k], starts[group + 1] - k
            for j in range(X.shape[1]):
                other = members[k + int(rng.random() * left)]
                X[i, j], X[other, j] = X[other, j], X[i, j]
    return X


@njit(nogil=True, cache=True, no_cfunc_wrapper=True)
def _move_entries(indptr: Array, rows: Array, groups: Array, members: Array, starts: Array, draws: Array) -> None:
    """Give each stored entry a random row of its own group, none twice in a column."""
    for j in range(len(indptr) - 1):
        free = starts[:-1].copy()
        for e in range(indptr[j], indptr[j + 1]):
            group = groups[rows[e]]
            k = free[group]
            other = k + int(draws[e] * (starts[group + 1] - k))
            members[k], members[other] = members[other], members[k]
            rows[e] = members[k]
            free[group] += 1
