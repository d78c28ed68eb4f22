"""Estimates which genes and observations belong to a module, whatever its thresholds."""

from functools import lru_cache

import numpy as np

from isa_plugins import Context, Modules
from isa_plugins.hookspecs import Array, Direction

from .linalg import height, power_sums, unit
from .messages import pass_messages

#: Below this gene threshold, the lowest that the paper uses on real data, a module needs a clear edge.
_LOOSEST = 1.8
#: Sizes to offer thresholds for, as multiples of the estimated size.
_SIZES = np.array([1.25, 1.0, 0.75, 0.5])
#: Members are judged in this many parts, so that three quarters of a module pick the observations for the rest.
_FOLDS = 4
#: Below this strength, message passing gives better z-scores than the fixed point does.
_FAINT = 1.5
#: It starts close to the module, so few steps do, and nearly all of the echo can go.
_STEPS, _HINGE, _ECHO = 10, 1.5, 0.9
#: An estimate that correlates less with the start has wandered off to another module.
_STAYED = 0.6
#: A group of more than this share is the background.
_MOST_OBS = 0.8
#: Modules between these shares of the genes shift the background, and are found by a split in two.
_LARGE = 0.1, 0.6
#: No gene with a lower z-score belongs, however quiet the background.
_LEAST_Z = 2
#: Where most genes respond nothing is an outlier, but one with this share of the best z-scores belongs.
_NEAR_BEST = 0.75
#: Where membership fades out, a gene improves the expected Jaccard index J from a probability of J / (1 + J).
_LIKELY = 0.3
#: A gap has fewer genes in it than this share of the members.
_AT_EDGE = 0.15


def likely_obs(z: Array, direction: Direction, sure: float) -> tuple[Array, Array]:
    """From activities as z-scores: each module's observations, and a threshold up to ``sure`` that passes as many."""
    own, members, cuts = height(z, direction), np.zeros(z.shape, bool), np.zeros(z.shape[1])
    for i, column in enumerate(z.T):
        views = [column, -column, np.abs(column - np.median(column))] if direction == "both" else [own[:, i]]
        members[:, i] = min((_split(view) for view in views), key=lambda split: split[1])[0]
        cuts[i] = np.minimum(_passing(own[:, i], members[:, i].sum()), sure)
    return members | (own > sure), cuts


def likely_genes(modules: Modules, broader: Array, context: Context) -> tuple[Array, Array]:
    """Each module's genes, weighted by their z-scores, and a row of thresholds that pass about as many.

    ``broader`` has a column for each module: the activity, at unit length, of one that it is a subtype of, or zeros.
    A gene belongs only if it does more than follow that.
    """
    z = held_out_z(modules, 0 * broader, context)
    sign = np.where(modules.var_scores.multiply(z).sum(0) * modules.var_scores.sum(0) < 0, -1, 1)
    z = _sharpened(z * sign, modules, context)
    if context.direction[0] != "both" and len(sub := np.flatnonzero(broader.any(0))):
        z[:, sub] = np.minimum(z[:, sub], sign[sub] * held_out_z(modules[sub], broader[:, sub], context))
    projected = height(unit(context.score_var(modules.obs_scores)) * len(z) ** 0.5, context.direction[0])
    members, cuts = np.zeros(z.shape, bool), np.zeros((len(modules), len(_SIZES)))
    for i in range(len(modules)):
        genes, has_edge = stand_out(z[:, i], signed=context.direction[0] == "both")
        tight = projected[:, i] > _LOOSEST
        members[:, i] = tight if not has_edge and 10 <= tight.sum() < genes.sum() else genes
        cuts[i] = _passing(projected[:, i], (members[:, i].sum() * _SIZES).round().astype(int))
    return members * (z if context.direction[0] == "both" else np.abs(z)), cuts


def held_out_z(modules: Modules, given: Array, context: Context) -> Array:
    """Each gene's z-score in each module's observations, apart from the module's column of ``given``."""
    activity = context.score_obs(modules.var_scores)

    def gene_z(activity: Array) -> Array:
        z = unit(activity) * len(activity) ** 0.5
        z = np.where(height(z, context.direction[1]) > np.minimum(modules.obs_threshold, 1), z, 0)
        return context.var_z(z - given * (given * z).sum(0))

    # A member is judged on observations that were picked without it.
    z = gene_z(activity)
    for fold in modules.dealt(_FOLDS):
        z = np.where(fold.toarray() != 0, gene_z(activity - context.score_obs(fold)), z)
    return z


