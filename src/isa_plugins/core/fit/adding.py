"""Adds modules to a fit, greedily, where that lowers the objective."""

from typing import NamedTuple

import numpy as np

from ..compute.linalg import gram, unit_rows
from ..types import Array
from .objective import Problem, State

#: Modules with this cosine affect each other's worth, so only one of them comes or goes between two descents.
SIMILAR = 0.3


class Candidates(NamedTuple):
    """Possible modules, with both factors at length 1."""

    activity: Array
    profiles: Array
    #: How fast the objective falls as each starts to grow: its inner product with the residual, less its L1 penalty.
    slope: Array


def candidates(problem: Problem, state: State, seeds: Array, n_steps: int = 2) -> Candidates:
    """Where the profiles ``seeds`` go in some steps of ISA on the state's residual. Each goes on its own."""
    obs = problem.obs
    var = problem.var
    fitted = obs.residual(state.activity)

    profiles = unit_rows(seeds)
    for step in range(1, n_steps + 1):
        obs_scores, obs_errors, _ = obs.scores(profiles)
        obs_scores -= (profiles @ state.profiles.T) @ fitted
        # The penalty depends on the activity's prevalence, which a first cut tells.
        suited = problem.for_modules(obs.thresholded(obs_scores, obs_errors))
        activity = unit_rows(suited.obs.thresholded(obs_scores, obs_errors))

        var_scores, var_errors, _ = var.scores(activity)
        # The fitted activities are free of the covariates, so that part of the new ones has no product with them.
        var_scores -= (activity @ fitted.T) @ state.profiles
        if step < n_steps:
            profiles = unit_rows(var.thresholded(var_scores, var_errors))
    slope = (var_scores * profiles).sum(1) - suited.l1_penalties(activity, profiles, obs_errors, var_errors)
    return Candidates(activity, profiles, slope)


def promising(problem: Problem, state: State, seeds: Array) -> Array:
    """The profiles that ``seeds`` lead to, if those already earn half their cost.

    The L1 penalty shrinks the modules, which leaves some of each in the residual. That is nothing new, so the seeds see
    the residual of a plain regression on the activities.
    """
    products = gram(problem.obs.residual(state.activity))
    ridge = 1e-4 * np.diag(np.diag(products))
    unshrunk = np.linalg.solve(products + ridge, problem.var.project(state.activity)).astype(np.float32)
    found = candidates(problem, state._replace(profiles=unshrunk), seeds, n_steps=3)
    # At its best size, a module lowers the objective by half its squared slope.
    return found.profiles[found.slope > np.sqrt(problem.module_costs(found.activity, state.value))]


def added(problem: Problem, state: State, offered: Candidates, origin: Array) -> State:
    """The state with the best of the ``offered`` modules, then the best that is unlike it, and so on."""
    products = gram(problem.obs.residual(offered.activity)) * gram(offered.profiles)
    squares = np.diag(products) + 1e-12
    costs = problem.module_costs(offered.activity, state.value)
    slope = offered.slope
    sizes = np.zeros(len(slope), np.float32)
    while len(slope):
        gains = np.maximum(slope, 0) ** 2 / squares / 2 - costs
        best = gains.argmax()
        if not gains[best] > 1:
            break
        sizes[best] = slope[best] / squares[best]
        is_unlike = np.abs(products[best]) < SIMILAR * np.sqrt(squares * squares[best])
        slope = np.where(is_unlike, slope - products[best] * sizes[best], 0)
    new = State(offered.activity * sizes[:, None], offered.profiles, origin)
    return state.joined(new.take(sizes > 0))
