"""Small array helpers of the default plugins."""

import numpy as np
import scipy.sparse as sp

from isa_plugins import Context
from isa_plugins.hookspecs import Array, Direction, Matrix


def unit(vectors: Array) -> Array:
    """Centre each column and scale it to unit length, so that inner products are correlations."""
    centred = vectors - vectors.mean(0)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-30)


def without(basis: Array, vectors: Array) -> Array:
    """The part of each column that is orthogonal to an orthonormal ``basis``."""
    return (vectors.T - vectors.T @ basis @ basis.T).T


def height(z: Array, direction: Direction) -> Array:
    """How far each score goes in the given direction."""
    return z if direction == "up" else -z if direction == "down" else np.abs(z)


def spread_over(obs_scores: Matrix) -> Array:
    """Whether each column is carried by more than one observation."""
    squares = obs_scores * obs_scores
    return squares.sum(0) ** 2 > 1.6 * (squares * squares).sum(0)


def deal(scores: sp.csc_array, n_hands: int) -> list[sp.csc_array]:
    """Deal each column's entries, largest first, into ``n_hands`` matrices that add up to ``scores``."""
    column = np.repeat(np.arange(scores.shape[1]), np.diff(scores.indptr))
    hand = np.empty(scores.nnz, int)
    # One sort serves all columns: magnitudes order like their bit patterns.
    order = np.argsort((column << 32) - np.abs(scores.data, dtype=np.float32).view(np.int32), kind="stable")
    hand[order] = (np.arange(scores.nnz) - scores.indptr[column]) % n_hands
    entries = (hand == k for k in range(n_hands))
    return [sp.csc_array((scores.data[e], (scores.indices[e], column[e])), shape=scores.shape) for e in entries]


def explained(context: Context) -> Array:
    """An orthonormal basis of the constant and of the strongest modules' activities."""
    n_obs, found = context.data.shape[0], context.found
    strongest = np.argsort(-found.z, kind="stable")[: min(n_obs // 2, 200)]
    genes = found.var_scores[:, strongest].toarray()
    activities, free = context.score_obs(genes), ~genes.any(1)
    basis = np.linalg.qr(np.column_stack([np.ones(n_obs, np.float32), activities]))[0]
    if not 0 < free.mean() < 0.5:
        return basis
    # In centred observations, modules that hold most genes add up to the mirror image of the rest. Leave that in.
    rest = basis.T @ unit(context.score_obs(1.0 * free[:, None]))
    return (basis @ np.linalg.svd(rest)[0][:, 1:]).astype(np.float32)


def peaks(vectors: Array, *, signed: bool = False) -> Array:
    """Keep each vector's upper tail, squared so that its most specific genes lead."""
    z = unit(vectors) * len(vectors) ** 0.5
    height = np.abs(z) if signed else z
    return np.where(height > np.minimum(2, 0.7 * height.max(0)), z * height, 0)
