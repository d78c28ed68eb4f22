"""Estimates which genes and observations belong to a module, whatever its thresholds."""

import numpy as np

from isa_plugins import Context, Modules
from isa_plugins.hookspecs import Array, Direction

from .linalg import deal, height, unit

#: Below this gene threshold, the lowest that the paper uses on real data, a module needs a clear edge.
_LOOSEST = 1.8
#: Sizes to offer thresholds for, as multiples of the estimated size.
_SIZES = np.array([1.2, 1.0, 0.8, 0.5])


def likely_obs(z: Array, direction: Direction) -> tuple[Array, Array]:
    """From activities as z-scores: each module's observations, and a threshold that passes as many."""
    own, members, cuts = height(z, direction), np.zeros(z.shape, bool), np.zeros(z.shape[1])
    for i, column in enumerate(z.T):
        views = [column, -column, np.abs(column - np.median(column))] if direction == "both" else [own[:, i]]
        members[:, i] = min((_split(view) for view in views), key=lambda split: split[1])[0]
        cuts[i] = min(_passing(own[:, i], members[:, i].sum()), 3)
    return members | (own > 3), cuts


def likely_genes(modules: Modules, context: Context) -> tuple[Array, Array]:
    """Each module's genes, and a row of thresholds that pass about as many."""
    activity = context.score_obs(modules.var_scores)

    def gene_z(activity: Array) -> Array:
        z = unit(activity) * len(activity) ** 0.5
        return context.var_z(np.where(height(z, context.direction[1]) > np.minimum(modules.obs_threshold, 1.5), z, 0))

    # A member is judged on observations that were picked without it.
    z = gene_z(activity)
    for fold in deal(modules.var_scores, 4):
        z = np.where(fold.toarray() != 0, gene_z(activity - context.score_obs(fold)), z)
    z = z * np.where(modules.var_scores.multiply(z).sum(0) * modules.var_scores.sum(0) < 0, -1, 1)
    projected = height(unit(context.score_var(modules.obs_scores)) * len(z) ** 0.5, context.direction[0])
    members, cuts = np.zeros(z.shape, bool), np.zeros((len(modules), len(_SIZES)))
    for i in range(len(modules)):
        genes, has_edge = _stand_out(z[:, i].astype(float), signed=context.direction[0] == "both")
        tight = projected[:, i] > _LOOSEST
        members[:, i] = tight if not has_edge and 10 <= tight.sum() < genes.sum() else genes
        cuts[i] = _passing(projected[:, i], (members[:, i].sum() * _SIZES).round().astype(int))
    return members, cuts


def _passing(scores: Array, counts: Array) -> Array:
    ordered, counts = np.sort(scores)[::-1], np.clip(counts, 1, len(scores) - 1)
    return (ordered[counts - 1] + ordered[counts]) / 2


def _split(values: Array) -> tuple[Array, float]:
    """The upper of the two normal groups of one width that describe ``values`` best, and the cost of that."""
    ordered, n = np.sort(values.astype(float))[::-1], len(values)
    count = np.arange(1, n)
    share = count / n
    between = (ordered.cumsum()[:-1] - count * ordered.mean()) ** 2 / (count * (n - count))
    entropy = -share * np.log(share) - (1 - share) * np.log(1 - share)
    cost = 0.5 * np.log(np.maximum(1 - between / max(ordered.var(), 1e-30), 1e-9)) + entropy
    cost[(count < min(3, n - 1)) | (share > 0.8)] = np.inf
    return values >= ordered[cost.argmin()], cost.min()


def _stand_out(z: Array, *, signed: bool) -> tuple[Array, bool]:
    """The genes that stand out from the background, and whether a gap parts them from it."""
    # A large module is no outlier: it shifts every robust estimate of the background.
    values = np.abs(z) if signed else np.maximum(z, np.quantile(z, 0.4))
    large, _ = _split(values)
    if 0.1 < large.mean() < 0.6 and _has_edge(values, large, 0.1 * (values[large].mean() - values[~large].mean())):
        return large, True
    u = z - np.median(z)
    u /= max(1.4826 * np.median(np.abs(u)), 1e-3 * np.abs(u).max(), 1e-12)
    for _ in range(3):
        background = u[np.abs(u) < 3]
        u = (u - background.mean()) / max(background.std() / 0.9866, 1e-3)  # undo the cut at 3
    u, z = (np.abs(u), np.abs(z)) if signed else (u, z)
    members = u >= min(3, np.sort(u)[-3])
    for _ in range(10):  # a mixture of the background and a normal module
        mean, std, share = u[members].mean(), max(u[members].std(), 1), min(members.mean(), 0.9)
        likelier = np.log(share / std) - 0.5 * ((u - mean) / std) ** 2 > np.log(1 - share) - 0.5 * u**2
        update = (u > 2) & (z > 2) & ((u > mean) | likelier)
        if update.sum() < 3:
            break
        members = update
    # Where most genes respond nothing is an outlier, but a gene that follows almost as well as the best belongs.
    members |= z >= 0.75 * np.sort(z)[-5:].mean()
    return members, _has_edge(u, members, 0.5)


def _has_edge(values: Array, members: Array, reach: float) -> bool:
    """Whether few values lie within ``reach`` of the cut."""
    return bool((np.abs(values - _passing(values, members.sum())) < reach).sum() <= 0.15 * members.sum())
