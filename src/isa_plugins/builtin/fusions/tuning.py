"""Moves each module to the thresholds that fit it best."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from isa_plugins import Context, Modules
from isa_plugins.hookspecs import Array

from ..helpers.linalg import unit
from ..helpers.members import likely_genes, likely_obs

#: A module may come this much closer to a stronger one, or up to this correlation. Beyond, it becomes a version of it.
_APPROACH = 0.05, 0.55
#: A module that keeps less than this Jaccard index has moved far enough to change its estimate.
_SETTLED = 0.85
#: Not every fixed point survives polishing, so this many of each module are polished, and its start.
_POLISHED = 3
#: A stronger module that correlates this well may be the type of which this is a subtype.
_BROADER = 0.3
#: These observation thresholds are always tried too, as low ones give the genes their steadiest scores.
_LOW_OBS = 0.5, 1.0
#: A fixed point at other thresholds is the same program if its activity correlates this well.
_SAME = 0.7
#: How much the observations count beside the genes. They only settle close calls.
_OBS_SAY = 0.2


def tune(modules: Modules, rivals: Modules, context: Context, admissible: Callable[[Modules], Array]) -> Modules:
    """Restart each module at nearby thresholds, and keep the fixed point closest to its estimated members.

    A move changes the estimate, so a module that moved far is tuned again. None may move towards one of ``rivals``.
    """
    field = Modules.concat([modules, rivals])
    activities = unit(context.score_obs(field.var_scores))
    nearest = np.where(
        field.z[:, None] > field.z,
        np.maximum(_likeness(activities, activities, context) + _APPROACH[0], _APPROACH[1]),
        np.inf,
    )
    moving, origin, done = modules, np.arange(len(modules)), [modules[:0]]
    for passes_left in reversed(range(2)):
        if not len(moving):
            break
        fits = _Fits(moving, origin, activities, nearest, context, admissible)
        tried, owner = fits.variants()
        best = tried[fits.best(tried, owner, 1)]
        again = (_jaccard(moving.var_scores.toarray() != 0, best.var_scores, np.arange(len(best))) < _SETTLED) & (
            passes_left > 0
        )
        short = np.union1d(fits.best(tried, owner, _POLISHED), np.arange(len(moving)))
        short = short[~again[owner[short]]]
        polished, position = context.polish(tried[short])
        picked = fits.best(polished, owner[short][position], 1)
        source = modules[origin[owner[short][position][picked]]]
        # It is the same program, so the test that it passed at other thresholds still counts.
        done.append(replace(polished[picked], n_seeds=source.n_seeds, n_iter=source.n_iter, p_value=source.p_value))
        moving, origin = best[again], origin[again]
    return Modules.concat(done)


class _Fits:
    """The estimated members of some modules, and how well other fixed points match them."""

    def __init__(
        self,
        modules: Modules,
        origin: Array,
        activities: Array,
        nearest: Array,
        context: Context,
        admissible: Callable[[Modules], Array],
    ) -> None:
        self._modules, self._origin, self._activities = modules, origin, activities
        self._nearest = nearest
        self._context, self._admissible = context, admissible
        activity = unit(context.score_obs(modules.var_scores))
        self._obs, self._obs_cut = likely_obs(
            activity * len(activity) ** 0.5, context.direction[1], max(3, context.obs_thresholds.max())
        )
        self._genes, self._var_cuts = likely_genes(modules, self._broader(activity), context)

    def _broader(self, activity: Array) -> Array:
        """For each module, the activity of the stronger one that is most like it, if any is much like it."""
        likeness = (self._activities.T @ activity) * np.isfinite(self._nearest[:, self._origin])
        return self._activities[:, likeness.argmax(0)] * (likeness.max(0) > _BROADER)

    def variants(self) -> tuple[Modules, Array]:
        """The modules themselves, then their fixed points at other thresholds; and whose each is."""
        modules, context = self._modules, self._context
        runs = [
            (i, t_var, t_obs)
            for i, (own_var, own_obs) in enumerate(zip(modules.var_threshold, modules.obs_threshold, strict=True))
            for t_var in _options(
                [*self._var_cuts[i], (own_var + self._var_cuts[i, 1]) / 2],
                own_var,
                context.var_thresholds,
                context.tunable[0],
            )
            for t_obs in _options([self._obs_cut[i], *_LOW_OBS], own_obs, context.obs_thresholds, context.tunable[1])
        ]
        owner, t_var, t_obs = map(np.array, zip(*runs, strict=True))
        # The estimate alone is a better start for a faint module, but its fringe can lead to a neighbour.
        own = modules.var_scores.toarray() * (modules.strength > 1)
        seeds = sp.csc_array(own + self._genes * np.abs(self._genes) / np.maximum((self._genes**2).max(0), 1e-30))
        tried, seed = context.iterate(seeds[:, owner], t_var, t_obs)
        return Modules.concat([modules, tried]), np.concatenate([np.arange(len(modules)), owner[seed]])

    def best(self, tried: Modules, owner: Array, count: int) -> Array:
        """The positions of each owner's ``count`` best fits, in order of owner."""
        source = self._origin[owner]
        likeness = _likeness(self._activities, unit(self._context.score_obs(tried.var_scores)), self._context)
        own = likeness[source, np.arange(len(owner))]
        same = (own > _SAME) & (likeness <= np.minimum(own, self._nearest[:, source])).all(0)
        fit = _jaccard(self._genes != 0, tried.var_scores, owner) + _OBS_SAY * _jaccard(
            self._obs, tried.obs_scores, owner
        )
        order = np.lexsort((-fit, owner))
        order = order[(same & self._admissible(tried))[order]]
        return order[np.arange(len(order)) - np.searchsorted(owner[order], owner[order]) < count]


def _likeness(first: Array, second: Array, context: Context) -> Array:
    return np.abs(first.T @ second) if context.direction[0] == "both" else first.T @ second


def _options(wished: list[float], current: float, scanned: Array, tunable: bool) -> Array:
    """The thresholds to try: the wished ones, or else the user's that are next to the current one."""
    if tunable:
        return np.unique([current, *np.round(wished, 2)])
    return scanned[np.argsort(np.abs(scanned - current), kind="stable")[:5]]


def _jaccard(wanted: Array, scores: sp.csc_array, owner: Array) -> Array:
    sizes = np.diff(scores.indptr)
    column = np.repeat(np.arange(len(owner)), sizes)
    shared = np.bincount(column, wanted[scores.indices, owner[column]], len(owner))
    return shared / (sizes + wanted.sum(0)[owner] - shared)