def _sharpened(z: Array, modules: Modules, context: Context) -> Array:
    """Near the limit of detection a fixed point is much noise, which message passing sheds."""
    weak = np.flatnonzero(modules.strength < _FAINT)
    if context.data.count_like or context.direction[0] != "up" or not len(weak):
        return z
    constant = np.full((context.data.shape[0], 1), context.data.shape[0] ** -0.5, np.float32)
    better = pass_messages(
        context, modules.var_scores[:, weak].toarray(), constant, steps=_STEPS, hinge=_HINGE, echo=_ECHO
    )
    # Among correlated genes it may wander off to a stronger module instead.
    stayed = (unit(better) * unit(z[:, weak])).sum(0) > _STAYED
    stayed &= power_sums(unit(better), 3) > power_sums(unit(z[:, weak]), 3)
    z[:, weak[stayed]] = better[:, stayed] - better[:, stayed].mean(0)
    return z


def _passing(scores: Array, counts: Array) -> Array:
    counts = np.clip(counts, 1, len(scores) - 1)
    ordered = np.sort(np.partition(scores, -counts.max() - 1)[-counts.max() - 1 :])[::-1]
    return (ordered[counts - 1] + ordered[counts]) / 2


def _split(values: Array) -> tuple[Array, float]:
    """The upper of the two normal groups of one width that describe ``values`` best, and the cost of that."""
    ordered = np.sort(values)[::-1]
    rest = ordered - ordered.mean(dtype=float)
    weight, price = _splits(len(values))
    cost = 0.5 * np.log(np.maximum(1 - rest.cumsum()[:-1] ** 2 * weight / max(rest @ rest / len(rest), 1e-30), 1e-9))
    cost += price
    return values >= ordered[cost.argmin()], cost.min()


@lru_cache(maxsize=4)
def _splits(n: int) -> tuple[Array, Array]:
    """For each size of the upper group: what turns its squared sum into a variance, and the cost of naming it."""
    count = np.arange(1, n)
    share = count / n
    entropy = -share * np.log(share) - (1 - share) * np.log(1 - share)
    return 1 / (count * (n - count)), np.where((count < min(3, n - 1)) | (share > _MOST_OBS), np.inf, entropy)


def stand_out(z: Array, *, signed: bool) -> tuple[Array, bool]:
    """The genes that stand out from the background, and whether a gap parts them from it."""
    # A large module is no outlier: it shifts every robust estimate of the background.
    values = np.abs(z) if signed else np.maximum(z, np.quantile(z, 0.4))
    large, _ = _split(values)
    if _LARGE[0] < large.mean() < _LARGE[1] and _has_edge(
        values, large, 0.1 * (values[large].mean() - values[~large].mean())
    ):
        return large, True
    u = z - np.median(z)
    u /= max(1.4826 * np.median(np.abs(u)), 1e-3 * np.abs(u).max(), 1e-12)
    for _ in range(3):
        background = u[np.abs(u) < 3]
        u = (u - background.mean()) / max(background.std() / 0.9866, 1e-3)  # undo the cut at 3
    u, z = (np.abs(u), np.abs(z)) if signed else (u, z)
    weight = _probability(u)
    members = (weight > 0.5) & (z > _LEAST_Z)
    members |= z >= _NEAR_BEST * np.partition(z, -min(5, len(z)))[-5:].mean()
    if _has_edge(u, members, 0.5):
        return members, True
    return members | ((weight > _LIKELY) & (z > _LEAST_Z)), False


def _probability(u: Array) -> Array:
    """Of belonging, in a mixture of a standard normal background and a normal module above it."""
    least = min(3, np.partition(u, -3)[-3])
    possible, out = (u > 1) | (u >= least), np.zeros(len(u))
    x = u[possible].astype(float)
    weight = 1.0 * (x >= least)
    for _ in range(20):
        total = weight.sum()
        mean, share = max(weight @ x / total, 2.5), min(max(total, 3) / len(u), 0.9)
        std = max(np.sqrt(weight @ (x - mean) ** 2 / total), 1)
        odds = np.log(share / (1 - share) / std) + 0.5 * x**2 - 0.5 * (np.minimum(x - mean, 0) / std) ** 2
        weight = np.where(x > 1, 1 / (1 + np.exp(-odds.clip(-28))), 1e-12)
    out[possible] = weight
    return out


def _has_edge(values: Array, members: Array, reach: float) -> bool:
    """Whether few values lie within ``reach`` of the cut."""
    return bool((np.abs(values - _passing(values, members.sum())) < reach).sum() <= _AT_EDGE * members.sum())
