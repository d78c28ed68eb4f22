"""Finds equal and near-equal fixed points without comparing every pair.

Equal ones have the same hash. Near-equal ones are grouped by leader clustering, with candidates from locality-sensitive
hashing. A MinHash of a gene set is the smallest of some random numbers, one for each gene. Two sets have the same
MinHash with a probability equal to their Jaccard index, so similar sets are likely to meet in a bucket that is chosen
by their MinHashes.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..compute.jit import kernel
from ..compute.linalg import gram
from ..compute.vectors import Vectors
from ..types import Array

#: The number of MinHashes of each gene set.
_N_HASHES = 16
#: A band is a pair of MinHashes. Each band has a hash table, in which that pair chooses the bucket.
_N_BANDS = 2 * _N_HASHES
#: A bucket keeps only its first leaders, up to this many. That bounds the work for each fixed point.
_BUCKET_CAPACITY = 32
#: Up to so many fixed points, comparing all pairs takes less time than compiling the kernels for hashing would.
_MOST_COMPARED = 256


def support_keys(var: sp.csc_array, obs: sp.csc_array, var_threshold: Array, obs_threshold: Array) -> Array:
    """A 64-bit hash of each module's members and thresholds, but not of its scores. Shape ``(n_modules,)``."""
    keys = np.zeros(var.shape[1], np.uint64)
    for scores, thresholds in ((var, var_threshold), (obs, obs_threshold)):
        for side_thresholds in np.atleast_2d(thresholds.T):
            keys = _scramble(_scramble(keys) + side_thresholds.view(np.uint64))
        # A set's hash is the sum of its members' hashes, which does not depend on their order.
        row_hashes = _scramble(np.arange(1, scores.shape[0] + 1, dtype=np.uint64))
        columns = Vectors(scores.indptr, scores.indices, scores.data)
        keys += columns.sums(row_hashes.take(scores.indices))
    return keys


def _scramble(keys: Array) -> Array:
    """A hash of each uint64, by shifts and multiplications that spread each bit over all others."""
    keys = keys ^ (keys >> np.uint64(32))
    keys = keys * np.uint64(0x9E3779B97F4A7C15)
    keys = keys ^ (keys >> np.uint64(29))
    keys = keys * np.uint64(0xBF58476D1CE4E5B9)
    return keys ^ (keys >> np.uint64(32))


class _Buckets(NamedTuple):
    """The hash tables of all bands. Each bucket is a linked list of leaders, which -1 ends."""

    #: The bucket of each fixed point in each band. Shape ``(n_modules, n_bands)``.
    of_module: Array
    #: Each bucket's latest leader, and its number of leaders. Shape ``(n_buckets, 2)``.
    head_and_size: Array
    #: The leader that comes after each leader in its bucket. Shape ``(n_modules, n_bands)``.
    successor: Array


class _Scores(NamedTuple):
    """The gene vectors of all fixed points, followed by their observation vectors, ready to be correlated."""

    #: The observations are numbered after the genes, so that a fixed point's two vectors fit in one dense one.
    vectors: Vectors
    #: See `_moments`. Shape ``(2 * n_modules, 2)``.
    moments: Array
    #: Zeros, in which the kernel spreads out one fixed point at a time. Shape ``(n_vars + n_obs,)``.
    dense: Array


def leaders(var: Vectors, obs: Vectors, n_vars: int, n_obs: int, min_correlation: float) -> Array:
    """For each fixed point, the position of the first leader that it resembles. If there is none, it leads itself.

    Two fixed points resemble each other if their gene scores and their observation scores both correlate by at least
    ``min_correlation``, or are both as strongly anticorrelated. Of many, only those that share a bucket are
    compared. Gene sets with a Jaccard index of 0.7 miss each other less than once in a thousand times, and closer ones
    far more rarely.
    """
    if var.n <= _MOST_COMPARED:
        return _leaders_among_few(var, obs, n_vars, n_obs, min_correlation)
    scores = _Scores(
        vectors=Vectors.concat([var, obs._replace(indices=obs.indices + n_vars)]),
        moments=np.vstack([_moments(var, n_vars), _moments(obs, n_obs)]),
        dense=np.zeros(n_vars + n_obs, np.float32),
    )
    last_compared_with = np.full(var.n, -1)
    leader = np.arange(var.n)
    _assign_leaders(scores, _empty_buckets(var, n_vars), min_correlation, last_compared_with, leader)
    return leader


def _leaders_among_few(var: Vectors, obs: Vectors, n_vars: int, n_obs: int, min_correlation: float) -> Array:
    """What `leaders` gives, from the correlations of all pairs."""
    of_genes = _correlations(var, n_vars)
    of_obs = _correlations(obs, n_obs)
    sign = np.where(of_genes > 0, 1, -1)  # the genes decide whether it is a mirror image
    is_alike = np.minimum(sign * of_genes, sign * of_obs) >= min_correlation
    leader = np.arange(var.n)
    for module in range(var.n):
        if leader[module] == module:
            is_free = leader == np.arange(var.n)
            is_free[: module + 1] = False
            leader[is_free & is_alike[module]] = module
    return leader


