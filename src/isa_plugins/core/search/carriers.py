"""Which observations carry a module, and how many."""

import numpy as np

from ..compute.linalg import standardized_columns
from ..types import Array, Direction, Matrix, height

#: The effective number of observations that a module needs. Two that are nearly equal pass, and one does not.
_FEWEST_CARRIERS = 1.6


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
