"""Picking a module's genes anew, in a part of the observations."""

import numpy as np

from ..engine.vectors import Vectors
from ..types import Array


def leading(z: Array, genes: Array) -> Vectors:
    """Each column's highest z-scores, as many as it has ``genes``, and on the side of zero that those are."""
    height = np.ascontiguousarray(np.maximum(z * (genes > 0).any(0), -z * (genes < 0).any(0)).T)
    sizes = np.count_nonzero(genes, axis=0)
    least = np.sort(height)[np.arange(len(sizes)), -sizes]
    return Vectors.where(np.ascontiguousarray(z.T), (height >= least[:, None]) & (height > 0))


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
