"""Modules that form regions: each observation borrows from its neighbours before the threshold."""

import numpy as np
import scipy.sparse as sp

from ..compute.linalg import centred_unit_columns, standardized_columns
from ..fit.transform.model import Fit, reordered
from ..isa.modules import Modules
from ..matrix.batches import means
from ..search.carriers import midpoint_thresholds
from ..search.context import Context
from ..search.members import FEWEST_GENES, Members, gene_members, obs_members, peak_at_one
from ..types import Array
from .clusters import region_centres
from .graph import smooth
from .patterns import best_scale, spatial_patterns

#: The most genes that are searched for patterns. The time grows with their square.
_MOST_GENES = 2000
#: The profiles of all regions add up to nothing, so they need a ridge.
_RIDGE = 0.05
#: An activity starts at this share of its region's level.
_ONSET = 0.1


def find_regions(context: Context, graph: sp.csr_array, sections: Array) -> tuple[Modules, Fit | None]:
    """Find the gene patterns that vary in space, smooth their scores, and cluster the observations by those."""
    n_obs, n_vars = context.data.shape
    genes = np.sort(np.argsort(context.data.moments().skew, kind="stable")[:_MOST_GENES])
    selection = np.zeros((n_vars, len(genes)), np.float32)
    selection[genes, np.arange(len(genes))] = 1
    values = _within_sections(context.residual(context.z_scores @ selection), sections)
    patterns, p_value = spatial_patterns(values, graph, sections, context.alpha)
    if not patterns.size:
        return Modules.empty(n_obs, n_vars), None

    scores = values @ patterns
    n_steps, self_weight = best_scale(scores, graph)
    smoothed = smooth(graph, scores, n_steps)
    centres = region_centres(smoothed, most=patterns.shape[1] + 1)
    levels = np.linalg.norm(centres, axis=1)
    directions = (centres / levels[:, None]).T
    fit = Fit(
        profiles=selection @ patterns @ directions,
        var_weight=np.ones(n_vars),
        baseline=np.zeros(n_vars),
        penalty=_ONSET * levels,
        ridge=_RIDGE,
        smoothing=n_steps,
    )

    # A gene is judged by the activities of the neighbours alone, or it would be credited with its own noise.
    of_neighbours = fit.solve((smoothed - self_weight * scores) @ directions)
    of_neighbours = centred_unit_columns(_within_sections(context.residual(of_neighbours), sections))
    z = np.minimum(context.z_scores.T @ of_neighbours, np.maximum(context.var_z(of_neighbours), 0))
    members = gene_members(z.astype(np.float32), context.cuts.var, ["up"])
    is_reported = np.count_nonzero(members.z, axis=0) >= FEWEST_GENES
    activity = fit.solve(smoothed @ directions)
    modules = _modules(members.take(is_reported), activity[:, is_reported], p_value, context)
    return modules, reordered(fit, np.flatnonzero(is_reported))


def _within_sections(values: Array, sections: Array) -> Array:
    return np.ascontiguousarray(values - means(values, sections)[sections], np.float32)


def _modules(members: Members, activity: Array, p_value: float, context: Context) -> Modules:
    n_vars, n_modules = members.z.shape
    thresholds = midpoint_thresholds(activity, "up")
    return Modules(
        var_scores=peak_at_one(members.scores),
        obs_scores=obs_members(standardized_columns(activity), thresholds, context.cuts.obs, "up"),
        var_threshold=np.full(n_modules, np.nan),
        obs_threshold=thresholds,
        n_seeds=np.zeros(n_modules, int),
        n_iter=np.full(n_modules, np.nan),
        z=np.linalg.norm(members.z, axis=0).astype(float),
        chance=np.sqrt(2 * np.log(n_vars) * np.count_nonzero(members.z, axis=0)),
        p_value=np.full(n_modules, p_value),
        var_z=sp.csc_array(members.heights),
    )
