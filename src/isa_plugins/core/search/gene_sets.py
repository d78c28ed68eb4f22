"""Modules that are no fixed points: from given genes, or from the activities of a factorization."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..compute.linalg import centred_unit_columns, ridge_slopes, standardized_columns
from ..compute.vectors import Vectors
from ..isa.modules import Modules, unmeasured
from ..noise.standardized import Standardized
from ..types import Array, Matrix
from .base import BaseFinder
from .carriers import has_several_carriers, midpoint_thresholds
from .cuts import Cuts
from .grid import Grid
from .members import FEWEST_GENES, eliminated_backwards, gene_members, obs_members, peak_at_one


def modules_of_genes(finder: BaseFinder, grid: Grid, var_vectors: Matrix) -> tuple[Modules, Array]:
    """A tested module for each gene vector as it is, and a mask of those that passed.

    Its observations are those that the genes pick at the median threshold.
    """
    n_obs, n_vars = finder.data.shape
    var = Vectors.from_columns(var_vectors)
    var = var.part(slice(0, var.n)).rescaled()  # on a copy, as the caller keeps its matrix
    t_var = finder.for_each(np.median(grid.var, axis=0), var.n)
    t_obs = finder.for_each(np.median(grid.obs, axis=0), var.n)
    t_of_first_side = t_obs[:, None] if t_obs.ndim == 1 else t_obs[:, :1]
    obs = finder.rule.cut(finder.maps.to_obs.of_sparse(var), t_of_first_side, finder.rule.obs_direction)
    n_iter = np.full(var.n, np.nan)
    modules = unmeasured(var.to_columns(n_vars), obs.to_columns(n_obs), t_var, t_obs, n_seeds=0, n_iter=n_iter)
    modules = finder.tested(finder.measured(modules))
    if finder.null is None:
        return modules, modules.strength > 1
    return modules, modules.p_value <= finder.alpha


def modules_of_activities(
    finder: BaseFinder, grid: Grid, standardized: Standardized, cuts: Cuts, activities: ArrayLike
) -> tuple[Modules, Array]:
    """What `Context.from_activities` returns."""
    if len(standardized.sides) > 1:
        raise ValueError("it fits one matrix, and co-modules have two; use the default refinement")
    activities = checked_activities(activities, finder.data.shape[0])
    rule = finder.rule
    members = gene_members(_gene_z(finder, standardized, activities), cuts.var, [rule.var_direction])
    has_genes = np.count_nonzero(members.z, axis=0) >= FEWEST_GENES
    factors = np.flatnonzero(has_genes & has_several_carriers(activities - np.median(activities, axis=0)))

    modules, passed = modules_of_genes(finder, grid, members.z[:, factors])
    passed = _significant_given_others(finder, modules, passed)
    modules = modules[passed]
    factors = factors[passed]

    z = standardized_columns(activities[:, factors])
    thresholds = midpoint_thresholds(z, rule.obs_direction)
    modules = replace(
        modules,
        var_scores=peak_at_one(members.scores[:, factors]),
        var_z=sp.csc_array(members.heights[:, factors]),
        var_threshold=np.full(len(factors), np.nan),
        obs_scores=obs_members(z, thresholds, cuts.obs, rule.obs_direction),
        obs_threshold=thresholds,
    )
    others = np.setdiff1d(np.arange(activities.shape[1]), factors)
    return modules, activities[:, np.append(factors, others)]


def checked_activities(activities: ArrayLike, n_obs: int) -> Array:
    """A plugin's activities as a float32 matrix."""
    matrix = np.asarray(activities, np.float32)
    if matrix.ndim != 2 or len(matrix) != n_obs:
        raise ValueError(f"its activities must be {n_obs} observations by factors; got shape {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise ValueError("its activities hold NaN or infinity; return finite values")
    return matrix


def _gene_z(finder: BaseFinder, standardized: Standardized, activities: Array) -> Array:
    """Each gene's z-score in a ridge regression on all the activities. Shape ``(n_vars, n_factors)``."""
    design = centred_unit_columns(standardized.residual_columns(activities)).astype(np.float32)
    alone = standardized.z_scores.T @ design
    z = ridge_slopes(design.T @ design, alone.T).T
    return finder.noise.credible_z(z, lambda: finder.var_z(Vectors.from_columns(design)).T)


def _significant_given_others(finder: BaseFinder, modules: Modules, passed: Array) -> Array:
    """A mask of the modules that still pass given the others. The weakest are the first to go."""
    var = Vectors.from_columns(modules.var_scores)
    activities = finder.activities(var)

    def passes(k: int, others: Array) -> bool:
        p_value = finder.p_given(var.part(slice(k, k + 1)), activities[:, others], down_to=finder.alpha)
        return bool(p_value[0] <= finder.alpha)

    return eliminated_backwards(passed, np.argsort(modules.z, kind="stable"), passes)
