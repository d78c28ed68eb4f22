"""Which modules act in the same observations."""

from typing import NamedTuple

import numpy as np

from ..compute.parallel import spans
from ..isa.modules import Modules
from ..types import Array, Direction, height

#: Within its parent, a module has at most this share of the observations outside it that chance would give.
_ASTRAY = 0.2
#: A parent is this many times larger. Two modules of the same observations are neither's.
_BROADER = 1.5


class Overlaps(NamedTuple):
    """Counts of observations."""

    #: Each module's members, and modules by modules how many of them also carry the other.
    sizes: Array
    shared: Array
    #: The share of all observations that carry each module.
    reach: Array

    def parents(self, eligible: Array) -> Array:
        """For each module, the smallest ``eligible`` one within whose observations it lies, or -1."""
        sizes = self.sizes[:, None]
        holds = (sizes - self.shared <= _ASTRAY * sizes * (1 - self.reach)) & (self.sizes > _BROADER * sizes) & eligible
        holds &= (sizes > 0) & (self.reach < 1)
        return np.array([min(np.flatnonzero(row), key=lambda k: self.sizes[k], default=-1) for row in holds], int)


def overlaps(modules: Modules, activity: Array, direction: Direction) -> Overlaps:
    """A cell that has a second module is left with half its share, so half of a member's activity carries one."""
    members, k = (modules.obs_scores != 0).astype(np.float32).tocsr(), len(modules)
    limit, shared, reach = np.zeros(k, np.float32), np.zeros((k, k)), np.zeros(k)
    for m in range(k):
        heights = height(activity[:, m], direction)
        limit[m] = (np.quantile(heights, 0.1) + heights[modules.obs_scores[:, [m]].indices].min(initial=np.inf)) / 2
    for part in spans(len(activity), 2**16):
        carried = height(activity[part], direction) > limit
        shared += members[part].T @ carried
        reach += carried.sum(0) / len(activity)
    return Overlaps(modules.n_obs, shared, reach)
