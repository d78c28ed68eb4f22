"""Finds equal and near-equal fixed points without comparing every pair."""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from ..simd import fast_kernel, kernel
from ..types import Array
from .vectors import Vectors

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
        _hash_members(
            keys, scores.indptr.astype(np.int64), scores.indices.astype(np.int32, copy=False), t.view(np.uint64)
        )
    return keys


@kernel
def _mix(x: np.uint64) -> np.uint64:
    x = (x ^ x >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ x >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
    return x ^ x >> np.uint64(32)


@kernel
def _hash_members(keys: Array, indptr: Array, indices: Array, salt: Array) -> None:
    for s in range(len(keys)):
        key = _mix(_mix(keys[s]) + salt[s])
        for k in range(indptr[s], indptr[s + 1]):
            key += _mix(np.uint64(indices[k] + 1))
        keys[s] = key


def leaders(var: Vectors, obs: Vectors, n_vars: int, n_obs: int, limit: float) -> Array:
    """Give each fixed point to an earlier leader that it resembles on both axes, or make it a leader.

    Only leaders that share a MinHash bucket are compared. Gene sets with a Jaccard index of 0.7
    miss each other less than once in a thousand times, and closer ones far more rarely.
    """
    hashes = _min_hashes(var.indptr, var.indices, _random_table(n_vars, _HASHES))
    return _leaders(hashes, tuple(var), tuple(obs), _moments(var, n_vars), _moments(obs, n_obs), n_vars, n_obs, limit)


def _moments(vectors: Vectors, length: int) -> Array:
    """Each vector's sum and centred norm. A constant vector is left uncentred."""
    total, squares = _sums(vectors.indptr, vectors.values)
    total = np.where(squares - total**2 / length > 1e-9 * squares, total, 0.0)
    return np.column_stack([total, np.sqrt(squares - total**2 / length)])


@fast_kernel
def _sums(indptr: Array, values: Array) -> Array:
    out = np.zeros((2, len(indptr) - 1))
    for s in range(len(indptr) - 1):
        for value in values[indptr[s] : indptr[s + 1]]:
            out[0, s] += value
            out[1, s] += np.float64(value) ** 2
    return out


@kernel
def _min_hashes(indptr: Array, indices: Array, table: Array) -> Array:
    out = np.full((len(indptr) - 1, _HASHES), 2**31 - 1, np.int32)
    for s in range(len(out)):
        for k in range(indptr[s], indptr[s + 1]):
            j = np.uint32(indices[k])
            for h in range(_HASHES):
                out[s, h] = min(out[s, h], table[j, h])
    return out


@fast_kernel
def _correlation(vectors: tuple[Array, Array, Array], moments: Array, dense: Array, s: int, other: int) -> float:
    indptr, indices, values = vectors
    product = np.float32(0)
    for k in range(np.uint64(indptr[other]), np.uint64(indptr[other + 1])):
        product += values[k] * dense[np.uint32(indices[k])]
    return (product - moments[s, 0] * moments[other, 0] / len(dense)) / (moments[s, 1] * moments[other, 1])


@kernel
def _spread(vectors: tuple[Array, Array, Array], s: int, dense: Array, factor: float) -> None:
    indptr, indices, values = vectors
    for k in range(indptr[s], indptr[s + 1]):
        dense[indices[k]] = factor * values[k]


@kernel
def _leaders(
    hashes: Array,
    var: tuple[Array, Array, Array],
    obs: tuple[Array, Array, Array],
    var_moments: Array,
    obs_moments: Array,
    n_vars: int,
    n_obs: int,
    limit: float,
) -> Array:
    n, bands = len(hashes), 2 * _HASHES
    leader, compared = np.arange(n), np.full(n, -1)
    # Each band is a hash table of linked lists.
    slots = 2 * n + 1
    head, following = np.full((bands, slots), -1, np.int32), np.empty((n, bands), np.int32)
    slot, filled = np.empty(bands, np.int64), np.empty(bands, np.int64)
    genes, cells = np.zeros(n_vars, np.float32), np.zeros(n_obs, np.float32)
    for s in range(n):
        _spread(var, s, genes, 1.0)
        _spread(obs, s, cells, 1.0)
        for band in range(bands):
            a, b = hashes[s, band % _HASHES], hashes[s, (band + 1 + 2 * (band // _HASHES)) % _HASHES]
            slot[band], filled[band] = _mix(np.uint64(a) << np.uint64(32) | np.uint64(b)) % np.uint64(slots), 0
            other = head[band, slot[band]]
            while other >= 0:
                if other < leader[s] and compared[other] != s:
                    compared[other] = s
                    r = _correlation(var, var_moments, genes, s, other)
                    if abs(r) >= limit and np.sign(r) * _correlation(obs, obs_moments, cells, s, other) >= limit:
                        leader[s] = other
                other = following[other, band]
                filled[band] += 1
        if leader[s] == s:
            for band in range(bands):
                if filled[band] < _BUCKET:
                    following[s, band], head[band, slot[band]] = head[band, slot[band]], s
        _spread(var, s, genes, 0.0)
        _spread(obs, s, cells, 0.0)
    return leader
