"""What is reported of fitted modules: their genes, and the small state that scores any observation."""

from dataclasses import replace

import numpy as np

from ..compute.linalg import centred_unit_columns, gram, unit_rows
from ..search.carriers import prevalence
from ..search.context import Context
from ..types import Array, height
from .model import Fit
from .objective import Problem, State

#: There can be as many modules as samples, and then signed activities without a ridge are mostly noise.
_RIDGE = 0.1
#: An activity's threshold for each nat of the odds against its being on. Rare modules need more to stay clean.
_PER_NAT, _COMMON = 0.6, 0.15


def members(problem: Problem, state: State, context: Context) -> tuple[Array, Array]:
    """Genes by modules: the members' z-scores, with 0 for all other genes; and all genes' heights, which chose them.

    A gene's z-score is its projection on the activity, in what the other modules leave of it.
    """
    free = problem.obs.free(state.activity)
    own = np.diag(products := gram(free))
    z = (problem.var.project(state.activity) - (products - np.diag(own)) @ state.profiles).T / np.sqrt(own + 1e-20)
    if context.data.of_cells:  # a few counts can coincide, which `var_z` allows for
        alone = context.var_z(free.T)
        z = np.clip(z, np.minimum(alone, 0), np.maximum(alone, 0))
    ways = [own if problem.var.direction == "both" else problem.var.direction for own in context.var_directions]
    heights = np.vstack([height(z[side], way) for side, way in zip(context.sides, ways, strict=True)], dtype="f4")
    return z * (context.confidence(heights) > 0.5), heights


def signed(state: State, weight: Array) -> Fit:
    """Activities by ridge regression on the profiles, with this ``weight`` for each gene."""
    zeros = np.zeros(len(weight)), np.zeros(len(state.origin))
    return Fit(
        profiles=state.profiles.T,
        var_weight=weight / np.sqrt(np.mean(weight**2)),
        baseline=zeros[0],
        penalty=zeros[1],
        ridge=_RIDGE,
        nonnegative=False,
    )


def nonnegative(state: State, context: Context) -> Fit:
    """Activities as shares of a cell. New cells have no known depth, so that becomes a last profile."""
    data, covariates, activity, profiles = context.data, context.covariates, state.activity, state.profiles
    depth = centred_unit_columns(covariates @ (covariates.T @ np.log1p(data.depth))[:, None])[:, 0]
    slope = context.z_scores.T @ depth - (activity @ depth) @ profiles
    weight = np.sqrt(context.var_spread)  # halfway between z-scores and values: rare genes are noisy
    weight /= np.sqrt(np.mean(weight**2))
    fit = Fit(
        profiles=unit_rows(np.vstack([profiles, slope]) * weight).T,
        var_weight=weight,
        baseline=weight * (slope * depth.min() - activity.mean(1) @ profiles),
        penalty=np.append(_PER_NAT * np.log(_COMMON / prevalence(activity)), 0),
    )
    low = np.fmin.reduce(data.X) if isinstance(data.X, np.ndarray) else data.X.nanmin(0).toarray().ravel()
    floor = weight * (low - data.moments().mean) / data.moments().std
    return replace(fit, background=float(np.linalg.norm(np.maximum(fit.baseline - floor, 0))))
