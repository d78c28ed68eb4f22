"""What each batch adds to the modules' activities.

Batches differ in their cell types too, so a batch's offset is not its mean. It is how far its observations lie
from those of other batches in which the same modules are on.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..compute.parallel import spans
from ..matrix.batches import centred, means
from ..types import Array
from .model import Fit, reported

#: Rounds of deciding which modules are on, and of estimating the offsets from that.
_ROUNDS = 6
#: Where either the modules or a batch could account for a difference, this many cells at offset 0 leave it to them.
_PRIOR = 1.0
#: The off state's mean over that of the on state, for an activity that is merely normal noise cut at its off level.
_GRADED = 0.2
#: A gene that was measured in less than this share of a module is too uncertain to be scaled up in full.
_LEAST_SEEN = 0.25
#: About so many observations are worked on at once, which bounds the memory.
_AT_ONCE = 2**16


@dataclass(frozen=True, kw_only=True, eq=False)
class Typical:
    """The projections that go with each module being on, whatever the batch."""

    #: The activity from which each profile is on.
    on: Array
    #: Profiles by profiles: what each adds to the projections when it is on. A first row holds what is always there.
    levels: Array

    def offsets(self, fit: Fit | None, projections: Array, batches: Array) -> Array:
        """Batches by profiles: what to subtract from the projections. Signed activities are simply centred."""
        if fit is None or not fit.nonnegative:
            return means(projections, batches)
        sizes, order = np.bincount(batches), np.argsort(batches, kind="stable")
        # Each batch stands on its own, so a few at a time will do, and of a huge one a part.
        order = order[np.arange(len(order)) % (-(-sizes // _AT_ONCE))[batches[order]] == 0]
        offsets, turn = np.zeros((len(sizes), projections.shape[1])), np.bincount(batches[order]).cumsum() // _AT_ONCE
        for rows in np.split(order, np.flatnonzero(np.diff(turn[batches[order]])) + 1):
            (codes, own), part, activity = np.unique(batches[rows], return_inverse=True), projections[rows], None
            for _ in range(_ROUNDS):
                activity = _activity(fit, part - offsets[batches[rows]], activity)
                offsets[codes] = self._given(activity, part, own)
        return offsets

    def _given(self, activity: Array, projections: Array, batches: Array) -> Array:
        return means(projections, batches, _PRIOR) - means(_states(activity, self.on), batches, _PRIOR) @ self.levels


#: Activities that are simply centred need no typical levels.
CENTRED = Typical(on=np.zeros(0), levels=np.zeros((1, 0)))


def learn(fit: Fit | None, projections: Array, batches: Array, start: Array | None = None) -> tuple[Typical, Array]:
    """What is typical of the modules, and each batch's offsets. From the activities ``start``, one round will do."""
    if fit is None or not fit.nonnegative:
        return CENTRED, means(projections, batches)
    activity = _activity(fit, projections, None) if start is None else start
    for rounds_left in reversed(range(_ROUNDS if start is None else 1)):
        squares = np.square(activity, dtype=float)
        on = (squares * activity).sum(0) / np.maximum(squares.sum(0), 1e-30) / 2  # half the level of the active cells
        states = _states(activity, on)
        within = states - means(states, batches, _PRIOR)[batches]
        levels = np.linalg.solve(within.T @ states + 1e-3 * np.eye(len(on) + 1), within.T @ projections)
        doubt = np.append(0, _blur(activity, on))[:, None] * levels
        levels = levels - doubt + np.outer(np.arange(len(levels)) == 0, states.mean(0) @ doubt)
        typical = Typical(on=on, levels=levels)
        offsets = typical._given(activity, projections, batches)
        if rounds_left:
            activity = _activity(fit, projections - offsets[batches], activity)
    return typical, offsets


def aligned(fit: Fit, projections: Array, offsets: Array, batches: Array) -> Array:
    """Turn ``projections`` into the activities that are reported once each batch's offsets are out, in place."""
    for rows in spans(len(projections), _AT_ONCE):
        projections[rows] = reported(fit, projections[rows] - offsets[batches[rows]])
    return projections


def across_gaps(fit: Fit, activity: Array, batches: Array, gaps: Array) -> Fit:
    """The fit that the batches with each gene show. Those that lack it have diluted its place in the profiles."""
    power = means(np.square(centred(activity, batches)), batches) * np.bincount(batches)[:, None]
    lost = gaps[: len(power)].T @ power / np.maximum(power.sum(0), 1e-30)
    more = fit.profiles * (1 / np.maximum(1 - lost, _LEAST_SEEN) - 1)
    return replace(fit, profiles=fit.profiles + more, baseline=fit.baseline - more @ activity.mean(0))


def _blur(activity: Array, on: Array) -> Array:
    """From 0 for a module that is either on or off, to 1 for a graded one.

    A graded module has no off state by which to compare batches, so its being on excuses no difference.
    """
    low, high = ((activity * side).sum(0) / np.maximum(side.sum(0), 1) for side in (activity <= on, activity > on))
    return np.minimum(low / np.maximum(high, 1e-30) / _GRADED, 1) ** 2


def _states(activity: Array, on: Array) -> Array:
    return np.column_stack([np.ones(len(activity)), activity > on])


def _activity(fit: Fit, projections: Array, start: Array | None) -> Array:
    return replace(fit, background=0).solve(projections, start)
