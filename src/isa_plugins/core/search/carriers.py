"""Which observations carry a module, and how many."""

import numpy as np

from ..compute.linalg import standardized_columns
from ..types import Array, Direction, Matrix, height

#: The effective number of observations that a module needs. Two that are nearly equal pass, and one does not.
_FEWEST_CARRIERS = 1.6
#: Two modules exclude each other if they share at most this part of the cells that chance would have them share.
_EXCLUSIVE = 0.3
#: That can be told only if chance would have them share so many.
_FEWEST_EXPECTED = 4
#: An activity has two groups if this share of its variance lies between them. Normal values reach 0.64, and evenly
#: spread ones 0.75.
_TWO_GROUPS = 0.75
#: A third group lies this far out on the other side, as a share of the distance between the first two.
_THIRD_GROUP_DISTANCE = 0.75
#: It has more than this share of the members' number.
_THIRD_GROUP_SIZE = 0.05


def midpoint_thresholds(activity: Array, direction: Direction) -> Array:
    """For each module, the z-score halfway between its inactive observations and its active ones.

    ``activity`` has shape ``(n_obs, n_modules)``.
    """
    z = height(standardized_columns(activity), direction)
    inactive_level = 0 if direction == "both" else np.quantile(z, 0.1, axis=0)
    # Fourth powers leave the mean to the clearly active observations, however few they are.
    weight = np.square(np.square(z - inactive_level))
    active_level = (weight * z).sum(0) / (weight.sum(0) + 1e-30)
    midpoint = (inactive_level + active_level) / 2
    return midpoint.astype(float).round(3)


def has_several_carriers(obs_scores: Matrix) -> Array:
    """Whether each column rests on more than one observation. ``obs_scores`` has shape ``(n_obs, n_modules)``."""
    squares = obs_scores * obs_scores
    return squares.sum(0) ** 2 > _FEWEST_CARRIERS * (squares * squares).sum(0)


def prevalence(activity: Array) -> Array:
    """The share of the observations that carry each module, as a participation ratio.

    It is exact for an activity that is either on or off, and observations that are barely active hardly count.
    ``activity`` has shape ``(n_modules, n_obs)``.
    """
    squares = np.square(activity)
    second_moment = squares.sum(1).astype(float)
    fourth_moment = (squares * squares).sum(1).astype(float)
    return second_moment**2 / (activity.shape[1] * fourth_moment + 1e-30)


def are_exclusive(shared: Array, sizes: Array, carrier_share: Array) -> Array:
    """Whether each two modules exclude each other, as cell types do. Shape ``(n_modules, n_modules)``.

    ``shared`` counts the members of the row's module that carry the column's. ``sizes`` has the number of each module's
    members, and ``carrier_share`` the share of all observations that carry it.
    """
    expected = sizes[:, None] * carrier_share
    excludes = (shared <= _EXCLUSIVE * expected) & (expected >= _FEWEST_EXPECTED)
    return excludes | excludes.T


def member_thresholds(activity: Array, direction: Direction) -> tuple[Array, Array]:
    """For each module, the z-score from which an observation belongs, and the direction in which it must pass that.

    An activity that may go either way often has two groups, such as a subtype and the rest. The members are then the
    smaller group, wherever the mean happens to lie. ``activity`` has shape ``(n_obs, n_modules)``.
    """
    thresholds = midpoint_thresholds(activity, direction)
    directions = np.full(len(thresholds), direction, object)
    if direction == "both" and len(thresholds):
        z = standardized_columns(activity)
        split, separation = _best_splits(z)
        has_two_groups = (separation > _TWO_GROUPS) & ~_has_third_group(z, split)
        thresholds[has_two_groups] = np.abs(split[has_two_groups]).round(3)
        directions[has_two_groups] = np.where(split[has_two_groups] >= 0, "up", "down")
    return thresholds, directions


def _best_splits(z: Array) -> tuple[Array, Array]:
    """Otsu's method: each column's cut with the most variance between the two groups, and that variance."""
    n_obs = len(z)
    ascending = np.sort(z, axis=0).astype(float)
    n_low = np.arange(1, n_obs)[:, None]
    between = np.square(ascending.cumsum(0)[:-1]) / (n_low * (n_obs - n_low))
    best = between.argmax(0)
    columns = np.arange(z.shape[1])
    return (ascending[best, columns] + ascending[best + 1, columns]) / 2, between[best, columns]


def _has_third_group(z: Array, split: Array) -> Array:
    """Whether each column also has observations far out on the side opposite to its smaller group."""
    towards_members = z * np.where(split >= 0, 1, -1)
    is_member = towards_members > np.abs(split)
    n_members = is_member.sum(0)
    mean_of_members = (towards_members * is_member).sum(0) / np.maximum(n_members, 1)
    mean_of_others = (towards_members * ~is_member).sum(0) / np.maximum(len(z) - n_members, 1)
    far_out = mean_of_others - _THIRD_GROUP_DISTANCE * (mean_of_members - mean_of_others)
    return (towards_members < far_out).sum(0) > _THIRD_GROUP_SIZE * n_members
