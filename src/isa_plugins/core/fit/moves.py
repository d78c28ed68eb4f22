"""Adding, merging and dropping modules, where that lowers the objective."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..compute.linalg import gram, unit_rows
from ..types import Array
from .objective import Problem, State, rivalry

#: Modules that correlate this well affect each other's worth, so only one of them comes or goes between two descents.
_ALIKE = 0.3


class Offers(NamedTuple):
    """Possible modules, with both factors at length 1."""

    activity: Array
    profiles: Array
    #: Each one's inner product with what the state leaves, less its price.
    net: Array


def offers(problem: Problem, state: State, seeds: Array, n_steps: int = 2) -> Offers:
    """Where the profiles ``seeds`` go in ``n_steps`` on what the state leaves."""
    obs, var, profiles = problem.obs, problem.var, unit_rows(seeds)
    fitted = obs.free(state.activity)
    for steps_left in reversed(range(n_steps)):
        scores, obs_errors = obs.project(profiles) - (profiles @ state.profiles.T) @ fitted, obs.errors(profiles)
        suited = problem.suited(obs.cut(scores, obs_errors))
        activity = unit_rows(suited.obs.cut(scores, obs_errors))
        scores = var.project(activity) - (obs.free(activity) @ fitted.T) @ state.profiles
        var_errors = var.errors(activity)
        profiles = unit_rows(var.cut(scores, var_errors)) if steps_left else profiles
    return Offers(
        activity, profiles, (scores * profiles).sum(1) - suited.prices(activity, profiles, (obs_errors, var_errors))
    )


def promising(problem: Problem, state: State, seeds: Array) -> Array:
    """The profiles that ``seeds`` lead to, if those already earn half their cost.

    They get all that the activities do not explain. The prices shrink the modules, and that remainder is not new.
    """
    products = gram(problem.obs.free(state.activity))
    slopes = np.linalg.solve(products + 1e-4 * np.diag(np.diag(products)), problem.var.project(state.activity))
    activity, profiles, net = offers(problem, state._replace(profiles=slopes.astype(np.float32)), seeds, 3)
    return profiles[net > np.sqrt(problem.costs(activity, state.value))]


def added(problem: Problem, state: State, offered: Offers, origin: Array) -> State:
    """The state with those of the ``offered`` modules that lower the objective, given all the rest."""
    activity, profiles, net = offered
    products = gram(problem.obs.free(activity)) * gram(profiles)
    squares, costs = np.diag(products) + 1e-12, problem.costs(activity, state.value)
    sizes = np.zeros(len(net), np.float32)
    while (gains := np.maximum(net, 0) ** 2 / squares / 2 - costs).max(initial=0) > 1:
        best = gains.argmax()
        sizes[best] = net[best] / squares[best]
        net = (net - products[best] * sizes[best]) * (
            np.abs(products[best]) < _ALIKE * np.sqrt(squares * squares[best])
        )
    new = State(activity * sizes[:, None], profiles, origin).take(sizes > 0)
    activity, profiles, origin = (np.concatenate(pair) for pair in zip(state[:3], new[:3], strict=True))
    return State(activity, profiles, origin)


def pruned(problem: Problem, state: State) -> tuple[State, Array]:
    """The state without the modules that are better merged or dropped, and how much each of the others is worth.

    A module that goes hands its genes to the modules that have its observations, or the other way round.
    """
    axes, free = (problem.var, problem.suited(state.activity).obs), problem.obs.free(state.activity)
    factors, grams = [state.profiles.copy(), state.activity.copy()], (gram(state.profiles), gram(free))
    # Modules by modules: the price of one's entries, at the errors of the other.
    prices = [
        axis.threshold * np.abs(own) @ np.broadcast_to(axis.errors(other), own.shape).T
        for axis, own, other in zip(axes, factors, factors[::-1], strict=True)
    ]
    handovers, losses = [_handovers(grams[1]), _handovers(grams[0])], np.zeros((2, len(free)))
    for side, axis in enumerate(axes):
        own, other = grams[side], grams[1 - side]
        slopes = axis.project(factors[1 - side]) @ (state.profiles, free)[side].T - other @ own
        for k, change in enumerate(handovers[side]):
            after = own + np.outer(change, own[k]) + np.outer(own[k], change) + np.outer(change, change) * own[k, k]
            fit = own[k, k] * change @ other @ change / 2 - change @ slopes[:, k]
            growth = np.sqrt(np.maximum(np.diag(after), 0) / (np.diag(own) + 1e-20)) - 1  # errors grow with the length
            price = prices[side][k] @ change + np.diag(prices[1 - side]) @ growth
            losses[side, k] = fit + price + rivalry(after * other) - rivalry(own * other)
    losses -= problem.costs(state.activity, state.value)
    worth, gone = losses.min(0), np.zeros(len(free), bool)
    alike = np.maximum(*(np.abs(gram(unit_rows(own))) for own in (free, state.profiles))) > _ALIKE
    for k in np.argsort(worth)[: np.count_nonzero(worth < 0)]:
        if not alike[k, gone].any():
            side, gone[k] = int(losses[:, k].argmin()), True
            factors[side] += handovers[side][k, :, None].astype(np.float32) * factors[side][k]
    return State(factors[1], factors[0], state.origin).take(~gone), worth[~gone]


def _handovers(products: Array) -> Array:
    """From inner products: for each row, -1 for itself, and the weights of the sum of the others that is closest."""
    size = np.sqrt(np.diag(products) + 1e-20)
    root, handovers = (
        np.linalg.cholesky(products / np.outer(size, size) + 1e-4 * np.eye(len(size))).T,
        -np.eye(len(size)),
    )
    for k in range(len(size) if len(size) > 1 else 0):
        others = np.arange(len(size)) != k
        handovers[k, others] = nnls(root[:, others], root[:, k], maxiter=50 * len(size))[0]
    return handovers * size[:, None] / size
