"""Moves fixed points to the thresholds that suit them.

A fixed point's size is an accident of the thresholds at which it was found. Its members by confidence are not, so it
is iterated again at the thresholds that pass just as many.
"""

from dataclasses import replace

import numpy as np

from ..compute.linalg import standardized_columns
from ..isa.modules import Modules
from ..search.carriers import midpoint_thresholds
from ..search.context import Context
from ..types import Array, height


def resized(modules: Modules, activities: Array, context: Context) -> Modules:
    """Each module at its new thresholds, if that brings it closer to its members.

    ``activities`` holds what the other modules leave of each one's activity. Shape ``(n_obs, n_modules)``.
    """
    var_direction, obs_direction = context.direction
    activities = standardized_columns(activities)
    t_obs = midpoint_thresholds(activities, obs_direction).round(1) if context.tunable[1] else modules.obs_threshold
    obs = activities * (height(activities, obs_direction) > t_obs)

    sign_of_genes = np.sign(modules.var_scores.sum(0))
    z = context.var_z(obs)
    z *= np.sign((modules.var_scores * z).sum(0)) * sign_of_genes  # high for the module's own genes
    is_member = context.confidence(np.abs(z) if var_direction == "both" else z) > 0.5
    sign_of_obs = np.sign(modules.obs_scores.multiply(obs).sum(0))
    var_heights = height(standardized_columns(context.score_var(obs * sign_of_obs)), var_direction)
    t_var = _threshold_passing(var_heights, is_member.sum(0)).round(1)

    ends, origin = context.iterate(z * is_member * sign_of_genes, t_var, t_obs)
    ends, settled = context.polish(ends)
    origin = origin[settled]
    starts = modules[origin]
    is_closer = _jaccard(ends, is_member[:, origin]) > _jaccard(starts, is_member[:, origin])
    # It is the same program, so the test that it has passed still counts.
    ends = replace(ends, n_seeds=starts.n_seeds, n_iter=starts.n_iter, p_value=starts.p_value)
    chosen = np.arange(len(modules))
    chosen[origin[is_closer]] = len(modules) + np.flatnonzero(is_closer)
    return Modules.concat([modules, ends])[chosen]


def _threshold_passing(heights: Array, counts: Array) -> Array:
    """For each column, the value halfway between its ``counts`` highest entries and the next."""
    counts = counts.clip(1, len(heights) - 1)
    descending = -np.sort(-heights, axis=0)
    columns = np.arange(heights.shape[1])
    return (descending[counts - 1, columns] + descending[counts, columns]).astype(float) / 2


def _jaccard(modules: Modules, is_member: Array) -> Array:
    genes = modules.var_scores.toarray() != 0
    return (genes & is_member).sum(0) / (genes | is_member).sum(0)
