"""Tools for cross-validation: split the observations in two, and pick a module's genes again in one half."""

import numpy as np

from ..compute.linalg import row_products
from ..compute.vectors import Vectors
from ..types import Array


def leading(z: Array, like: Vectors) -> Vectors:
    """Each row's most extreme z-scores: as many as its vector of ``like`` has genes, and with the same signs.

    ``z`` has shape ``(n_vectors, n_vars)``. Ties may give more genes, and too few of the right sign give fewer.
    """
    has_positive = like.sums(like.values > 0)[:, None] > 0
    has_negative = like.sums(like.values < 0)[:, None] > 0
    heights = z
    if has_negative.any():
        heights = np.maximum(z * has_positive, z * -has_negative.astype(np.float32))
    place_of_lowest = z.shape[1] - np.maximum(np.diff(like.indptr), 1)
    lowest = np.take_along_axis(np.sort(heights, axis=1), place_of_lowest[:, None], axis=1)
    return Vectors.where(z, (heights >= lowest) & (heights > 0) & (has_positive | has_negative))


def first_half(scores: Array) -> Array:
    """For each row, 1 in half of the observations and 0 in the others. Shape ``(n_vectors, n_obs)``.

    Observations go to the halves in turn, from the largest score down, so each gets its share of a rare module.
    """
    tie_breaker = 1e-9 * np.sin(np.arange(scores.shape[1]))
    order = np.argsort(-np.abs(scores) - tie_breaker, axis=1)
    half = np.zeros(scores.shape, np.float32)
    half[np.arange(len(half))[:, None], order[:, ::2]] = 1
    return half


def centred_in(rows: Array, half: Array) -> Array:
    """Each row less its mean in its ``half`` of the observations, and 0 in the others. Shape ``(n_vectors, n_obs)``."""
    means = row_products(rows, half) / half.sum(1)
    deviations = rows - means[:, None]
    deviations *= half
    return deviations
