"""Threshold functions: the step in the paper's f_t."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from ..core.types import Array, Direction


def zscore(scores: Array, t: Array, direction: Direction) -> Array:
    """The paper's: keep scores more than t standard deviations from the mean."""
    keep = np.empty(scores.shape, bool)
    _beyond(np.ascontiguousarray(scores), np.array(t[:, 0], float), direction != "down", direction != "up", keep)
    return keep


@dataclass(frozen=True)
class KeepAll:
    """Keep every score, which turns the iteration into the power method."""

    default_thresholds = ((0.0,), (0.0,))

    def __call__(self, scores: Array, t: Array, direction: Direction) -> Array:
        return np.ones(scores.shape, bool)


@njit(nogil=True, cache=True, no_cfunc_wrapper=True, _nrt=False, error_model="numpy", fastmath={"reassoc", "contract"})
def _beyond(scores: Array, t: Array, up: bool, down: bool, keep: Array) -> None:
    n = scores.shape[1]
    for s in range(len(scores)):
        row, out = scores[s], keep[s]
        total = np.float32(0)
        for j in range(n):
            total += row[j]
        mean, squares = np.float32(total / n), np.float32(0)
        for j in range(n):
            squares += (row[j] - mean) * (row[j] - mean)
        std = np.sqrt(squares / n)
        flat = std <= 1e-6 * abs(mean)  # a spread that is only rounding has no z-scores
        high = np.float32(mean + t[s] * std if up and not flat else np.inf)
        low = np.float32(mean - t[s] * std if down and not flat else -np.inf)
        for j in range(n):
            out[j] = (row[j] > high) | (row[j] < low)
