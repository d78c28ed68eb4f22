"""Picking a module's genes anew, in a part of the observations."""

import numpy as np

from ..compute.jit import kernel
from ..compute.linalg import row_products
from ..compute.vectors import Vectors
from ..types import Array


def leading(z: Array, like: Vectors) -> Vectors:
    """Each row's highest z-scores: as many as its vector of ``like`` has genes, and on their side of zero."""
    up, down = (like.sums(side)[:, None] > 0 for side in (like.values > 0, like.values < 0))
    height = np.maximum(z * up, z * -down.astype(np.float32)) if down.any() else z
    # Positive numbers compare like their bit patterns.
    bits, keep = np.ascontiguousarray(height, np.float32).view(np.int32), np.empty(z.shape, bool)
    _mark_highest(bits, np.diff(like.indptr), keep)
    return Vectors.where(z, keep)


@kernel
def _mark_highest(bits: Array, counts: Array, keep: Array) -> None:
    """Bisect for the cut that passes a row's count of positive entries, and more only if they tie."""
    for s in range(len(bits)):
        low, high = 1, 2**31 - 1
        while low < high:
            middle, passing = (low + high + 1) // 2, np.int32(0)
            for j in range(bits.shape[1]):
                passing = np.int32(passing + (bits[s, j] >= np.int32(middle)))
            low, high = (middle if passing >= counts[s] else low), (high if passing > counts[s] else middle - 1)
        for j in range(bits.shape[1]):
            keep[s, j] = bits[s, j] >= np.int32(low)


def first_half(scores: Array) -> Array:
    """For each row, 1 in half of the observations and else 0. Dealing by rank shares out a rare module evenly."""
    order = np.argsort(-np.abs(scores) - 1e-9 * np.sin(np.arange(scores.shape[1])), axis=1)
    half = np.zeros(scores.shape, np.float32)
    half[np.arange(len(half))[:, None], order[:, ::2]] = 1
    return half


def centred_in(rows: Array, half: Array) -> Array:
    """Each row about its mean in its ``half`` of the observations, and 0 in the others."""
    rest = rows - (row_products(rows, half) / half.sum(1))[:, None]
    return np.multiply(rest, half, out=rest)
