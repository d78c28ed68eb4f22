"""What each batch adds to the modules' activities.

Batches differ in their cell types too, so a batch's offset is not its mean. It is how far its observations lie from
those of other batches in which the same modules are on. That is estimated by alternating two steps: decide which
modules are on in each observation, and regress the projections on those states and on the batches.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...compute.parallel import spans
from ...matrix.batches import centred, means
from ...types import Array
from .model import Fit, active_levels, reported

#: Rounds of the two steps.
_ROUNDS = 6
#: The offsets are shrunk as if each batch had so many more cells at offset 0. A difference that either the modules or a
#: batch could account for then goes to the modules.
_PRIOR_CELLS = 1.0
#: The off state's mean over that of the on state, for an activity that is merely normal noise cut at its off level.
_GRADED = 0.2
#: A gene that was measured in less than this share of a module is too uncertain to be scaled up in full.
_LEAST_SEEN = 0.25
#: About so many observations are worked on at once, which bounds the memory.
_AT_ONCE = 2**16


@dataclass(frozen=True, kw_only=True, eq=False)
class Typical:
    """The projections that go with each module being on, whatever the batch."""

    #: The activity from which each profile is on. Shape ``(n_profiles,)``.
    on: Array
    #: What each profile adds to the projections when it is on, below a first row that holds what is always there.
    #: Shape ``(1 + n_profiles, n_profiles)``.
    levels: Array

    def offsets(self, fit: Fit | None, projections: Array, batches: Array) -> Array:
        """What to subtract from the projections, as batches by profiles. Signed activities are simply centred."""
        if fit is None or not fit.nonnegative:
            return means(projections, batches)
        offsets = np.zeros((batches.max() + 1, projections.shape[1]))
        for rows in _whole_batches(batches):
            present, local_batches = np.unique(batches[rows], return_inverse=True)
            part = projections[rows]
            activity = None
            for _ in range(_ROUNDS):
                activity = _raw_activity(fit, part - offsets[batches[rows]], activity)
                offsets[present] = self.offsets_given(activity, part, local_batches)
        return offsets

    def offsets_given(self, activity: Array, projections: Array, batches: Array) -> Array:
        """Each batch's mean projections, less those that the states of these activities lead one to expect."""
        expected = means(_states(activity, self.on), batches, _PRIOR_CELLS) @ self.levels
        return means(projections, batches, _PRIOR_CELLS) - expected


#: Activities that are simply centred need no typical levels.
CENTRED = Typical(on=np.zeros(0), levels=np.zeros((1, 0)))


def learn(fit: Fit | None, projections: Array, batches: Array, start: Array | None = None) -> tuple[Typical, Array]:
    """What is typical of the modules, and each batch's offsets. From the activities ``start``, one round will do."""
    if fit is None or not fit.nonnegative:
        return CENTRED, means(projections, batches)
    activity = _raw_activity(fit, projections, None) if start is None else start
    typical = _typical(activity, projections, batches)
    offsets = typical.offsets_given(activity, projections, batches)
    for _ in range(_ROUNDS - 1 if start is None else 0):
        activity = _raw_activity(fit, projections - offsets[batches], activity)
        typical = _typical(activity, projections, batches)
        offsets = typical.offsets_given(activity, projections, batches)
    return typical, offsets


def aligned(fit: Fit, projections: Array, offsets: Array, batches: Array) -> Array:
    """Turn ``projections`` into the activities that are reported once each batch's offsets are out, in place."""
    for rows in spans(len(projections), _AT_ONCE):
        projections[rows] = reported(fit, projections[rows] - offsets[batches[rows]])
    return projections


def across_gaps(fit: Fit, activity: Array, batches: Array, gaps: Array) -> Fit:
    """The fit that the batches with each gene show. Those that lack a gene have diluted its place in the profiles."""
    sum_of_squares = means(np.square(centred(activity, batches)), batches) * np.bincount(batches)[:, None]
    unseen_share = gaps[: len(sum_of_squares)].T @ sum_of_squares / np.maximum(sum_of_squares.sum(0), 1e-30)
    increase = fit.profiles * (1 / np.maximum(1 - unseen_share, _LEAST_SEEN) - 1)
    return replace(fit, profiles=fit.profiles + increase, baseline=fit.baseline - increase @ activity.mean(0))


def _typical(activity: Array, projections: Array, batches: Array) -> Typical:
    """Regress the projections on the modules' states, within the batches."""
    on = active_levels(activity.T) / 2
    states = _states(activity, on)
    within = states - means(states, batches, _PRIOR_CELLS)[batches]
    levels = np.linalg.solve(within.T @ states + 1e-3 * np.eye(len(on) + 1), within.T @ projections)
    # A graded module has no off state by which to compare batches, so its being on excuses no difference. Its level
    # moves into the row of what is always there.
    graded_levels = np.append(0, _gradedness(activity, on))[:, None] * levels
    levels = levels - graded_levels
    levels[0] += states.mean(0) @ graded_levels
    return Typical(on=on, levels=levels)


def _gradedness(activity: Array, on: Array) -> Array:
    """From 0 for a module that is either on or off, to 1 for a graded one."""
    is_on = activity > on
    mean_on = (activity * is_on).sum(0) / np.maximum(is_on.sum(0), 1)
    mean_off = (activity * ~is_on).sum(0) / np.maximum((~is_on).sum(0), 1)
    return np.minimum(mean_off / np.maximum(mean_on, 1e-30) / _GRADED, 1) ** 2


def _whole_batches(batches: Array) -> Iterator[Array]:
    """The rows of a few batches at a time. Of a huge batch, evenly spaced rows stand for all."""
    order = np.argsort(batches, kind="stable")
    stride = -(-np.bincount(batches) // _AT_ONCE)
    order = order[np.arange(len(order)) % stride[batches[order]] == 0]
    group_of_batch = np.bincount(batches[order]).cumsum() // _AT_ONCE
    group_starts = np.flatnonzero(np.diff(group_of_batch[batches[order]])) + 1
    yield from np.split(order, group_starts)


def _states(activity: Array, on: Array) -> Array:
    """A column of ones, and a column for each module that is 1 where it is on."""
    return np.column_stack([np.ones(len(activity)), activity > on])


def _raw_activity(fit: Fit, projections: Array, start: Array | None) -> Array:
    """The activities before they become shares."""
    return replace(fit, background=0).solve(projections, start)
