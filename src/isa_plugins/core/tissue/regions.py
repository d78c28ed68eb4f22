"""Modules that form regions: each observation borrows from its neighbours before the threshold."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy import stats
from scipy.linalg import eigh

from ..compute.linalg import centred_unit_columns
from ..fit.model import Fit
from ..isa.modules import Modules
from ..matrix.data import Data
from ..search.carriers import midpoint_thresholds
from ..search.context import Context
from ..types import Array
from . import graph as tissue

#: The most genes that are searched for patterns. The time grows with their square.
_GENES = 2000
#: Patterns are sought in sums over this many steps, which are some fifty cells. Activities get one of the `_SCALES`.
_PILOT, _SCALES = 4, (2, 4, 8, 16, 32, 64)
#: Shuffles of the places. Their strongest pattern varies so little that a t-distribution of these few bounds it.
_SHUFFLES = 8
#: In many cells everything is significant, so a pattern needs this share of the strongest, and there are so many.
_WEAKEST, _MOST = 0.1, 24
#: Regions whose profiles have this cosine are one, unless they lie so many deviations apart. Halves of one reach 3.5.
_SAME, _GAP = 0.5, 4.0
#: Profiles that add up to nothing, as all regions' do, need a ridge. Activities start at this share of a region's.
_RIDGE, _ONSET = 0.05, 0.1


@dataclass(frozen=True)
class Spatial:
    """Find the modules that vary in space, in place of the search.

    ``key`` names coordinates in ``obsm`` or, with ``graph``, a graph in ``obsp``. ``library_key`` names the sections.
    """

    key: str = "spatial"
    library_key: str | None = None
    graph: bool = False

    @property
    def needs(self) -> dict[str, list[str]]:
        """What it reads beside the values."""
        return {"obsp" if self.graph else "obsm": [self.key], "obs": [self.library_key] if self.library_key else []}

    def neighbours(self, data: Data) -> tuple[sp.csr_array, Array]:
        """The matrix that averages over neighbours, and a code for each observation's section."""
        sections = tissue.sections_of(data.obs, self.library_key)
        links = data.obsp[self.key] if self.graph else tissue.nearest(data.obsm[self.key], sections)
        if not self.graph and self.library_key is None and data.origin[0] is data:
            tissue.warn_if_stacked(links, data.obsm[self.key], data.obs)
        return tissue.averaging(links, sections), sections

    def __call__(self, modules: Modules, context: Context) -> tuple[Modules, Fit | None]:
        (graph, sections), (n_obs, n_vars) = self.neighbours(context.data), context.data.shape
        genes = np.sort(np.argsort(context.data.moments().skew, kind="stable")[:_GENES])
        picks = np.zeros((n_vars, len(genes)), np.float32)
        picks[genes, np.arange(len(genes))] = 1
        values = _within(context.residual(context.z_scores @ picks), sections)
        patterns, p_value = _patterns(values, graph, sections, context.alpha)
        if not patterns.size:
            return modules[:0], None
        steps, own_weight = _scale(scores := values @ patterns, graph)
        centres = _regions(smooth := tissue.spread(graph, scores, steps), patterns.shape[1] + 1)
        sizes = np.linalg.norm(centres, axis=1)
        profiles = (centres / sizes[:, None]).T
        fit = Fit(
            profiles=picks @ patterns @ profiles,
            var_weight=np.ones(n_vars),
            baseline=np.zeros(n_vars),
            penalty=_ONSET * sizes,
            ridge=_RIDGE,
            smoothing=steps,
        )
        # A gene is judged by what the neighbours say, or it would be paid for its own noise.
        said = centred_unit_columns(
            _within(context.residual(fit.solve((smooth - own_weight * scores) @ profiles)), sections)
        )
        z = np.minimum(context.z_scores.T @ said, np.maximum(context.var_z(said), 0)).astype(np.float32)
        members, activity = z * (context.confidence(z) > 0.5), fit.solve(smooth @ profiles)
        shown = np.count_nonzero(members, axis=0) >= 3
        order, count = np.argsort(~shown, kind="stable"), shown.sum()
        fit = replace(fit, profiles=fit.profiles[:, order], penalty=fit.penalty[order])
        members, cuts = members[:, shown], midpoint_thresholds(activity[:, shown], "up")
        obs = (own := centred_unit_columns(activity[:, shown]) * n_obs**0.5) * (own > cuts)
        return Modules(
            var_scores=sp.csc_array(members / members.max(0, initial=1e-30)),
            obs_scores=sp.csc_array(obs / obs.max(0, initial=1e-30)),
            var_threshold=np.full(count, np.nan),
            obs_threshold=cuts,
            n_seeds=np.zeros(count, int),
            n_iter=np.full(count, np.nan),
            z=np.linalg.norm(members, axis=0).astype(float),
            chance=np.sqrt(2 * np.log(n_vars) * np.count_nonzero(members, axis=0)),
            p_value=np.full(count, p_value),
            var_z=sp.csc_array(z[:, shown]),
        ), fit


def _within(values: Array, sections: Array) -> Array:
    members = sp.csr_array((np.ones(len(sections), np.float32), (sections, np.arange(len(sections)))))
    return np.ascontiguousarray(values - (members @ values / members.sum(1)[:, None])[sections], np.float32)


