r"""The objective of the joint fit, and its descent.

A matrix :math:`Z` is explained by modules, each the product of an activity :math:`a_k` and a profile :math:`w_k`:

.. math::

    F = \tfrac12 \|Z - \sum_k a_k w_k^T\|^2 - \tfrac12 \|Z\|^2
    + \sum_k \big(t_C\, |a_k| \cdot s(w_k) + t_G\, |w_k| \cdot s(a_k) + c_k\big)
    + \rho \sum_{k<l} \big[(a_k \cdot a_l)(w_k \cdot w_l)\big]_+

Here :math:`s(x)` holds the standard errors of the projections of :math:`x`. The best activity for a given profile is
therefore its projection, less :math:`t_C` standard errors and cut at 0, and likewise the best profile: a step of ISA.
Both factors have a row for each module.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numba import njit

from ..compute.linalg import gram, unit_rows
from ..search.carriers import prevalence
from ..types import Array, Direction

#: What modules pay for sharing both genes and observations. Without it, copies of a module cost nothing.
RIVALRY = 0.15
#: It sets in gradually up to this cosine. At a kink, rounding would decide where the descent goes.
_ONSET = 0.05
#: In deep data everything is significant, so a module must add this share of what all explain in as many observations.
_RELATIVE = 0.02
#: The share of a squared error that comes from the entries themselves. The rest says that zeros are noisy too.
_OWN = 0.5
#: A descent ends at this gain in a step, as a share of the median module. Less would take longer and change little.
_TOL = 1e-3
#: The most steps of one descent. Real data needs a few tens.
MAX_STEPS = 1000


@dataclass(frozen=True)
class Axis:
    """One axis of the matrix. Its functions take rows over the other axis, and give rows over this one."""

    project: Callable[[Array], Array]
    #: In standard errors.
    threshold: Array | float
    direction: Direction
    #: The same projection for the squared entries. If None, all entries have noise of variance 1.
    squares: Callable[[Array], Array] | None = None
    #: Takes what is not to count out of rows over this axis.
    free: Callable[[Array], Array] = np.asarray

    def variance(self, weights: Array) -> Array:
        """That of the entries, summed with ``weights``."""
        total = weights.sum(1, keepdims=True)
        return total if self.squares is None else _OWN * np.maximum(self.squares(weights), 0) + (1 - _OWN) * total

    def errors(self, other: Array) -> Array:
        """The standard errors of the projections. One gene or one observation alone never stands far above its own."""
        return np.sqrt(self.variance(other * other) + np.float32(1e-20))

    def bounds(self, other: Array, its_errors: Array) -> tuple[Array, Array]:
        """The `errors`, and the curvature of a bound on what this axis' entries add to the errors of the other."""
        own, curvature = np.split(self.variance(np.vstack([other * other, np.abs(other) / its_errors])), 2)
        return np.sqrt(own + np.float32(1e-20)), curvature

    def cut(self, scores: Array, errors: Array | float) -> Array:
        """What lies beyond the threshold, in the axis' direction."""
        limit = self.threshold * errors
        return scores - np.clip(
            scores, -np.inf if self.direction == "up" else -limit, np.inf if self.direction == "down" else limit
        )


@dataclass(frozen=True)
class Problem:
    """A matrix, as its two axes."""

    obs: Axis
    var: Axis
    #: What a module costs, and what each of its observations adds to that.
    cost: tuple[float, float]
    #: The observations' threshold, given the share of them that carries each module, if it depends on that.
    for_share: Callable[[Array], Array] | None = None

    def suited(self, activity: Array) -> "Problem":
        """The same, with a threshold for each of these modules."""
        if self.for_share is None:
            return self
        # Among many cells, those that pass by chance would outweigh a rare module's own. Squares discount them.
        threshold = self.for_share(prevalence(unit_rows(activity * activity)) + 1e-9).astype(np.float32)[:, None]
        return replace(self, obs=replace(self.obs, threshold=threshold))

    def prices(self, activity: Array, profiles: Array, errors: tuple[Array, Array] | None = None) -> Array:
        """What each module pays for the size of its entries."""
        of_obs, of_var = errors or (self.obs.errors(profiles), self.var.errors(activity))
        of_obs, of_var = self.obs.threshold * of_obs, self.var.threshold * of_var
        return _total(np.abs(activity) * of_obs) + _total(np.abs(profiles) * of_var)

    def costs(self, activity: Array, value: float) -> Array:
        """What each module pays for being one, in a state of this ``value``."""
        return self.cost[0] + prevalence(activity) * (self.cost[1] * activity.shape[1] - _RELATIVE * value)


class State(NamedTuple):
    """Modules, and the objective without their `Problem.costs`."""

    activity: Array
    profiles: Array
    #: For each module, the position of the fixed point that proposed it.
    origin: Array
    value: float = 0.0

    def take(self, kept: Array) -> "State":
        """Some of the modules. Their value is yet to be found."""
        return State(self.activity[kept], self.profiles[kept], self.origin[kept])


