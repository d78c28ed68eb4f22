"""The joint fit of continuous data: signed activities, and gene sets that keep their size.

Few samples cannot tell apart the genes of modules that act together, so sets that were free to grow would merge.
"""

from dataclasses import replace

import numpy as np

from isa_plugins import Context, Fit, Modules
from isa_plugins.hookspecs import Array

from ..helpers.linalg import unit
from ..helpers.members import likely_obs, stand_out
from . import faint
from .common import gene_step, starting_fit, unit_length, with_members

#: Steps of the fit. The activities hardly change after these.
_STEPS = 20
#: There can be as many modules as samples, and then activities and loadings without a ridge are mostly noise.
_RIDGE = 0.1
#: A profile keeps as many genes as its module has, and any more that stand out by this many deviations.
_TIGHTEST = 3.0
#: A gene with less than this share of the median member's loading owes its place to another module.
_OWN = 0.6
#: Below this strength a fixed point has much noise among its members.
_FAINT = 1.2
#: A gene improves the expected Jaccard index J from a probability of J / (1 + J). Averaging over steps lowers that.
_LIKELY = 0.2
#: An estimate with a smaller cosine to the fixed point has wandered off to another module.
_STAYED = 0.6


def refine(modules: Modules, context: Context) -> tuple[Modules, Fit]:
    """Fit the modules together."""
    fit, genes = starting_fit(modules, context, ridge=_RIDGE, nonnegative=False), modules.var_scores.toarray()
    sign = None if context.direction[0] == "both" else np.where(genes.sum(0) < 0, -1, 1)

    def cut(k: int, projection: Array) -> Array:
        height = np.abs(projection - projection.mean()) if sign is None else sign[k] * (projection - projection.mean())
        least = np.partition(height, -modules.n_vars[k])[-modules.n_vars[k]]
        return projection * (height >= min(least, _TIGHTEST * projection.std()))

    for _ in range(_STEPS):
        activity = context.activities(fit)
        products = fit.var_weight[:, None] * (context.z_scores.T @ activity)
        fit = replace(fit, profiles=unit_length(gene_step(fit.profiles, products, activity.T @ activity, cut)))
    activity = unit(context.activities(fit))
    if context.tunable[0]:
        # Each estimate holds where it applies, and the later ones are the sharper.
        members = _by_loading(genes, activity, fit, context, sign)
        for estimate in (_by_gap(genes, context, signed=sign is None), _by_probability(modules, context, sign)):
            members = np.where(estimate.any(0), estimate, members)
        genes = members
    cuts = likely_obs(activity * len(activity) ** 0.5, context.direction[1], 3.0)[1]
    return with_members(modules, genes, cuts), fit


def _by_loading(genes: Array, activity: Array, fit: Fit, context: Context, sign: Array | None) -> Array:
    """The genes that follow each activity best, given the others: at most as many as the fixed point has."""
    gram = activity.T.astype(float) @ activity + _RIDGE * np.eye(activity.shape[1])
    loadings = fit.var_weight[:, None] * (context.z_scores.T @ np.linalg.solve(gram, activity.T).T)
    height = np.abs(loadings) if sign is None else sign * loadings
    leads = np.argsort(np.argsort(-height, axis=0, kind="stable"), axis=0) < np.count_nonzero(genes, axis=0)
    kept = leads & (height > _OWN * np.maximum(np.nanmedian(np.where(genes != 0, height, np.nan), axis=0), 0))
    return np.where(kept.sum(0) >= 3, loadings * kept, genes)


def _by_probability(modules: Modules, context: Context, sign: Array | None) -> Array:
    """The likely genes of each faint module. Among correlated genes the estimate may wander off, and is then 0."""
    genes, weak = modules.var_scores.toarray(), np.flatnonzero(modules.strength < _FAINT)
    estimate = np.zeros_like(genes)
    if len(weak):
        probability = faint.membership(genes[:, weak], context)
        estimate[:, weak] = probability * (
            (np.abs(probability) if sign is None else sign[weak] * probability) > _LIKELY
        )
    return estimate * ((unit_length(estimate) * unit_length(genes)).sum(0) > _STAYED)


def _by_gap(genes: Array, context: Context, *, signed: bool) -> Array:
    """The members, where a gap in the size of the genes' responses marks them out, and else 0.

    In few samples many genes correlate by chance, but only members move far.
    """
    response = context.var_spread[:, None] * (context.z_scores.T @ unit(context.z_scores @ genes))
    estimate = np.zeros_like(genes)
    for k, (own, moved) in enumerate(zip(genes.T, response.T, strict=True)):
        marked, has_edge = stand_out(3 * moved / moved.std(), signed=signed)
        if has_edge and (marked & (own != 0)).sum() > max(2, min(marked.sum(), np.count_nonzero(own)) / 2):
            estimate[:, k] = moved * marked
    return estimate
