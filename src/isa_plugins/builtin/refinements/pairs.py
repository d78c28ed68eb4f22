"""The members of co-modules. Thresholds count deviations among a side's genes, which says little if it has ten."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls
from scipy.special import ndtri

from isa_plugins import Context, Modules
from isa_plugins.hookspecs import Array

from ..helpers.linalg import by_side, height, unit
from ..helpers.members import held_out_z, likely_obs
from .common import peak_at_1, significant, unit_length

#: Rounds of picking the members anew.
_STEPS = 3
#: A member follows the other side by at least this share of the best members' z-score.
_NEAR_BEST = 0.3
#: Of genes that do not belong, about this many pass by chance. In a narrow side it is the second.
_CHANCE = 1.0, 0.002
#: Keeps a gene's z-score given the other modules stable where two of them are much alike.
_RIDGE = 0.1


def refine(modules: Modules, context: Context) -> Modules:
    """Give each co-module the genes that follow it, and drop those that add nothing."""
    tested = modules = _distinct(modules, context)
    for _ in range(_STEPS):
        modules = replace(modules, var_scores=sp.csc_array(_members(modules, context)))
    genes, holds = significant(modules.var_scores.toarray(), tested, context)
    modules = _distinct(replace(modules, var_scores=sp.csc_array(genes))[holds], context)
    z = unit(np.add(*map(unit, by_side(modules.var_scores, context)))) * context.data.shape[0] ** 0.5
    cuts = likely_obs(z, context.direction[1], 3.0)[1].round(3)
    obs = sp.csc_array(peak_at_1(z * (height(z, context.direction[1]) > cuts)))
    return replace(modules, obs_scores=obs, obs_threshold=np.column_stack([cuts, cuts]))


def _distinct(modules: Modules, context: Context) -> Modules:
    """Those that are significant given the rest. The largest go first, so that a union gives way to its parts."""
    kept = np.ones(len(modules), bool)
    for i in np.lexsort((modules.z, -modules.n_vars)):
        kept[i] = False
        kept[i] = context.adds(modules.var_scores[:, [i]], modules.var_scores[:, kept])[0]
    return modules[kept]


def _members(modules: Modules, context: Context) -> Array:
    sides = [unit(context.residual(own)) for own in by_side(modules.var_scores, context)]
    explained = _explained(unit(sides[0] + sides[1]), signed="both" in context.var_directions)
    # Both sides pick the observations best, and the other side alone shows what is shared.
    picking = replace(modules, obs_threshold=np.ones(len(modules)))
    together = _both(*(held_out_z(picking, given, context) for given in (0 * explained, explained)))
    out = modules.var_scores.toarray()
    for side, way, other in zip(context.sides, context.var_directions, sides[::-1], strict=True):
        across = _both(context.var_z(other), context.var_z(other - explained * (explained * other).sum(0)))[side]
        own, width = height(across, way), len(across)
        best = np.sort(own, axis=0)[-min(3, -(-width // 50)) :].mean(0)
        sure = -ndtri(min(_CHANCE[0] / width, _CHANCE[1]) / (1 + (way == "both")))
        passes = (own > _NEAR_BEST * best) & (np.maximum(np.sign(across) * together[side], own) > sure)
        out[side] = np.where(passes.any(0), peak_at_1(across * passes), out[side])
    return out


def _explained(activity: Array, *, signed: bool) -> Array:
    """What the others give of each activity, at unit length. Observations that lack all others may have their own."""
    gram, shares = activity.T.astype(float) @ activity, np.zeros((activity.shape[1],) * 2, np.float32)
    for k in range(len(gram) if len(gram) > 1 else 0):
        others = np.arange(len(gram)) != k
        root = np.linalg.cholesky(gram[np.ix_(others, others)] + _RIDGE * np.eye(len(gram) - 1))
        target = np.linalg.solve(root, gram[others, k])
        shares[others, k] = np.linalg.solve(root.T, target) if signed else nnls(root.T, target)[0]
    return unit_length(activity @ shares)


def _both(first: Array, second: Array) -> Array:
    """The weaker of two z-scores, or 0 if their signs differ."""
    return np.sign(first) * np.clip(np.sign(first) * second, 0, np.abs(first))