def _correlations(vectors: Vectors, length: int) -> Array:
    """Those of all pairs of vectors. An empty vector has 0."""
    # Entries that no vector uses are left out, as there may be a million observations.
    used, positions = np.unique(vectors.indices, return_inverse=True)
    rows = vectors._replace(indices=positions).to_rows(len(used))
    total, centred_norm = _moments(vectors, length).T
    return (gram(rows) - np.outer(total, total)) / np.maximum(np.outer(centred_norm, centred_norm), 1e-300)


def _empty_buckets(var: Vectors, n_vars: int) -> _Buckets:
    """Hash tables without leaders, and the buckets in which each gene set belongs."""
    min_hashes = np.full((var.n, _N_HASHES), np.iinfo(np.int32).max, np.int32)
    _min_hashes(var.indptr, var.indices, _gene_hashes(n_vars), min_hashes)

    # Half of the bands pair each MinHash with the next one, and half with the third after it.
    bands = np.arange(_N_BANDS)
    distance = np.where(bands < _N_HASHES, 1, 3)
    first = min_hashes[:, bands % _N_HASHES].astype(np.uint64)
    second = min_hashes[:, (bands + distance) % _N_HASHES].astype(np.uint64)
    keys = _scramble((first << np.uint64(32)) | second)

    buckets_per_band = 2 * var.n + 1
    bucket_in_band = (keys % np.uint64(buckets_per_band)).astype(np.int64, order="C")
    return _Buckets(
        of_module=bucket_in_band + bands * buckets_per_band,
        head_and_size=np.full((_N_BANDS * buckets_per_band, 2), (-1, 0), np.int32),
        successor=np.empty((var.n, _N_BANDS), np.int32),
    )


@lru_cache(maxsize=4)
def _gene_hashes(n_vars: int) -> Array:
    """The random numbers of which MinHashes are the minima. Shape ``(n_vars, _N_HASHES)``."""
    return np.random.default_rng(n_vars).integers(2**31, size=(n_vars, _N_HASHES), dtype=np.int32)


def _moments(vectors: Vectors, length: int) -> Array:
    """Each vector's sum over the root of ``length``, and its norm once centred. Shape ``(n_vectors, 2)``.

    With these, a correlation follows from the inner product of two sparse vectors. A constant vector is not centred,
    as nothing would remain of it.
    """
    total = vectors.sums(vectors.values)
    squares = vectors.sums(np.square(vectors.values, dtype=float))
    varies = squares - total**2 / length > 1e-9 * squares
    total = np.where(varies, total, 0.0)
    centred_norm = np.sqrt(squares - total**2 / length)
    return np.column_stack([total / length**0.5, centred_norm])


@kernel
def _min_hashes(indptr: Array, indices: Array, gene_hashes: Array, out: Array) -> None:
    for vector in range(len(out)):
        for entry in range(indptr[vector], indptr[vector + 1]):
            gene = np.uint32(indices[entry])
            for column in range(_N_HASHES):
                candidate = gene_hashes[gene, column]
                smallest = out[vector, column]
                out[vector, column] = candidate if candidate < smallest else smallest


@kernel
def _assign_leaders(
    scores: _Scores, buckets: _Buckets, min_correlation: float, last_compared_with: Array, leader: Array
) -> None:
    """Fill ``leader``, which starts with each fixed point's position.

    Two fixed points can meet in many bands. ``last_compared_with`` keeps them from being compared again.
    """
    (indptr, indices, values), moments, dense = scores
    bucket_of_module, head_and_size, successor = buckets
    n_modules, n_bands = bucket_of_module.shape
    n_vectors = 2 * n_modules
    for module in range(n_modules):
        # Spread out its gene vector and its observation vector.
        for vector in range(module, n_vectors, n_modules):
            for entry in range(np.uint64(indptr[vector]), np.uint64(indptr[vector + 1])):
                dense[np.uint32(indices[entry])] = values[entry]

        # Compare it with the leaders in its buckets that come before its best match so far.
        for band in range(n_bands):
            other = head_and_size[bucket_of_module[module, band], 0]
            while other >= 0:
                if other < leader[module] and last_compared_with[other] != module:
                    last_compared_with[other] = module
                    is_alike = True
                    sign = 1.0
                    for offset in range(0, n_vectors, n_modules):  # the genes, and then the observations
                        this = module + offset
                        that = other + offset
                        product = np.float32(0)
                        for entry in range(np.uint64(indptr[that]), np.uint64(indptr[that + 1])):
                            product += values[entry] * dense[np.uint32(indices[entry])]
                        centred_product = product - moments[this, 0] * moments[that, 0]
                        correlation = centred_product / (moments[this, 1] * moments[that, 1])
                        if offset == 0:  # the genes decide whether it is a mirror image
                            sign = 1.0 if correlation > 0 else -1.0
                        is_alike = sign * correlation >= min_correlation
                        if not is_alike:
                            break
                    if is_alike:
                        leader[module] = other
                other = successor[other, band]

        # Without a match it is a leader, and joins those of its buckets that have room.
        if leader[module] == module:
            for band in range(n_bands):
                bucket = bucket_of_module[module, band]
                if head_and_size[bucket, 1] < _BUCKET_CAPACITY:
                    successor[module, band] = head_and_size[bucket, 0]
                    head_and_size[bucket, 0] = module
                    head_and_size[bucket, 1] += 1

        # Restore the zeros.
        for vector in range(module, n_vectors, n_modules):
            for entry in range(np.uint64(indptr[vector]), np.uint64(indptr[vector + 1])):
                dense[np.uint32(indices[entry])] = 0
