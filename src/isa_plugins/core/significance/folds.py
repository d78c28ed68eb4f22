"""Picking a module's genes anew, in a part of the observations."""

import numpy as np

from ..engine.vectors import Vectors
from ..types import Array


def leading(z: Array, like: Vectors) -> Vectors:
    """Each row's highest z-scores: as many as its vector of ``like`` has genes, and on their side of zero."""
    up, down = (like.sums(side)[:, None] > 0 for side in (like.values > 0, like.values < 0))
    height = np.maximum(z * up, z * -down.astype(np.float32)) if down.any() else z
    least = np.sort(height)[np.arange(like.n), -np.diff(like.indptr)]
    return Vectors.where(z, height >= np.maximum(least, np.float32(1e-30))[:, None])


def dealt(scores: Array, n_hands: int) -> Array:
    """A hand for each observation in each column. Dealing by rank gives each its share of a rare module."""
    return _ranks(np.abs(scores) + 1e-9 * np.sin(np.arange(len(scores)))[:, None]) % n_hands


def _ranks(values: Array) -> Array:
    """Within each column, from 0 for the largest."""
    order = np.argsort(np.ascontiguousarray(-values.T), axis=1)
    ranks = np.empty_like(order)
    np.put_along_axis(ranks, order, np.arange(len(values)), axis=1)
    return ranks.T


def centred_in(values: Array, within: Array) -> Array:
    """Each column about its mean in the observations ``within``, and 0 in the others."""
    return (values - (values * within).sum(0) / within.sum(0, dtype=values.dtype)) * within