def _patterns(values: Array, graph: sp.csr_array, sections: Array, alpha: float) -> tuple[Array, float]:
    """Orthonormal gene vectors whose scores agree more between neighbours than at shuffled places; and a p-value.

    Types that are mixed at random would drown them, so no direction may be louder than noise gets.
    """
    (n, p), rng = values.shape, np.random.default_rng(0)
    power, axes = np.linalg.eigh(values.T @ values / n)
    cap = np.median(power[-min(n, p) :]) * (1 + (min(n, p) / max(n, p)) ** 0.5) ** 2
    quieting = (axes * np.sqrt(cap / np.maximum(power, cap + 1e-12))) @ axes.T
    values, order = values @ quieting, np.argsort(sections, kind="stable")
    products = values.T @ values

    def smoothed(*, shuffled: bool) -> Array:
        rows = np.empty(n, int)
        rows[order] = np.lexsort((rng.permutation(n), sections)) if shuffled else order
        return tissue.spread(graph, values[rows], _PILOT)

    kept = np.square(smoothed(shuffled=True)).sum(0) / (np.diag(products) + 1e-6)

    def strongest(smooth: Array, count: int) -> tuple[Array, Array]:
        """Genes count as far as each shows a pattern of its own."""
        z = (np.square(smooth).sum(0) / (np.diag(products) + 1e-6) - kept.mean()) / (kept.std() + 1e-12)
        used = np.flatnonzero(z > min(0.5, np.sort(z)[-2] - 1e-6))
        weight, own, vectors = np.sqrt(np.clip((z[used] - 0.5) / 2, 0.01, 1)), smooth[:, used], np.zeros((p, count))
        excess = (own.T @ own - kept.mean() * products[np.ix_(used, used)]) * np.outer(weight, weight)
        sizes, found = eigh(excess, subset_by_index=(max(len(used) - count, 0), len(used) - 1))
        vectors[used, : len(sizes)] = weight[:, None] * found
        return np.maximum(sizes, 1e-30), vectors[:, : len(sizes)]

    null = np.log([strongest(smoothed(shuffled=True), 1)[0][-1] for _ in range(_SHUFFLES)])
    sizes, vectors = strongest(smoothed(shuffled=False), _MOST)
    t = (np.log(sizes) - null.mean()) / (null.std(ddof=1) * np.sqrt(1 + 1 / _SHUFFLES) + 1e-9)
    p_value = 5 * stats.t.sf(t, _SHUFFLES - 1)  # the largest of many has a longer tail
    if not (real := (p_value <= alpha) & (sizes >= _WEAKEST * sizes[-1])).any():
        return vectors[:, :0], 1.0
    return np.linalg.qr(quieting @ vectors[:, real])[0].astype(np.float32), float(p_value[real].max())


def _scale(scores: Array, graph: sp.csr_array) -> tuple[int, float]:
    """The steps after which neighbours best foretell an observation's scores, and its own weight in that mean."""
    probes = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (len(scores), 16))
    both, tried = np.hstack([scores, probes]), []
    for steps, before in zip(_SCALES, (0, *_SCALES), strict=False):
        smooth, spread = np.split(both := tissue.spread(graph, both, steps - before), [scores.shape[1]], axis=1)
        own = float(np.mean(spread * probes))
        tried.append((np.square(scores - (smooth - own * scores) / max(1 - own, 1e-6)).sum(), steps, own))
    # Cells of one type also touch. The widest scale that does about as well is that of regions.
    least = min(tried)[0]
    return max((steps, own) for error, steps, own in tried if error <= least + 0.1 * (np.square(scores).sum() - least))


def _regions(points: Array, most: int) -> Array:
    """Centres by k-means. The widest region is split in turn, and then those that are alike are joined.

    Where a gap parts two like regions, the smaller is an overlap, and what it has of its own is its profile.
    """
    labels = np.zeros(len(points), int)
    for _ in range(min(2 * most, _MOST)):
        parts = [points[labels == k] - points[labels == k].mean(0) for k in range(labels.max() + 1)]
        axes = [np.linalg.eigh(own.T @ own) for own in parts]
        widest = int(np.argmax([power[-1] for power, _ in axes]))
        labels[np.flatnonzero(labels == widest)[parts[widest] @ axes[widest][1][:, -1] > 0]] = len(parts)
        labels, centres = _settled(points, labels)
    while True:
        directions = centres / (np.linalg.norm(centres, axis=1, keepdims=True) + 1e-30)
        cosines, sizes, gaps = np.triu(directions @ directions.T, 1), np.bincount(labels), {}
        for pair in zip(*np.nonzero(cosines > _SAME), strict=True):
            (small, large), line = sorted(pair, key=sizes.__getitem__), np.subtract(*centres[list(pair)])
            gaps[small, large] = (
                line @ line / np.sqrt(np.mean([(points[labels == k] @ line).var() for k in pair]) + 1e-30)
            )
        if not gaps or (min(gaps.values()) > _GAP and len(centres) <= most):
            break
        small, large = min(gaps, key=gaps.__getitem__)
        labels, centres = _settled(points, np.where(labels == small, large, labels))
    for small, large in gaps:
        centres[small] -= (centres[small] @ directions[large]) * directions[large]
    return centres


def _settled(points: Array, labels: Array) -> tuple[Array, Array]:
    for _ in range(100):
        before = np.unique(labels, return_inverse=True)[1]
        centres = np.array([points[before == k].mean(0) for k in range(before.max() + 1)])
        if np.array_equal(labels := (points @ centres.T - np.square(centres).sum(1) / 2).argmax(1), before):
            break
    return before, centres