def descend(problem: Problem, state: State) -> tuple[State, int]:
    """Take steps until one gains next to nothing. Also returns their number.

    The profiles keep their momentum for as long as that lowers the objective. Modules that vanish are left out.
    """
    problem, state, ahead, run = problem.suited(state.activity), state._replace(value=np.inf), state.profiles, 0
    start, errors = ahead, problem.var.errors(state.activity)
    for n_steps in range(1, MAX_STEPS + 1):
        tried, following, new_errors = _step(problem, state, start, errors)
        if run and tried.value > state.value:
            start, run = ahead, 0
            continue
        sizes = _total(np.square(tried.activity))
        if not sizes.any() or state.value - tried.value < _TOL * np.median(sizes[sizes > 0]):
            return tried.take(sizes > 0)._replace(value=tried.value), n_steps
        state, errors, run = tried, new_errors, run + 1
        start = following + np.float32(run / (run + 3)) * (following - ahead) * (following != 0)
        ahead, start = following, problem.var.cut(start, 0)
    return state, MAX_STEPS


def _step(problem: Problem, state: State, start: Array, var_errors: Array) -> tuple[State, Array, Array]:
    """The activities for the profiles ``start``; the profiles that follow from those; and their errors."""
    obs, var, profiles = problem.obs, problem.var, unit_rows(start)
    (obs_errors, ridge), of_profiles, free = obs.bounds(profiles, var_errors), gram(profiles), obs.free(state.activity)
    rivals = 1 + RIVALRY * _enmity(gram(free) * of_profiles)
    coupling = (of_profiles * rivals).astype(np.float32)
    targets = obs.project(profiles) + coupling @ (state.activity - free)
    activity = _updated(state.activity, targets, coupling, obs, obs_errors, var.threshold * ridge)
    (var_errors, ridge), of_activity, targets = (
        var.bounds(activity, obs_errors),
        gram(obs.free(activity)),
        var.project(activity),
    )
    value = (
        (of_activity * of_profiles).sum() / 2
        + rivalry(of_activity * of_profiles)
        - _total(targets * profiles).sum()
        + problem.prices(activity, profiles, (obs_errors, var_errors)).sum()
    )
    following = _updated(
        profiles, targets, (of_activity * rivals).astype(np.float32), var, var_errors, obs.threshold * ridge
    )
    return State(activity, profiles, state.origin, value), following, var_errors


def rivalry(products: Array) -> float:
    """What modules pay for their overlaps, given their inner products as matrices."""
    enmity = _enmity(products)
    return RIVALRY * float((enmity * (products - enmity * _ends(products) / 2)).sum()) / 2


def _enmity(products: Array) -> Array:
    """The slope of each pair's rivalry, from 0 to 1."""
    return (products / _ends(products)).clip(0, 1) * ~np.eye(len(products), dtype=bool)


def _ends(products: Array) -> Array:
    """The inner products from which the rivalry has its full slope."""
    sizes = np.sqrt(np.abs(np.diag(products)) + 1e-20)
    return _ONSET * np.outer(sizes, sizes)


def _total(rows: Array) -> Array:
    return rows.sum(1).astype(float)


def _updated(rows: Array, targets: Array, coupling: Array, axis: Axis, errors: Array, ridge: Array) -> Array:
    """Each module in turn projects what the others leave, and thresholds that.

    Its entries also raise the errors on the other axis, and ``ridge`` is a quadratic bound on the price of that.
    """
    rows, targets = np.array(rows, np.float32, order="C"), np.ascontiguousarray(targets, np.float32)
    limits, curvature = np.empty((2, *rows.shape), np.float32)
    limits[:], curvature[:] = axis.threshold * errors, ridge + np.diag(coupling)[:, None] + 1e-20
    _sweep(rows, targets, coupling, limits, curvature, axis.direction != "down", axis.direction != "up", rows[0].copy())
    return rows


@njit(nogil=True, cache=True, no_cfunc_wrapper=True, _nrt=False, error_model="numpy", fastmath=True)
def _sweep(
    rows: Array, targets: Array, coupling: Array, limits: Array, curvature: Array, up: bool, down: bool, left: Array
) -> None:
    zero, (n_rows, width) = np.float32(0), rows.shape
    for first in range(0, width, 512):  # these columns stay in the cache
        start, stop = np.uint64(first), np.uint64(min(first + 512, width))
        for k in range(n_rows):
            for i in range(start, stop):
                left[i] = targets[k, i]
            for m in range(n_rows):
                weight = coupling[k, m]
                for i in range(start, stop if m != k and weight else start):
                    left[i] -= weight * rows[m, i]
            for i in range(start, stop):
                beyond = up * max(left[i] - limits[k, i], zero) + down * min(left[i] + limits[k, i], zero)
                rows[k, i] = beyond / curvature[k, i]
