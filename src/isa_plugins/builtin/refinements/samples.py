"""The joint fit of continuous data: signed activities, and gene sets that mostly stay.

Few samples cannot tell apart the genes of modules that act together, so refitting the sets would spoil them.
"""

from dataclasses import replace

import numpy as np

from isa_plugins import Context, Fit, Modules
from isa_plugins.hookspecs import Array

from ..linalg import unit
from ..members import likely_obs, stand_out
from .common import gene_step, obs_step, starting_fit, unit_length, with_members

#: Steps of the fit. The activities hardly change after these.
_STEPS = 20
#: There can be as many modules as samples, and then activities without a ridge are mostly noise.
_RIDGE = 0.1
#: A profile keeps as many genes as its module has, and any more that stand out by this many deviations.
_TIGHTEST = 3.0


def refine(modules: Modules, context: Context) -> tuple[Modules, Fit]:
    """Fit the modules together."""
    fit, genes = starting_fit(modules, context, ridge=_RIDGE, nonnegative=False), modules.var_scores.toarray()
    signed = context.direction[0] == "both"

    def cut(k: int, projection: Array) -> Array:
        height = np.abs(projection - projection.mean()) if signed else projection - projection.mean()
        least = np.partition(height, -modules.n_vars[k])[-modules.n_vars[k]]
        return projection * (height >= min(least, _TIGHTEST * projection.std()))

    for _ in range(_STEPS):
        activity = obs_step(fit, context)
        products = fit.var_weight[:, None] * (context.z_scores.T @ activity)
        fit = replace(fit, profiles=unit_length(gene_step(fit.profiles, products, activity.T @ activity, cut)))
    if context.tunable[0]:
        genes = _members(genes, context)
    z = unit(obs_step(fit, context)) * context.data.shape[0] ** 0.5
    return with_members(modules, genes, likely_obs(z, context.direction[1], 3.0)[1]), fit


def _members(genes: Array, context: Context) -> Array:
    """The fixed points' genes, unless a gap in the size of the genes' responses marks out the members.

    In few samples many genes correlate by chance, but only members move far.
    """
    response = context.data.moments().std[:, None] * (context.z_scores.T @ unit(context.z_scores @ genes))
    genes = genes.copy()
    for own, moved in zip(genes.T, response.T, strict=True):
        marked, has_edge = stand_out(3 * moved / moved.std(), signed=context.direction[0] == "both")
        if has_edge and (marked & (own != 0)).sum() > max(2, min(marked.sum(), np.count_nonzero(own)) / 2):
            own[:] = moved * marked
    return genes
