"""Weight functions, w(x) in the paper. They set how much each gene or observation that passed the threshold counts."""

import numpy as np

from ..core.types import Array


def binary(scores: Array) -> Array:
    """Give every member the weight 1."""
    return np.ones_like(scores)


def sign(scores: Array) -> Array:
    """Give each member the weight +1 or -1, by the sign of its score."""
    return np.sign(scores)


def linear(scores: Array) -> Array:
    """Weight each member by its score."""
    return scores


def absolute(scores: Array) -> Array:
    """Weight each member by the absolute value of its score."""
    return np.abs(scores)
