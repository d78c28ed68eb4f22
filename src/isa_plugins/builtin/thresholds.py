"""Threshold functions, which decide which genes or observations are kept in each iteration."""

from dataclasses import dataclass

import numpy as np

from ..core.compute.jit import fast_kernel
from ..core.search.cuts import soft_shares
from ..core.types import Array, Direction


def zscore(scores: Array, t: Array, direction: Direction) -> Array:
    """Keep the scores that are more than t standard deviations from the mean, as in the paper."""
    keep = np.empty(scores.shape, bool)
    may_rise = direction != "down"
    may_fall = direction != "up"
    _mark_beyond(np.ascontiguousarray(scores), np.array(t[:, 0], float), may_rise, may_fall, keep)
    return keep


def soft(scores: Array, t: Array, direction: Direction) -> Array:
    """Shrink the scores towards 0 by t times their root mean square, as the joint fit does."""
    return soft_shares(scores, t, direction)


@dataclass(frozen=True)
class KeepAll:
    """Keep every score, which turns the iteration into the power method."""

    default_thresholds = ((0.0,), (0.0,))

    def __call__(self, scores: Array, t: Array, direction: Direction) -> Array:
        return np.ones(scores.shape, bool)


@fast_kernel
def _mark_beyond(scores: Array, t: Array, may_rise: bool, may_fall: bool, keep: Array) -> None:
    length = scores.shape[1]
    for seed in range(len(scores)):
        row = scores[seed]
        total = np.float32(0)
        for j in range(length):
            total += row[j]
        mean = np.float32(total / length)
        squares = np.float32(0)
        for j in range(length):
            squares += (row[j] - mean) * (row[j] - mean)
        std = np.sqrt(squares / length)
        varies = std > 1e-6 * abs(mean)  # a spread that is only rounding has no z-scores
        high = np.float32(mean + t[seed] * std if may_rise and varies else np.inf)
        low = np.float32(mean - t[seed] * std if may_fall and varies else -np.inf)
        marks = keep[seed]
        for j in range(length):
            marks[j] = (row[j] > high) | (row[j] < low)
