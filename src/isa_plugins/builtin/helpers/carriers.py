"""Which observations belong to a module."""

import numpy as np

from isa_plugins.hookspecs import Array, Direction

from .linalg import height, unit


def obs_thresholds(activity: Array, direction: Direction) -> Array:
    """For observations by modules: the z-score halfway between the inactive observations and the active ones."""
    z = height(unit(activity) * len(activity) ** 0.5, direction)
    off = 0 if direction == "both" else np.quantile(z, 0.1, axis=0)
    weight = np.square(np.square(z - off))
    on = (weight * z).sum(0) / (weight.sum(0) + 1e-30)
    return ((off + on) / 2).astype(float).round(3)
