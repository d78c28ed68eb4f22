"""Threshold functions that use medians and quantiles, and so are robust to outliers."""

from dataclasses import dataclass

import numpy as np

from isa_plugins.hookspecs import Array, Direction


@dataclass(frozen=True)
class Mad:
    """Keep the scores that are more than t robust standard deviations (1.4826 MAD) from the median."""

    def __call__(self, scores: Array, t: Array, direction: Direction) -> Array:
        deviations = scores - _median(scores)
        spread = 1.4826 * _median(np.abs(deviations))
        return _heights(deviations, direction) > (t * spread).astype(np.float32)


@dataclass(frozen=True)
class Quantile:
    """Keep scores beyond the quantile t."""

    default_thresholds = ((0.9, 0.95, 0.98, 0.99), (0.7, 0.9, 0.97))

    def __call__(self, scores: Array, t: Array, direction: Direction) -> Array:
        if t.min() < 0 or t.max() >= 1:
            raise ValueError(f"a quantile lies from 0 to below 1; got thresholds from {t.min()} to {t.max()}")
        return _top(scores, (1 - t[:, 0]) * scores.shape[1], direction)


@dataclass(frozen=True)
class TopK:
    """Keep the t highest scores."""

    default_thresholds = ((10, 25, 60, 150), (10, 40, 160))

    def __call__(self, scores: Array, t: Array, direction: Direction) -> Array:
        if t.min() < 1:
            raise ValueError(f"the threshold is the number to keep, 1 or more; got {t.min()}")
        return _top(scores, t[:, 0], direction)


def _top(scores: Array, counts: Array, direction: Direction) -> Array:
    """Mark each row's ``counts`` most extreme scores. Ties at the cutoff are left out, so a constant row keeps none."""
    heights = _heights(scores - _median(scores) if direction == "both" else scores, direction)
    n = heights.shape[1]
    positions, cuts = n - 1 - np.clip(counts.round().astype(int), 1, n - 1), np.empty(len(heights), np.float32)
    for position in np.unique(positions):
        rows = positions == position
        cuts[rows] = np.partition(heights[rows], position)[:, position]
    return heights > cuts[:, None]


def _median(values: Array) -> Array:
    """The upper median of each row. It is faster than ``np.median``, as it needs only one partition."""
    middle = values.shape[1] // 2
    return np.partition(values, middle)[:, [middle]]


def _heights(values: Array, direction: Direction) -> Array:
    if direction == "both":
        return np.abs(values)
    return values if direction == "up" else -values
