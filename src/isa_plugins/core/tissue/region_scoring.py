"""From the state of a `RegionFit` to the fit that scores any observation."""

from dataclasses import replace

import numpy as np

from ..compute.linalg import unit_rows
from ..fit.objective import State
from ..fit.transform.model import Fit, Tissue, active_levels
from ..fit.transform.offsets import learn
from ..fit.transform.tissue import borrowed, solved_regions
from ..search.context import Context
from ..types import Array
from .nuisance import Nuisance
from .scales import Neighbourhoods

#: The regions of a tissue add up to a constant, so their profiles need a ridge.
_RIDGE = 0.02
#: An activity starts at this share of its level within the region.
_ONSET = 0.25
#: Activities are shares of their sum plus this many levels, which sharpens the borders between regions.
_BACKGROUND = 0.5


def with_regions(
    tissue: Tissue, state: State, nuisance: Nuisance, context: Context, neighbourhoods: Neighbourhoods
) -> tuple[Tissue, Array, Array]:
    """The tissue with the regions of ``state``; their activities; and those by least squares, without smoothing.

    The activities are blind to what the covariates do. Both have shape ``(n_obs, n_regions)``.
    """
    profiles = _blind_profiles(state, nuisance, context)
    baseline = -state.activity.mean(1) @ state.profiles
    projections = context.standardized.with_batch_means(profiles)
    gram = profiles.T @ profiles + _RIDGE * np.eye(state.n_modules)
    unsmoothed = (projections - baseline @ profiles) @ np.linalg.inv(gram)
    steps = neighbourhoods.steps_for_regions(unsmoothed)

    # Each profile is scaled so that its activity is 1 within its region.
    weights = np.ones(len(profiles))
    unscaled = Fit(profiles=profiles, var_weight=weights, baseline=baseline, penalty=np.zeros(len(steps)), ridge=_RIDGE)
    centred_fit, smooth_projections = borrowed(unscaled, steps, projections, neighbourhoods.graph)
    levels = np.maximum(active_levels(centred_fit.solve(smooth_projections).T), 1e-3)
    fit = replace(
        unscaled,
        profiles=profiles * levels,
        penalty=_ONSET * np.diag(gram) * levels**2,
        ridge=_RIDGE * float(np.median(levels)) ** 2,
        background=_BACKGROUND,
    )
    projections = projections * levels

    tissue = replace(tissue, regions=fit, region_steps=steps)
    batches = context.data.batches
    if batches.any():
        typical, _ = learn(*borrowed(fit, steps, projections, neighbourhoods.graph), batches)
        tissue = replace(tissue, typical_on=typical.on, typical_levels=typical.levels)
    return tissue, solved_regions(tissue, projections, neighbourhoods.graph, batches), unsmoothed


def _blind_profiles(state: State, nuisance: Nuisance, context: Context) -> Array:
    """The profiles without the directions in which the covariates move the genes. Shape ``(n_vars, n_regions)``.

    A new observation has no known covariates to regress out.
    """
    slopes = context.z_scores.T @ nuisance.estimator
    directions, singular_values, _ = np.linalg.svd(slopes, full_matrices=False)
    directions = directions[:, singular_values**2 > context.data.shape[0]]  # the others vary less than one gene does
    profiles = unit_rows(state.profiles).T
    return profiles - directions @ (directions.T @ profiles)
