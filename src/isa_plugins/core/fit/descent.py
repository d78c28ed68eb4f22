"""Minimizes the objective for a given number of modules."""

from typing import NamedTuple

import numpy as np

from ..compute.linalg import gram, row_products, unit_rows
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
    #: The activities without the covariates, and their Gram matrix.
    residual_activity: Array
    activity_gram: Array
    #: The profiles that follow from those activities, and their standard errors.
    next_profiles: Array
    var_errors: Array


def descend(problem: Problem, state: State) -> tuple[State, int]:
    """Block coordinate descent with Nesterov extrapolation, restarted when the objective rises.

    Returns the state at the minimum, without the modules that vanished, and the number of steps.
    """
    problem = problem.for_modules(state.activity)
    state = state._replace(value=np.inf)
    residual_activity = problem.obs.residual(state.activity)
    last = _Step(
        state=state,
        residual_activity=residual_activity,
        activity_gram=gram(residual_activity),
        next_profiles=state.profiles,
        var_errors=problem.var.scores(state.activity).errors,
    )
    previous = state.profiles
    extrapolated = state.profiles
    steps_since_restart = 0
    for n_steps in range(1, MAX_STEPS + 1):
        step = _step(problem, last, extrapolated)
        gain = state.value - step.state.value
        if gain < 0 and steps_since_restart > 0:
            extrapolated = previous
            steps_since_restart = 0
            continue

        state = step.state
        sizes = row_products(state.activity, state.activity)
        is_alive = sizes > 0
        if not is_alive.any() or gain < _TOLERANCE * np.median(sizes[is_alive]):
            return state.take(is_alive)._replace(value=state.value), n_steps

        steps_since_restart += 1
        momentum = np.float32(steps_since_restart / (steps_since_restart + 3))
        updated = step.next_profiles
        change = (updated - previous) * (updated != 0)  # zeros stay zero
        extrapolated = problem.var.in_direction(updated + momentum * change)
        previous = updated
        last = step
    return state, MAX_STEPS


def _step(problem: Problem, last: _Step, start: Array) -> _Step:
    """Update all activities for the profiles ``start``, and then all profiles."""
    obs = problem.obs
    var = problem.var
    profiles = unit_rows(start)  # the activities carry the modules' sizes
    profile_gram = gram(profiles)
    # The overlap penalty, linearized, makes overlapping modules explain a little more of each other than they do.
    inflation = 1 + OVERLAP_WEIGHT * overlap_slopes(last.activity_gram * profile_gram)
    coupling = (profile_gram * inflation).astype(np.float32)

    obs_scores = obs.scores(profiles, last.var_errors)
    # The projections lack what follows the covariates. Adding that part of the activities back lets them keep it.
    obs_scores.projections[:] += coupling @ (last.state.activity - last.residual_activity)
    activity = obs.updated(last.state.activity, obs_scores, coupling, var.penalty)

    var_scores = var.scores(activity, obs_scores.errors)
    residual_activity = obs.residual(activity)
    activity_gram = gram(residual_activity)
    coupling = (activity_gram * inflation).astype(np.float32)
    next_profiles = var.updated(profiles, var_scores, coupling, obs.penalty)

    products = activity_gram * profile_gram
    squared_error = products.sum() / 2 - row_sums(var_scores.projections * profiles).sum()
    l1_penalty = problem.l1_penalties(activity, profiles, obs_scores.errors, var_scores.errors).sum()
    value = squared_error + l1_penalty + overlap_penalty(products)
    state = State(activity, profiles, last.state.origin, value)
    return _Step(state, residual_activity, activity_gram, next_profiles, var_scores.errors)
