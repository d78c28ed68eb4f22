"""Which modules act in the same observations.

A module's *members* are the observations that pass its threshold. But a cell that has further modules is left with
a small share of each, and may miss all thresholds. So an observation is said to *carry* a module from a third of the
activity of the module's weakest member.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from ..compute.parallel import spans
from ..isa.modules import Modules
from ..search.carriers import are_exclusive
from ..types import Array, column_heights

#: Of a module's members, at most this share of the number that chance would give may fail to carry its parent.
_MAX_OUTSIDE_PARENT = 0.2
#: A parent has over this many times as many members. Of two modules in the same observations, neither is the parent.
_MIN_PARENT_RATIO = 1.5
#: The chance that any small module lies within an unrelated one.
_ALPHA = 0.05
#: So many observations are counted at once, and so many activities sorted, which bounds the memory.
_ROWS_AT_ONCE = 2**16
_ENTRIES_AT_ONCE = 2**20


class Overlaps(NamedTuple):
    """How many observations the modules have, alone and in pairs."""

    n_obs: int
    #: The number of each module's members.
    sizes: Array
    #: How many members of the row's module carry the column's module. Shape ``(n_modules, n_modules)``.
    shared: Array
    #: How many observations are members of both modules.
    in_both: Array
    #: The share of all observations that carry each module.
    reach: Array

    def exclusive(self) -> Array:
        """Whether each two modules avoid each other. Shape ``(n_modules, n_modules)``."""
        return are_exclusive(self.shared, self.sizes, self.reach)

    def members_apart(self) -> tuple[Array, Array]:
        """The same of their members alone, which is a weaker claim; and whether they have enough members to tell."""
        member_share = self.sizes / self.n_obs
        is_telling = are_exclusive(0 * self.in_both, self.sizes, member_share) & ~np.eye(len(self.sizes), dtype=bool)
        return are_exclusive(self.in_both, self.sizes, member_share), is_telling

    def mostly_within(self) -> Array:
        """Whether most members of the row's module are members of the column's, which is larger."""
        sizes = self.sizes[:, None]
        return (self.in_both > sizes / 2) & (self.sizes > sizes)

    def parents(self, eligible: Array) -> Array:
        """For each module, the position of the smallest ``eligible`` one within whose observations it lies, or -1."""
        # In these matrices, rows are children and columns are parents.
        child_sizes = self.sizes[:, None]
        n_outside = child_sizes - self.shared
        lies_within = n_outside <= _MAX_OUTSIDE_PARENT * child_sizes * (1 - self.reach)
        is_larger = self.sizes > _MIN_PARENT_RATIO * child_sizes
        # An empty module would lie within any other, and any would lie within one that all observations carry.
        is_informative = (child_sizes > 0) & (self.reach < 1)
        is_candidate = lies_within & self.mostly_within() & is_larger & is_informative & eligible
        rows, columns = np.nonzero(is_candidate)
        by_chance = binom.sf(self.shared[rows, columns] - 1, self.sizes[rows], self.reach[columns].clip(0, 1))
        is_candidate[rows, columns] = by_chance * self.shared.size <= _ALPHA

        parents = np.full(len(self.sizes), -1)
        for child in np.flatnonzero(is_candidate.any(1)):
            candidates = np.flatnonzero(is_candidate[child])
            parents[child] = candidates[self.sizes[candidates].argmin()]
        return parents


def overlaps(modules: Modules, activity: Array, directions: Array) -> Overlaps:
    """The overlaps of the modules, given their ``activity`` of shape ``(n_obs, n_modules)`` and its directions."""
    n_obs = len(activity)
    n_modules = len(modules)
    thresholds = _carrying_thresholds(modules, activity, directions)
    is_member = (modules.obs_scores != 0).astype(np.float32).tocsr()
    shared = np.zeros((n_modules, n_modules))
    reach = np.zeros(n_modules)
    for rows in spans(n_obs, _ROWS_AT_ONCE):
        carries = column_heights(activity[rows], directions) > thresholds
        shared += is_member[rows].T @ carries
        reach += carries.sum(0) / n_obs
    in_both = (is_member.T.astype(float) @ is_member).toarray()
    return Overlaps(n_obs, modules.n_obs, shared, in_both, reach)


def _carrying_thresholds(modules: Modules, activity: Array, directions: Array) -> Array:
    """For each module, the activity a third of the way from its inactive observations to its weakest member."""
    thresholds = np.zeros(len(modules), np.float32)
    scores = modules.obs_scores
    for some in spans(len(modules), _ENTRIES_AT_ONCE // len(activity)):
        heights = column_heights(activity[:, some], directions[some])
        inactive_level = np.quantile(heights, 0.1, axis=0)
        members = [scores.indices[start:stop] for start, stop in pairwise(scores.indptr[some.start : some.stop + 1])]
        weakest_member = np.array([own[rows].min(initial=np.inf) for own, rows in zip(heights.T, members, strict=True)])
        thresholds[some] = inactive_level + (weakest_member - inactive_level) / 3
    return thresholds
