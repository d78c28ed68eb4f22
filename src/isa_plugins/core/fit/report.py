"""From the state of a fit to what a refinement returns: the modules, and the `Fit` that scores any observation."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..compute.linalg import centred_unit_columns, standardized_columns, unit_rows
from ..isa.modules import Modules
from ..search.carriers import member_thresholds, midpoint_thresholds, prevalence
from ..search.context import Context
from ..search.members import Members, obs_members, peak_at_one
from ..search.sides import obs_scores_by_side
from ..types import Array
from .objective import State
from .transform.model import Fit, readout_of

#: There can be as many modules as samples, and then signed activities without a ridge are mostly noise.
_RIDGE = 0.1
#: The activity of a module of this prevalence or more has no threshold.
_COMMON = 0.15


def signed_fit(state: State, var_weight: Array) -> Fit:
    """Activities by ridge regression on the profiles."""
    return Fit(
        profiles=state.profiles.T,
        var_weight=var_weight / np.sqrt(np.mean(var_weight**2)),
        baseline=np.zeros(len(var_weight)),
        penalty=np.zeros(state.n_modules),
        ridge=_RIDGE,
        nonnegative=False,
    )


def nonnegative_fit(state: State, context: Context) -> Fit:
    """Activities by non-negative least squares, as shares of a cell.

    A new cell has no known depth to regress out, so the genes' slopes along depth become a last profile.
    """
    covariates = context.covariates
    smooth_depth = covariates @ (covariates.T @ np.log1p(context.data.depth))[:, None]
    depth = centred_unit_columns(smooth_depth)[:, 0]
    depth_profile = context.z_scores.T @ depth - (state.activity @ depth) @ state.profiles
    # Rare genes are noisy as z-scores, and abundant ones dominate as values. These weights lie halfway.
    weight = np.sqrt(context.var_spread)
    weight /= np.sqrt(np.mean(weight**2))
    # The shallowest cell in which no module is active.
    baseline = weight * (depth_profile * depth.min() - state.activity.mean(1) @ state.profiles)
    # The less common a module, the more evidence it takes to believe that it is on: the log of the prior odds.
    penalty = np.maximum(np.log(_COMMON / prevalence(state.activity)), 0)
    return Fit(
        profiles=unit_rows(np.vstack([state.profiles, depth_profile]) * weight).T,
        var_weight=weight,
        baseline=baseline,
        penalty=np.append(penalty, 0),
        background=float(np.linalg.norm(np.maximum(baseline - weight * _lowest_z_scores(context), 0))),
    )


def _lowest_z_scores(context: Context) -> Array:
    """Each gene's z-score where it is not detected."""
    X = context.data.X
    lowest = np.fmin.reduce(X) if isinstance(X, np.ndarray) else X.nanmin(0).toarray().ravel()
    moments = context.data.moments()
    return (lowest - moments.mean) / np.where(moments.std > 0, moments.std, np.inf)


def with_genes(modules: Modules, genes: Members) -> Modules:
    """The modules with the members that the fit gave them."""
    return replace(modules, var_scores=peak_at_one(genes.scores), var_z=sp.csc_array(genes.heights))


def with_thresholds(modules: Modules, fit: Fit, context: Context) -> Modules:
    """The modules with the z-score of the activity from which an observation belongs."""
    activity = context.activities(fit) @ readout_of(fit, len(modules))
    thresholds, directions = member_thresholds(activity, context.direction[1])
    cut = context.cuts.obs
    if cut.t is None:
        return replace(modules, obs_threshold=thresholds, obs_direction=directions)
    if cut.has_default_threshold:
        return replace(modules, obs_threshold=np.full(len(modules), cut.t))
    return replace(modules, obs_threshold=midpoint_thresholds(activity, context.direction[1]))


def with_shared_observations(modules: Modules, context: Context) -> Modules:
    """Co-modules with the observations that the sum of both sides' activities picks."""
    first, second = obs_scores_by_side(modules.var_scores.toarray(), context)
    z = standardized_columns(centred_unit_columns(first) + centred_unit_columns(second))
    direction = context.direction[1]
    thresholds = midpoint_thresholds(z, direction)
    return replace(
        modules,
        obs_scores=obs_members(z, thresholds, context.cuts.obs, direction),
        obs_threshold=np.column_stack([thresholds, thresholds]),
    )
