"""Weight functions, w(x) in the paper."""

import numpy as np

from ..core.types import Array


def binary(scores: Array) -> Array:
    """Every member counts 1."""
    return np.ones_like(scores)


def sign(scores: Array) -> Array:
    """Members count +1 or -1."""
    return np.sign(scores)


def linear(scores: Array) -> Array:
    """Members count by their score."""
    return scores


def absolute(scores: Array) -> Array:
    """Members count by the magnitude of their score."""
    return np.abs(scores)
