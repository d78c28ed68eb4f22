r"""What the joint fit minimizes.

A matrix :math:`Z` is explained by modules, each the outer product of an activity :math:`a_k` over the observations and
a profile :math:`w_k` over the genes:

.. math::

    F = \underbrace{\tfrac12 \|Z - \sum_k a_k w_k^T\|^2 - \tfrac12 \|Z\|^2}_\text{squared error}
    + \underbrace{\sum_k \big(t_a\, |a_k| \cdot s(w_k) + t_w\, |w_k| \cdot s(a_k)\big)}_\text{L1 penalty}
    + \underbrace{\rho \sum_{k<l} h\big((a_k \cdot a_l)(w_k \cdot w_l)\big)}_\text{overlap penalty}
    + \underbrace{\sum_k c_k}_\text{module costs}

Here :math:`s(x)` holds the standard errors of the projections of :math:`x`. The best activity for a given profile is
therefore its projection, soft-thresholded at :math:`t_a` standard errors, and likewise the best profile: a step of ISA.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..compute.linalg import row_products, unit_rows
from ..noise.model import Target
from ..search.carriers import prevalence
from ..search.context import Context
from ..types import Array, Direction
from .axis import Axis

#: The weight of the overlap penalty, for sharing both genes and observations. Without it, a copy of a module is free.
OVERLAP_WEIGHT = 0.15
#: The overlap penalty is Huber's function: quadratic up to this cosine of two modules, and then linear. At a kink,
#: rounding would decide where the descent goes.
_HUBER_COSINE = 0.05
#: In deep data everything is significant. So a module must also add this share of what all modules explain in as many
#: observations as it has.
_RELATIVE_COST = 0.02


class State(NamedTuple):
    """The modules of a fit."""

    #: Shape ``(n_modules, n_obs)``.
    activity: Array
    #: Shape ``(n_modules, n_vars)``.
    profiles: Array
    #: For each module, the position of the proposal that it began as.
    origin: Array
    #: The objective without the module costs. It is 0 until a descent has computed it.
    value: float = 0.0

    @staticmethod
    def empty(n_obs: int, n_vars: int) -> "State":
        """A state without modules."""
        return State(np.zeros((0, n_obs), np.float32), np.zeros((0, n_vars), np.float32), np.zeros(0, int))

    @property
    def n_modules(self) -> int:
        """The number of modules."""
        return len(self.origin)

    def take(self, kept: Array) -> "State":
        """Some of the modules."""
        return State(self.activity[kept], self.profiles[kept], self.origin[kept])

    def joined(self, other: "State") -> "State":
        """These modules, and then the other's."""
        activity = np.concatenate([self.activity, other.activity])
        profiles = np.concatenate([self.profiles, other.profiles])
        return State(activity, profiles, np.concatenate([self.origin, other.origin]))


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A matrix, as its two axes, and the costs of modules in it."""

    obs: Axis
    var: Axis
    #: What a module costs by existing, and what each observation that carries it adds.
    module_cost: float = 0.0
    carrier_cost: float = 0.0
    #: The share of what all modules explain in as many observations that a module must add.
    relative_cost: float = _RELATIVE_COST
    #: Where the penalty of an activity depends on its prevalence: that function.
    obs_penalty_by_prevalence: Callable[[Array], Array] | None = None

    @staticmethod
    def of(target: Target, context: Context) -> "Problem":
        """That of the noise model's ``target``, with the user's directions, weights and thresholds."""
        obs = Axis(
            project=target.to_obs,
            project_with_squares=target.to_obs_with_squares,
            residual=context.standardized.residual,
            penalty=target.obs_penalty,
            direction=context.direction[1],
            cuts=[context.cuts.obs],
        )
        var = Axis(
            project=target.to_var,
            project_with_squares=target.to_var_with_squares,
            penalty=target.var_penalty,
            direction=_direction_of_profiles(context),
            cuts=context.cuts.var,
        )
        return Problem(
            obs=obs,
            var=var,
            module_cost=target.module_cost,
            carrier_cost=target.carrier_cost,
            obs_penalty_by_prevalence=target.obs_penalty_by_prevalence,
        )

    def for_modules(self, activity: Array) -> "Problem":
        """The same problem, with a penalty for each of these activities."""
        if self.obs_penalty_by_prevalence is None:
            return self
        # Among many cells, those that pass by chance would outweigh a rare module's own. Squares discount them.
        share = prevalence(unit_rows(activity * activity)) + 1e-9
        penalty = self.obs_penalty_by_prevalence(share).astype(np.float32)[:, None]
        return replace(self, obs=replace(self.obs, penalty=penalty))

    def l1_penalties(self, activity: Array, profiles: Array, obs_errors: Array, var_errors: Array) -> Array:
        """Each module's L1 penalty."""
        of_activity = np.ravel(self.obs.penalty) * _weighted_magnitudes(activity, obs_errors)
        of_profile = np.ravel(self.var.penalty) * _weighted_magnitudes(profiles, var_errors)
        return of_activity + of_profile

    def module_costs(self, activity: Array, value: float) -> Array:
        """What each module costs, in a state of this ``value``."""
        cost_if_everywhere = self.carrier_cost * activity.shape[1] - self.relative_cost * value
        return self.module_cost + prevalence(activity) * cost_if_everywhere

    def objective(self, state: State) -> float:
        """The whole objective of a state that a descent has returned."""
        return state.value + float(self.module_costs(state.activity, state.value).sum())


def overlap_penalty(products: Array) -> float:
    """The overlap penalty of all pairs of modules, given the inner products of the modules as matrices."""
    slopes = overlap_slopes(products)
    huber = slopes * (products - slopes * _huber_products(products) / 2)
    return OVERLAP_WEIGHT * float(huber.sum()) / 2


def overlap_slopes(products: Array) -> Array:
    """The slope of Huber's function for each pair of modules, from 0 to 1. The diagonal is 0."""
    slopes = (products / _huber_products(products)).clip(0, 1)
    np.fill_diagonal(slopes, 0)
    return slopes


def row_sums(rows: Array) -> Array:
    """The sum of each row, as float64."""
    return rows.sum(1).astype(float)


def _weighted_magnitudes(rows: Array, weights: Array) -> Array:
    """The sum of each row's magnitudes times its weights, of which a row may have a single one."""
    return row_products(np.abs(rows), np.broadcast_to(weights, rows.shape)).astype(float)


def _huber_products(products: Array) -> Array:
    """For each pair, the inner product from which the overlap penalty is linear."""
    lengths = np.sqrt(np.abs(np.diag(products)) + 1e-20)
    return _HUBER_COSINE * np.outer(lengths, lengths)


def _direction_of_profiles(context: Context) -> Direction:
    """The sign of the fixed points' gene scores, which the weight function has a say in."""
    if "both" in context.var_directions or len(set(context.var_directions)) > 1:
        return "both"
    return "down" if context.found.var_scores.data.sum() < 0 else "up"
