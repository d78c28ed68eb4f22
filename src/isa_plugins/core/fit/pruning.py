"""Merges or drops the modules of a fit that are not worth their cost.

A module that goes is not simply deleted. Either its profile is added to those of the modules whose activities sum to
its activity, or its activity to those of the modules whose profiles sum to its profile.
"""

from typing import NamedTuple

import numpy as np

from ..compute.linalg import gram, unit_rows
from ..compute.mixture import RIDGE
from ..compute.parallel import both, pmap
from ..types import Array
from .adding import SIMILAR
from .objective import Problem, State, overlap_penalty
from .transform.solver import least_squares


class _Factor(NamedTuple):
    """What a merge needs to know of the profiles, or of the activities. All have shape ``(n_modules, n_modules)``."""

    gram: Array
    #: Entry ``[j, k]``: the inner product of the residual with module j, if that had row k of this factor.
    residual_products: Array
    #: Entry ``[k, j]``: the L1 penalty of row k of this factor, at the standard errors of module j.
    l1_penalties: Array


def pruned(problem: Problem, state: State) -> tuple[State, Array]:
    """The state without the modules that are better merged or dropped, and the worth of each that stays.

    A module's worth is how much the objective would rise without it.
    """
    profiles, activity = _factors(problem, state)
    profile_transfers, activity_transfers = pmap(_transfers, [activity.gram, profiles.gram])
    costs = problem.module_costs(state.activity, state.value)
    loss_by_profile = _losses(profiles, activity, profile_transfers) - costs
    loss_by_activity = _losses(activity, profiles, activity_transfers) - costs
    worth = np.minimum(loss_by_profile, loss_by_activity)

    activity_cosines = np.abs(gram(unit_rows(problem.obs.residual(state.activity))))
    profile_cosines = np.abs(gram(unit_rows(state.profiles)))
    is_similar = np.maximum(activity_cosines, profile_cosines) > SIMILAR
    merged = State(state.activity.copy(), state.profiles.copy(), state.origin)
    is_gone = np.zeros(state.n_modules, bool)
    for k in np.argsort(worth):
        if worth[k] >= 0 or is_similar[k, is_gone].any():
            continue
        is_gone[k] = True
        if loss_by_profile[k] <= loss_by_activity[k]:
            _hand_over(merged.profiles, k, profile_transfers[k])
        else:
            _hand_over(merged.activity, k, activity_transfers[k])
    return merged.take(~is_gone), worth[~is_gone]


def _factors(problem: Problem, state: State) -> tuple[_Factor, _Factor]:
    """Those of the profiles, and those of the activities."""
    var = problem.var
    obs = problem.for_modules(state.activity).obs
    residual_activity = obs.residual(state.activity)
    profile_gram = gram(state.profiles)
    activity_gram = gram(residual_activity)

    def of_profiles() -> _Factor:
        projections, errors, _ = var.scores(state.activity)
        errors = np.broadcast_to(errors, state.profiles.shape)
        return _Factor(
            gram=profile_gram,
            residual_products=projections @ state.profiles.T - activity_gram @ profile_gram,
            l1_penalties=var.penalty * np.abs(state.profiles) @ errors.T,
        )

    def of_activity() -> _Factor:
        projections, errors, _ = obs.scores(state.profiles)
        errors = np.broadcast_to(errors, state.activity.shape)
        return _Factor(
            gram=activity_gram,
            residual_products=projections @ residual_activity.T - profile_gram @ activity_gram,
            l1_penalties=obs.penalty * np.abs(state.activity) @ errors.T,
        )

    return both(of_profiles, of_activity)


def _transfers(products: Array) -> Array:
    """For each row of a factor with this Gram matrix: -1 for itself, and its weights as a sum of the other rows."""
    n_modules = len(products)
    lengths = np.sqrt(np.diag(products) + 1e-20)
    cosines = products / np.outer(lengths, lengths)
    targets = np.where(np.eye(n_modules, dtype=bool), -np.inf, cosines)  # no row takes part in its own sum
    weights = least_squares(cosines + RIDGE * np.eye(n_modules), targets, nonnegative=True)
    transfers = weights - np.eye(n_modules)
    return transfers * lengths[:, None] / lengths


def _losses(moved: _Factor, fixed: _Factor, transfers: Array) -> Array:
    """For each module k, the rise of the objective if row j of one factor gains ``transfers[k, j]`` times row k."""
    overlap_before = overlap_penalty(moved.gram * fixed.gram)
    losses = np.zeros(len(transfers))
    for k, transfer in enumerate(transfers):
        cross = np.outer(transfer, moved.gram[k])
        gram_after = moved.gram + cross + cross.T + np.outer(transfer, transfer) * moved.gram[k, k]
        squared_error = moved.gram[k, k] * transfer @ fixed.gram @ transfer / 2
        squared_error -= transfer @ moved.residual_products[:, k]
        # The standard errors of the fixed factor grow with the lengths of the moved rows.
        growth = np.sqrt(np.maximum(np.diag(gram_after), 0) / (np.diag(moved.gram) + 1e-20)) - 1
        l1_penalty = moved.l1_penalties[k] @ transfer + np.diag(fixed.l1_penalties) @ growth
        losses[k] = squared_error + l1_penalty + overlap_penalty(gram_after * fixed.gram) - overlap_before
    return losses


def _hand_over(factor: Array, k: int, transfer: Array) -> None:
    factor += transfer[:, None].astype(np.float32) * factor[k]
