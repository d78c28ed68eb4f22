"""Finds equal and near-equal fixed points without comparing every pair."""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from ..compute.jit import kernel
from ..compute.vectors import Vectors
from ..types import Array

#: Each gene set gets this many MinHashes, and a bucket for each of twice as many pairs of them.
_HASHES = 16
#: A bucket keeps its first leaders only. That bounds the work for each fixed point.
_BUCKET = 32


@lru_cache(maxsize=4)
def _random_table(length: int, width: int) -> Array:
    return np.random.default_rng(length).integers(2**31, size=(length, width), dtype=np.int32)


def support_keys(var: sp.csc_array, obs: sp.csc_array, var_threshold: Array, obs_threshold: Array) -> Array:
    """A 64-bit hash of each module's members and thresholds."""
    keys = np.zeros(var.shape[1], np.uint64)
    for scores, t in ((var, var_threshold), (obs, obs_threshold)):
        table = _mix(np.arange(1, scores.shape[0] + 1, dtype=np.uint64))
        members = Vectors(scores.indptr, scores.indices, scores.data).sums(table.take(scores.indices))
        for own in np.atleast_2d(t.T):
            keys = _mix(_mix(keys) + own.view(np.uint64))
        keys += members
    return keys


def _mix(x: Array) -> Array:
    x = (x ^ x >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ x >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
    return x ^ x >> np.uint64(32)


def leaders(var: Vectors, obs: Vectors, n_vars: int, n_obs: int, limit: float) -> Array:
    """Give each fixed point to an earlier leader that it resembles on both axes, or make it a leader.

    Only leaders that share a MinHash bucket are compared. Gene sets with a Jaccard index of 0.7
    miss each other less than once in a thousand times, and closer ones far more rarely.
    """
    hashes, bands, n = np.full((var.n, _HASHES), 2**31 - 1, np.int32), np.arange(2 * _HASHES), var.n
    _min_hashes(var.indptr, var.indices, _random_table(n_vars, _HASHES), hashes)
    a, b = (hashes[:, column % _HASHES].astype(np.uint64) for column in (bands, bands + 1 + 2 * (bands // _HASHES)))
    buckets = (_mix(a << np.uint64(32) | b) % np.uint64(2 * n + 1)).astype(np.int64, order="C") + bands * (2 * n + 1)
    # Each band is a hash table of linked lists.
    table, following = np.full((len(bands) * (2 * n + 1), 2), (-1, 0), np.int32), np.empty((n, len(bands)), np.int32)
    both = Vectors.concat([var, obs._replace(indices=obs.indices + n_vars)])
    moments, dense = np.vstack([_moments(var, n_vars), _moments(obs, n_obs)]), np.zeros(n_vars + n_obs, np.float32)
    _leaders(buckets, *both, moments, limit, dense, table, following, np.full(n, -1), leader := np.arange(n))
    return leader


def _moments(vectors: Vectors, length: int) -> Array:
    """Each vector's part along the constant, and its norm without that. A constant vector is left uncentred."""
    total, squares = vectors.sums(vectors.values), vectors.sums(np.square(vectors.values, dtype=float))
    total = np.where(squares - total**2 / length > 1e-9 * squares, total, 0.0)
    return np.column_stack([total / length**0.5, np.sqrt(squares - total**2 / length)])


@kernel
def _min_hashes(indptr: Array, indices: Array, table: Array, out: Array) -> None:
    for s in range(len(out)):
        for k in range(indptr[s], indptr[s + 1]):
            j = np.uint32(indices[k])
            for h in range(_HASHES):
                out[s, h] = table[j, h] if table[j, h] < out[s, h] else out[s, h]


@kernel
def _leaders(
    buckets: Array,
    indptr: Array,
    indices: Array,
    values: Array,
    moments: Array,
    limit: float,
    dense: Array,
    table: Array,
    following: Array,
    compared: Array,
    leader: Array,
) -> None:
    """All gene vectors come first, and then those of observations. ``table`` has each bucket's head and size."""
    n = len(leader)
    for s in range(n):
        for own in range(s, 2 * n, n):
            for k in range(np.uint64(indptr[own]), np.uint64(indptr[own + 1])):
                dense[np.uint32(indices[k])] = values[k]
        for band in range(buckets.shape[1]):
            other = table[buckets[s, band], 0]
            while other >= 0:
                alike, sign = other < leader[s] and compared[other] != s, 0.0
                compared[other] = s
                for shift in range(0, 2 * n, n):
                    if not alike:
                        break
                    a, b, r = s + shift, other + shift, np.float32(0)
                    for k in range(np.uint64(indptr[b]), np.uint64(indptr[b + 1])):
                        r += values[k] * dense[np.uint32(indices[k])]
                    correlation = (r - moments[a, 0] * moments[b, 0]) / (moments[a, 1] * moments[b, 1])
                    sign = sign or (1.0 if correlation > 0 else -1.0)
                    alike = sign * correlation >= limit
                leader[s] = other if alike else leader[s]
                other = following[other, band]
        for band in range(buckets.shape[1] if leader[s] == s else 0):
            bucket = buckets[s, band]
            if table[bucket, 1] < _BUCKET:
                following[s, band], table[bucket, 0] = table[bucket, 0], s
                table[bucket, 1] += 1
        for own in range(s, 2 * n, n):
            for k in range(np.uint64(indptr[own]), np.uint64(indptr[own + 1])):
                dense[np.uint32(indices[k])] = 0
