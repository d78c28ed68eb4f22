"""Moves each module to the thresholds that fit it best."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from isa_plugins import Context, Modules
from isa_plugins.hookspecs import Array

from .linalg import unit
from .members import likely_genes, likely_obs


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
    active, obs_cut = likely_obs(activity * len(activity) ** 0.5, context.direction[1])
    genes, var_cut = likely_genes(modules, context)
    runs = [
        (i, t_var, t_obs)
        for i in range(len(modules))
        for t_var in _options(
            list(var_cut[i]),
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
        fit = _jaccard(genes, tried.var_scores, owner) + 0.2 * _jaccard(active, tried.obs_scores, owner)
        order = np.lexsort((-fit, owner))
        order = order[(same & admissible(tried))[order]]
        return order[np.arange(len(order)) - np.searchsorted(owner[order], owner[order]) < count]

    if final:  # not every fixed point survives polishing, so polish a few of each
        short = np.union1d(best(tried, owner, 3), np.arange(len(modules)))
        tried, origin = context.polish(tried[short])
        owner = owner[short][origin]
    picked = best(tried, owner, 1)
    tuned, source = tried[picked], modules[owner[picked]]
    # It is the same program, so the test that it passed at other thresholds still counts.
    return replace(tuned, n_seeds=source.n_seeds, n_iter=source.n_iter, p_value=source.p_value)


def _options(wished: list[float], scanned: Array, tunable: bool, current: float) -> Array:
    """The thresholds to try: the wished ones, or else the user's that are next to the current one."""
    if tunable:
        return np.unique([current, *np.round(wished, 2)])
    return scanned[np.argsort(np.abs(scanned - current), kind="stable")[:5]]


def _jaccard(wanted: Array, scores: sp.csc_array, owner: Array) -> Array:
    sizes = np.diff(scores.indptr)
    column = np.repeat(np.arange(len(owner)), sizes)
    shared = np.bincount(column, wanted[scores.indices, owner[column]], len(owner))
    return shared / (sizes + wanted.sum(0)[owner] - shared)


