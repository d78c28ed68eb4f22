"""Calls the refinement, and holds what it returns to the test."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..fit.transform.model import Fit, imitating, parts_of, readout_of, reordered
from ..fit.transform.offsets import across_gaps
from ..isa.modules import Modules
from ..search.base import BaseFinder
from ..search.context import Context, ResidualSearch
from ..search.finder import Finder
from ..types import Array
from .plan import Advance, Found, Plan

#: Fixed points that correlate this well are one module.
SAME = 0.9
#: A test of some modules given others takes the strongest, and at most this many, which bounds its time.
MOST_TESTED = 200


def refine(modules: Modules, finder: BaseFinder, plan: Plan, rng: np.random.Generator, advance: Advance) -> Found:
    """The refinement's modules that are significant, strongest first."""
    can_search = plan.is_adaptive and isinstance(finder, Finder)
    residual_search = _residual_search(finder, plan, rng, advance) if can_search else None  # type: ignore[arg-type]
    context = plan.context(finder, found=modules, residual_search=residual_search)
    modules, fit = plan.refinement(modules, context)
    activity = None
    if isinstance(fit, np.ndarray):
        activity = fit
        fit = imitating(activity, context.z_scores, context.var_spread) if len(modules) else None
    if fit is not None and finder.noise.is_tested_by_bound and not plan.replaces_search(finder):
        modules = _retested(modules, finder, fit)

    order = _strongest_first(modules, fit)
    order = order[~(modules.p_value[order] > plan.alpha)]  # without a test, p-values are NaN
    if fit is None or not len(order):
        return Found(modules[order])
    fit = reordered(_despite_gaps(fit, context), order)
    return Found(modules[order], fit, None if activity is None else activity[:, order])


def _strongest_first(modules: Modules, fit: Fit | None) -> Array:
    """The order of the modules. A sum of modules adds nothing to its parts, so it follows the last of them."""
    rank = modules.z.copy()
    n_parts = np.zeros(len(modules), int)
    for k in range(len(modules)):
        parts = parts_of(k, fit, modules.is_broad)
        if len(parts):
            rank[k] = modules.z[parts].min()
            n_parts[k] = len(parts)
    return np.lexsort((n_parts, -rank))


def _retested(modules: Modules, finder: BaseFinder, fit: Fit) -> Modules:
    """A fit may have changed the genes. They must pass on their own, and so must what was tested before."""
    genes = modules.var_scores
    if modules.var_z is not None:  # a weight function may have made all scores equal, and the test takes them in order
        genes = sp.csc_array(genes.sign().multiply(modules.var_z))
    tested = finder.tested(finder.measured(replace(modules, var_scores=genes)))
    p_value = np.maximum(tested.p_value, modules.p_value)
    if modules.is_broad is not None:  # a sum of modules is as real as they are
        p_value = np.where(modules.is_broad, modules.p_value, p_value)
    is_region = readout_of(fit, len(modules))[len(fit.penalty) :].any(0)  # those have a test of their own
    z = np.where(is_region, modules.z, tested.z)
    return replace(modules, z=z, chance=np.where(is_region, modules.chance, tested.chance), p_value=p_value)


def _despite_gaps(fit: Fit, context: Context) -> Fit:
    """The fit as it would be if every batch had every gene."""
    data = context.data
    if fit.smoothing or not data.batches.any() or not data.batch_gaps.any():
        return fit
    activity = context.activities(replace(fit, background=0))
    return across_gaps(fit, activity, data.batches, data.batch_gaps)


def _residual_search(finder: Finder, plan: Plan, rng: np.random.Generator, advance: Advance) -> ResidualSearch:
    """The adaptive seedings, on the residuals of a refinement's activities."""
    plan = replace(plan, seeders=[seeder for seeder in plan.seeders if seeder.is_adaptive])

    def with_depth(activities: Array) -> Array:
        return np.column_stack([activities, finder.data.depth_model.interactions(activities)])

    def seeds(activities: Array) -> sp.csc_array:
        advance(1)
        residual = finder.adjusted_for(with_depth(activities))
        return plan.seeds(plan.context(residual), rng).to_columns(finder.data.shape[1])

    def explore(activities: Array) -> Modules:
        activities = with_depth(activities)
        residual = finder.adjusted_for(activities)
        found = residual.passing(plan.scan(residual, plan.context(residual), rng, advance))
        found = found[np.argsort(found.chance - found.z, kind="stable")]
        distinct = found.merged(found.similar(SAME))
        return finder.significant_given(distinct[:MOST_TESTED], activities, every=True)

    return ResidualSearch(seeds, explore)
