"""Minimizes the objective for a given number of modules."""

from typing import NamedTuple

import numpy as np

from ..compute.linalg import gram, unit_rows
from ..types import Array
from .objective import OVERLAP_WEIGHT, Problem, State, overlap_penalty, overlap_slopes, row_sums

#: A descent ends once a step gains less than this share of the median module's sum of squares.
_TOLERANCE = 1e-3
#: The most steps of one descent. Real data needs a few tens.
MAX_STEPS = 1000


class _Step(NamedTuple):
    """The result of one step."""

    #: The new activities, with the profiles that they were fitted to.
    state: State
    #: The profiles that follow from those activities, and their standard errors.
    next_profiles: Array
    var_errors: Array


def descend(problem: Problem, state: State) -> tuple[State, int]:
    """Block coordinate descent with Nesterov extrapolation, restarted when the objective rises.

    Returns the state at the minimum, without the modules that vanished, and the number of steps.
    """
    problem = problem.for_modules(state.activity)
    state = state._replace(value=np.inf)
    var_errors = problem.var.errors(state.activity)
    previous = state.profiles
    extrapolated = state.profiles
    steps_since_restart = 0
    for n_steps in range(1, MAX_STEPS + 1):
        step = _step(problem, state, extrapolated, var_errors)
        gain = state.value - step.state.value
        if gain < 0 and steps_since_restart > 0:
            extrapolated = previous
            steps_since_restart = 0
            continue

        state = step.state
        sizes = row_sums(np.square(state.activity))
        is_alive = sizes > 0
        if not is_alive.any() or gain < _TOLERANCE * np.median(sizes[is_alive]):
            return state.take(is_alive)._replace(value=state.value), n_steps

        steps_since_restart += 1
        momentum = np.float32(steps_since_restart / (steps_since_restart + 3))
        updated = step.next_profiles
        change = (updated - previous) * (updated != 0)  # zeros stay zero
        extrapolated = problem.var.in_direction(updated + momentum * change)
        previous = updated
        var_errors = step.var_errors
    return state, MAX_STEPS


def _step(problem: Problem, state: State, start: Array, var_errors: Array) -> _Step:
    """Update all activities for the profiles ``start``, and then all profiles."""
    obs = problem.obs
    var = problem.var
    profiles = unit_rows(start)  # the activities carry the modules' sizes
    profile_gram = gram(profiles)
    residual_activity = obs.residual(state.activity)
    # The overlap penalty, linearized, makes overlapping modules explain a little more of each other than they do.
    inflation = 1 + OVERLAP_WEIGHT * overlap_slopes(gram(residual_activity) * profile_gram)

    obs_errors, curvature = obs.errors_and_curvature(profiles, var_errors)
    coupling = (profile_gram * inflation).astype(np.float32)
    # The projections lack what follows the covariates. Adding that part of the activities back lets them keep it.
    obs_projections = obs.project(profiles) + coupling @ (state.activity - residual_activity)
    activity = obs.updated(state.activity, obs_projections, coupling, obs_errors, var.penalty * curvature)

    activity_gram = gram(obs.residual(activity))
    var_errors, curvature = var.errors_and_curvature(activity, obs_errors)
    coupling = (activity_gram * inflation).astype(np.float32)
    var_projections = var.project(activity)
    next_profiles = var.updated(profiles, var_projections, coupling, var_errors, obs.penalty * curvature)

    products = activity_gram * profile_gram
    squared_error = products.sum() / 2 - row_sums(var_projections * profiles).sum()
    l1_penalty = problem.l1_penalties(activity, profiles, obs_errors, var_errors).sum()
    value = squared_error + l1_penalty + overlap_penalty(products)
    return _Step(State(activity, profiles, state.origin, value), next_profiles, var_errors)
