"""Which genes and observations belong to a module that was fitted, and with which scores."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..compute.vectors import Vectors
from ..isa.modules import Modules
from ..significance.membership import confidence
from ..types import Array, Direction, height
from .cuts import Cut

#: Two genes that agree are a pair of neighbours or of paralogues, and no program.
FEWEST_GENES = 3


class Members(NamedTuple):
    """The genes of some modules. All arrays have shape ``(n_vars, n_modules)``."""

    #: The members' z-scores, and 0 for all other genes. The tests take the genes in this order.
    z: Array
    #: The members' scores by the weight and threshold functions.
    scores: Array
    #: Every gene's z-score in the direction that counts.
    heights: Array

    def take(self, modules: Array) -> "Members":
        """Those of some of the modules."""
        return Members(self.z[:, modules], self.scores[:, modules], self.heights[:, modules])


def gene_members(z: Array, cuts: Sequence[Cut], directions: Sequence[Direction]) -> Members:
    """The members, from every gene's z-score in each module. Each side has a cut and a direction.

    By default a gene belongs if its confidence is above a half.
    """
    members = Members(np.zeros_like(z), np.zeros_like(z), np.zeros(z.shape, np.float32))
    for cut, direction in zip(cuts, directions, strict=True):
        side_z = z[cut.span]
        members.heights[cut.span] = height(side_z, direction)
        is_confident = confidence(members.heights[cut.span]) > 0.5
        shares = cut.shares_to_store(side_z.T, is_confident.T, direction).T
        members.z[cut.span] = side_z * (shares != 0)
        members.scores[cut.span] = cut.weighed(side_z, shares)
    return members


def obs_members(z: Array, thresholds: Array, cut: Cut, directions: Direction | Array) -> sp.csc_array:
    """The scores of the observations, from the z-scores of the activities. Both have shape ``(n_obs, n_modules)``.

    By default an observation belongs if it passes its module's threshold, in the one direction or in its module's.
    """
    columns = []
    directions = np.broadcast_to(np.asarray(directions, object), len(thresholds))
    for activity, threshold, direction in zip(z.T, thresholds, directions, strict=True):  # there may be millions
        row = activity[None]
        shares = cut.shares_to_store(row, height(row, direction) > threshold, direction)
        columns.append(Vectors.from_columns(cut.weighed(row, shares).T))
    return Vectors.concat(columns).rescaled().to_columns(len(z))


def obs_directions(modules: Modules, default: Direction) -> Array:
    """For each module, the direction in which an observation must pass its threshold."""
    return np.full(len(modules), default, object) if modules.obs_direction is None else modules.obs_direction


def eliminated_backwards(kept: Array, order: Array, passes: Callable[[int, Array], bool]) -> Array:
    """The mask ``kept`` without the modules that fail a test, which those in ``order`` take in turn.

    ``passes`` gets a module's position, and a mask of the others that are still kept.
    """
    kept = kept.copy()
    for k in order:
        if kept[k]:
            kept[k] = False
            kept[k] = passes(k, kept)
    return kept


def peak_at_one(columns: Array) -> sp.csc_array:
    """The columns scaled to a largest magnitude of 1, as scores are stored."""
    peaks = np.abs(columns).max(0, initial=0) + 1e-30
    return sp.csc_array((columns / peaks).astype(np.float32))
