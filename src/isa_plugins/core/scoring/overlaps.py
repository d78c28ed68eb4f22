"""Which modules act in the same observations."""

from typing import NamedTuple

import numpy as np

from ..engine.modules import Modules
from ..parallel import spans
from ..types import HEIGHT, Array, Direction


class Overlaps(NamedTuple):
    """Counts of observations."""

    #: Each module's members, and modules by modules how many of them also carry the other.
    sizes: Array
    shared: Array
    #: The share of all observations that carry each module.
    reach: Array


def overlaps(modules: Modules, activity: Array, direction: Direction) -> Overlaps:
    """A cell that has a second module is left with half its share, so half of a member's activity carries one."""
    members, k = (modules.obs_scores != 0).astype(np.float32).tocsr(), len(modules)
    limit, shared, reach = np.zeros(k, np.float32), np.zeros((k, k)), np.zeros(k)
    for m in range(k):
        height = HEIGHT[direction](activity[:, m])
        limit[m] = (np.quantile(height, 0.1) + height[modules.obs_scores[:, [m]].indices].min(initial=np.inf)) / 2
    for part in spans(len(activity), 2**16):
        carried = HEIGHT[direction](activity[part]) > limit
        shared += members[part].T @ carried
        reach += carried.sum(0) / len(activity)
    return Overlaps(modules.n_obs, shared, reach)
