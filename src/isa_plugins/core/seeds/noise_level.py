"""How the data compares with pure noise."""

import numpy as np

from ..compute.linalg import centred_unit_columns
from ..search.context import Context
from ..types import Array
from .common import starts, without

#: Faint modules and unequal noise stay below this many times the leading eigenvalue of pure noise.
_LOUD = 1.5


def gains(context: Context, probes: Array) -> tuple[float, float]:
    """The factors that give the two maps entries of variance 1. Gene vectors that ignore the data show them."""
    obs_gain = 1 / float((scores := context.score_obs(centred_unit_columns(probes))).std() + 1e-30)
    return obs_gain, 1 / float(context.score_var(centred_unit_columns(np.sin(100 * obs_gain * scores))).std() + 1e-30)


def is_quiet(context: Context, explained: Array) -> bool:
    """Whether what the orthonormal activities ``explained`` leave looks like noise to the singular vectors."""
    gain = np.prod(gains(context, leading := starts(context, 16)))
    for _ in range(4):
        leading = gain * context.score_var(without(explained, context.score_obs(centred_unit_columns(leading))))
    return bool(np.linalg.norm(leading, axis=0).max() <= _LOUD * np.sqrt(context.data.shape).sum() ** 2)
