"""Which genes and which observations belong to a module."""

import numpy as np

from isa_plugins.hookspecs import Array, Direction

from .linalg import height, unit

#: With enough observations every gene follows a module a little, so a member needs this share of the best z-score.
_NEAR_BEST = 0.25
#: The genes above this z-score show how many members a module has, and how strong. Few of them are noise.
_STANDS_OUT = 2.5


def belong(z: Array, direction: Direction) -> Array:
    """From genes by modules of z-scores: a mask of those that stand out from the noise, and not far below the best.

    A gene stands out once it is more like a member than like noise, or higher than any is likely to get by chance.
    """
    high = height(z, direction)
    count = np.maximum(np.count_nonzero(high > _STANDS_OUT, axis=0), 1)
    level = np.maximum(high.sum(0, where=high > _STANDS_OUT) / count, _STANDS_OUT)
    by_chance = np.sqrt(2 * np.log(len(z)))
    return high > np.maximum(
        np.minimum(level / 2 + np.log(len(z) / count) / level, by_chance), _NEAR_BEST * high.max(0)
    )


def obs_thresholds(activity: Array, direction: Direction) -> Array:
    """For observations by modules: the z-score halfway between the inactive observations and the active ones."""
    z = height(unit(activity) * len(activity) ** 0.5, direction)
    off = 0 if direction == "both" else np.quantile(z, 0.1, axis=0)
    weight = np.square(np.square(z - off))
    return ((off + (weight * z).sum(0) / (weight.sum(0) + 1e-30)) / 2).astype(float).round(3)
