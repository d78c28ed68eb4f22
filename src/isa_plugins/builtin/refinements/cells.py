"""The joint fit of counts: activities and profiles that cannot be negative, and a search of what they leave."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import nnls

from isa_plugins import Context, Fit, Modules
from isa_plugins.hookspecs import Array

from ..helpers.linalg import peaks, power_sums, spread_over, unit, without
from ..helpers.members import likely_obs
from .common import gene_step, significant, starting_fit, unit_length, with_members

#: Steps of the first fit, of one that has gained modules, and of one that has lost some. In the first of each pair
#: a union of types can come apart, and a program across types come free. The second are steps with rivalry.
_FIRST, _ADDED, _DROPPED = (18, 7), (9, 5), (2, 4)
#: A profile keeps what lies this many deviations above its mean. Lower cuts split types into arbitrary parts.
_CUT = 0.75
#: Modules of the same cells overrate each other's claim on a gene by this share, so that one of them gets it.
_RIVALRY = 0.3
#: The threshold of an activity, in deviations of the noise, for each nat by which being on is rare.
_SPARSITY = 0.8
#: A module in more than this share of the cells has no threshold: it would cut into its weakly active cells.
_COMMON = 0.15
#: A module is off in at least this share of the cells; the second holds for one that is on in most.
_OFF = 0.3, 0.05
#: A member's z-score is at least this, and this share of the best members'.
_MEMBER = 3.0, 0.2
#: Genes whose sums correlate this well may be one module that the fit has split.
_ALIKE = 0.85
#: A module needs this share of variance that no sum of the others has.
_OWN = 0.12
#: A module in less than this share of the cells is rare.
_RARE = 0.1
#: The most modules that one search of the rest adds.
_MOST = 10
#: Candidates whose residual activities correlate more than this are one find.
_UNLIKE = 0.4
#: The idle cells' genes are an existing module if they follow it this well.
_KNOWN = 0.7
#: A weak module could drift to something else, so its genes need this z-score, or the second over its strength.
_FOLLOWS = 3, 5
#: The most nats that the threshold pays for. More would cut off the weaker cells of a rare module.
_RAREST = 2.5
#: Keeps a gene's z-score given the other modules stable where two of them are much alike.
_RIDGE = 0.1


@dataclass(frozen=True)
class _State:
    modules: Modules
    fit: Fit
    activity: Array


def refine(modules: Modules, context: Context, max_rounds: int) -> tuple[Modules, Fit]:
    """Fit the modules together, and add those that the fit leaves."""
    state = _settled(modules, np.zeros((context.data.shape[1], 0)), _FIRST, context)
    for number in range(max_rounds):
        if (candidates := context.explore(state.activity)) is None:
            break
        new = _unlike(candidates, state, context)
        if not number:
            new = Modules.concat([new, _of_idle_cells(state, context)])
        if not len(new):
            break
        offered = Modules.concat([state.modules, new])
        state = _settled(offered, state.fit.profiles[:, :-1], _ADDED, context)
        if len(offered) - len(state.modules) > _MOST / 2:  # the next search would mostly bring those back
            break
    return state.modules, state.fit


def _unlike(candidates: Modules, state: _State, context: Context) -> Modules:
    """The strongest candidates, one for each thing that the fit leaves."""
    candidates = candidates[(candidates.n_vars >= 3) & spread_over(candidates.obs_scores)]
    known = np.linalg.qr(np.column_stack([context.covariates, context.residual(state.activity)]))[0]
    rest = unit(without(known, context.z_scores @ candidates.var_scores.toarray()))
    chosen: list[int] = []
    for i in np.argsort(candidates.chance - candidates.z, kind="stable"):
        if len(chosen) < _MOST and np.abs(rest[:, i] @ rest[:, chosen]).max(initial=0) < _UNLIKE:
            chosen.append(i)
    return candidates[chosen]


def _of_idle_cells(state: _State, context: Context) -> Modules:
    """The genes of the cells in which the modules are least active, if they are a new module.

    The commonest type is often the baseline, and so is not in what the fit leaves.
    """
    total = state.activity.sum(1, keepdims=True)
    genes = peaks(context.z_scores.T @ unit(1.0 * (total <= np.median(total))))
    is_new = (unit(state.activity).T @ unit(context.z_scores @ genes)).max(0, initial=0) < _KNOWN
    return context.test(genes[:, is_new & genes.any(0)])


def _settled(modules: Modules, profiles: Array, steps: tuple[int, int], context: Context) -> _State:
    """Fit the modules, of which the first have ``profiles`` already, and drop those that do not hold up."""
    older = profiles
    while True:
        fit = starting_fit(modules, context, ridge=0, nonnegative=True)
        fit = replace(fit, profiles=np.column_stack([profiles, fit.profiles[:, profiles.shape[1] :]]))
        fit = _fitted(fit, modules.strength, steps, context)
        activity = context.activities(replace(fit, background=0))[:, :-1]
        genes = _members(fit, activity, context)
        holds = (np.count_nonzero(genes, axis=0) >= 3) & spread_over(activity - np.median(activity, axis=0))
        genes, passes = significant(genes, modules, context)
        holds &= passes
        holds[holds] = _distinct(genes[:, holds], activity[:, holds], context)
        if holds.all():
            cuts = _thresholds(context.activities(fit)[:, :-1])
            return _State(with_members(modules, genes, cuts), fit, activity)
        # The older modules have made room for those that go, and start again from where they were.
        profiles = np.column_stack([older, fit.profiles[:, older.shape[1] : -1]])[:, holds]
        modules, older, steps = modules[holds], older[:, holds[: older.shape[1]]], _DROPPED


def _distinct(genes: Array, activity: Array, context: Context) -> Array:
    """A mask without the modules that add nothing to the rest, the later first.

    A rare module that is like no other is spared. It passed when it was found, and has too few cells to pass twice.
    """
    sums, kept = unit(context.z_scores @ genes), np.ones(genes.shape[1], bool)
    alike, rare = sums.T @ sums, (activity > activity.max(0) / 4).mean(0) < _RARE
    root = np.linalg.cholesky(alike.astype(float) + 1e-4 * np.eye(len(kept))).T
    while kept.sum() > 1:  # a union of other modules goes first, so that its parts inherit its genes
        left = [
            nnls(root[:, kept & (np.arange(len(kept)) != k)], root[:, k])[1] ** 2 if kept[k] else 1
            for k in range(len(kept))
        ]
        if min(left) > _OWN:
            break
        kept[np.argmin(left)] = False
    for k in np.flatnonzero(kept)[::-1]:
        kept[k] = False
        spared = rare[k] and alike[k, kept].max(initial=0) < _ALIKE
        kept[k] = spared or context.adds(genes[:, [k]], genes[:, kept])[0]
    return kept


def _fitted(fit: Fit, strength: Array, steps: tuple[int, int], context: Context) -> Fit:
    """Alternate between activities and profiles. The fit gains a last profile, for depth."""
    data, weight, profiles, covariates = context.data, fit.var_weight, fit.profiles, context.covariates
    low = np.fmin.reduce(data.X) if isinstance(data.X, np.ndarray) else data.X.nanmin(0).toarray().ravel()
    floor, n = weight * (low - data.moments().mean) / data.moments().std, data.shape[0]
    depth = unit(covariates @ (covariates.T @ np.log1p(data.depth)))
    along = weight[:, None] * (context.z_scores.T @ covariates)
    along_depth = along @ (covariates.T @ depth)
    activity = context.activities(fit)
    cut = partial(_cut, _following(activity, context) > np.minimum(_FOLLOWS[0], _FOLLOWS[1] / np.maximum(strength, 1)))
    for step in range(sum(steps)):
        # No cell counts more than the runner-up, or a module would shrink to one odd cell.
        activity = np.minimum(activity, _without_best(activity).max(0))
        # Least squares would lift all cells off zero, and take the difference out of the baseline.
        activity = np.maximum(activity - _off_level(activity), 0)
        free, mean = context.residual(activity), activity.mean(0)
        baseline, gram = np.maximum(-profiles @ mean, floor), free.T @ free
        gram += _RIVALRY * (step >= steps[0]) * np.maximum(gram - np.diag(np.diag(gram)), 0)
        # These are the products with `free`, which has no zeros to skip.
        products = weight[:, None] * (context.z_scores.T @ activity) - along @ (covariates.T @ activity)
        products -= n * np.outer(baseline, mean)
        profiles = gene_step(profiles, products, gram + n * np.outer(mean, mean), cut)
        slope = along_depth - profiles @ (depth @ activity)
        squares = activity * activity
        share = squares.sum(0) ** 2 / np.maximum(n * (squares * squares).sum(0), 1e-30)
        penalty = _SPARSITY * np.log(_COMMON / np.maximum(share, 1e-9)).clip(0, _RAREST)
        every = np.column_stack([profiles, slope])
        start = np.column_stack([activity, depth - depth.min()]) * np.linalg.norm(every, axis=0)
        fit = replace(
            fit, profiles=unit_length(every), baseline=baseline + slope * depth.min(), penalty=np.append(penalty, 0)
        )
        activity, profiles = context.activities(fit, start)[:, :-1], fit.profiles[:, :-1]
    return replace(fit, background=float(np.linalg.norm(np.maximum(fit.baseline - floor, 0))))


def _without_best(activity: Array) -> Array:
    rest = activity.copy("F")
    rest[rest.argmax(0), np.arange(rest.shape[1])] = 0
    return rest


def _off_level(activity: Array) -> Array:
    share = np.where(power_sums(activity - activity.mean(0), 3) > 0, *_OFF)
    level, rank = activity.min(0), (share * len(activity)).astype(int)
    for k in np.flatnonzero(np.count_nonzero(activity == level, axis=0) <= rank):
        level[k] = np.partition(activity[:, k], rank[k])[rank[k]]
    return level


def _cut(allowed: Array, k: int, projection: Array) -> Array:
    projection = projection * (allowed[:, k] | (projection < 0))
    return projection * (projection > max(projection.mean() + _CUT * projection.std(), 0))


def _following(activity: Array, context: Context) -> Array:
    """Each gene's z-score along each activity, apart from depth and from the most active cell."""
    return context.var_z(context.residual(_without_best(activity)))


def _thresholds(activity: Array) -> Array:
    """The z-score from which a cell belongs: where two groups part, and at most halfway to the active level."""
    z = unit(activity) * len(activity) ** 0.5
    off = _off_level(z)
    raised = np.maximum(z - off, 0)
    weight = np.square(raised * raised)
    halfway = off + (weight * raised).sum(0) / np.maximum(weight.sum(0), 1e-30) / 2
    return np.minimum(halfway, likely_obs(z, "up", 3.0)[1])


def _members(fit: Fit, activity: Array, context: Context) -> Array:
    """The z-scores of the genes that follow each activity, both alone and given the others."""
    free = context.residual(activity).astype(float)
    gram = free.T @ free
    own = unit(free @ np.linalg.inv(gram + np.diag(_RIDGE * np.diag(gram) + 1e-12)))
    z = np.minimum(_following(activity, context), context.var_z(own)) * (fit.profiles[:, :-1] > 0)
    return z * (z > np.maximum(_MEMBER[0], _MEMBER[1] * np.sort(z, axis=0)[-3:].mean(0)))
