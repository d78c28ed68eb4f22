"""Moves each module to the thresholds that fit it best."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from isa_plugins import Context, Modules
from isa_plugins.hookspecs import Array, Direction

from .linalg import deal, unit

#: Below this gene threshold, the lowest that the paper uses on real data, a module needs a clear edge.
_LOOSEST = 1.8


def tune(modules: Modules, context: Context, admissible: Callable[[Modules], Array]) -> Modules:
    """Restart each module at nearby thresholds, and keep the fixed point closest to its estimated members.

    The first pass may shed genes that misled the estimate, so there is a second.
    """
    if not len(modules):
        return modules
    better = _closest(modules, context, admissible, final=False)
    return _closest(better, context, admissible, final=True)


def _closest(modules: Modules, context: Context, admissible: Callable[[Modules], Array], *, final: bool) -> Modules:
    activity = unit(context.score_obs(modules.var_scores))
    height = _height(activity * len(activity) ** 0.5, context.direction[1])
    obs_cut = np.array([_obs_cut(column) for column in height.T])
    genes, var_cut = _members(modules, context)
    runs = [
        (i, t_var, t_obs)
        for i in range(len(modules))
        for t_var in _options(
            [modules.var_threshold[i], *np.maximum(var_cut[i] * np.array([0.8, 1, 1.25, 1.6]), 0.25)],
            context.var_thresholds,
            context.tunable[0],
            modules.var_threshold[i],
        )
        for t_obs in _options([obs_cut[i], 1.0], context.obs_thresholds, context.tunable[1], modules.obs_threshold[i])
    ]
    owner, t_var, t_obs = map(np.array, zip(*runs, strict=True))
    tried, origin = context.iterate(modules.var_scores[:, owner], t_var, t_obs)
    tried, owner = Modules.concat([modules, tried]), np.concatenate([np.arange(len(modules)), owner[origin]])

    def best(tried: Modules, owner: Array, count: int) -> Array:
        same = np.abs(np.einsum("ij,ij->j", activity[:, owner], unit(context.score_obs(tried.var_scores)))) > 0.9
        fit = _jaccard(genes, tried.var_scores, owner) + 0.2 * _jaccard(height > obs_cut, tried.obs_scores, owner)
        order = np.lexsort((-fit, owner))
        order = order[(same & admissible(tried))[order]]
        return order[np.arange(len(order)) - np.searchsorted(owner[order], owner[order]) < count]

    if final:  # not every fixed point survives polishing, so polish a few of each
        short = np.union1d(best(tried, owner, 3), np.arange(len(modules)))
        tried, origin = context.polish(tried[short])
        owner = owner[short][origin]
    picked = best(tried, owner, 1)
    return replace(tried[picked], n_seeds=modules.n_seeds[owner[picked]], n_iter=modules.n_iter[owner[picked]])


def _options(wished: list[float], scanned: Array, tunable: bool, current: float) -> Array:
    """The thresholds to try: the wished ones, or else the user's that are next to the current one."""
    if tunable:
        return np.unique([current, *np.round(wished, 2)])
    return scanned[np.argsort(np.abs(scanned - current), kind="stable")[:5]]


def _height(z: Array, direction: Direction) -> Array:
    return {"up": z, "down": -z, "both": np.abs(z)}[direction]


def _jaccard(wanted: Array, scores: sp.csc_array, owner: Array) -> Array:
    sizes = np.diff(scores.indptr)
    column = np.repeat(np.arange(len(owner)), sizes)
    shared = np.bincount(column, wanted[scores.indices, owner[column]], len(owner))
    return shared / (sizes + wanted.sum(0)[owner] - shared)


def _obs_cut(height: Array) -> float:
    """The threshold that best splits the observations into two normal groups of one width."""
    ordered, n = np.sort(height.astype(float))[::-1], len(height)
    count = np.arange(1, n)
    share = count / n
    between = (ordered.cumsum()[:-1] - count * ordered.mean()) ** 2 / (count * (n - count))
    entropy = -share * np.log(share) - (1 - share) * np.log(1 - share)
    cost = 0.5 * np.log(np.maximum(ordered.var() - between, 1e-9)) + entropy
    cost[(ordered[:-1] < 0) | (count < 3)] = np.inf
    return float(np.clip(ordered[cost.argmin() :][:2].mean(), 0, 3))


def _members(modules: Modules, context: Context) -> tuple[Array, Array]:
    """Estimate each module's genes, and the threshold that passes as many."""
    activity = context.score_obs(modules.var_scores)

    def gene_z(activity: Array) -> Array:
        z = unit(activity) * len(activity) ** 0.5
        active = _height(z, context.direction[1]) > np.minimum(modules.obs_threshold, 1.5)
        return context.var_z(np.where(active, z, 0))

    # A member is judged on observations that were picked without it.
    z = gene_z(activity)
    for fold in deal(modules.var_scores, 4):
        z = np.where(fold.toarray() != 0, gene_z(activity - context.score_obs(fold)), z)
    z = z * np.where(modules.var_scores.multiply(z).sum(0) * modules.var_scores.sum(0) < 0, -1, 1)
    raw = _height(unit(context.score_var(modules.obs_scores)) * len(z) ** 0.5, context.direction[0])
    genes, cuts = np.zeros(z.shape, bool), np.zeros(len(modules))
    for i in range(len(modules)):
        genes[:, i] = _stand_out(z[:, i], signed=context.direction[0] == "both")
        ordered = np.sort(raw[:, i])[::-1]
        cuts[i] = cut = ordered[max(genes[:, i].sum() - 1, 0) :][:2].mean()
        has_edge = (ordered > 0.8 * cut).sum() <= 1.5 * (ordered > 1.25 * cut).sum()
        if cut < _LOOSEST and not has_edge and (ordered > _LOOSEST).sum() >= 10:
            genes[:, i], cuts[i] = raw[:, i] > _LOOSEST, _LOOSEST
    return genes, cuts


def _stand_out(z: Array, *, signed: bool) -> Array:
    """The genes that a mixture of a normal background and a normal module gives to the module."""
    z = z - np.median(z)
    z = z / max(1.4826 * np.median(np.abs(z)), 1e-6)
    for _ in range(3):
        background = z[np.abs(z) < 3]
        z = (z - background.mean()) / max(background.std() / 0.9866, 1e-6)  # undo the cut at 3
    z = np.abs(z) if signed else z
    members = z >= min(3, np.sort(z)[-3])
    for _ in range(10):
        mean, std, share = z[members].mean(), max(z[members].std(), 1), min(members.mean(), 0.9)
        likelier = np.log(share / std) - 0.5 * ((z - mean) / std) ** 2 > np.log(1 - share) - 0.5 * z**2
        update = (z > 2) & ((z > mean) | likelier)
        if update.sum() < 3:
            break
        members = update
    return members
