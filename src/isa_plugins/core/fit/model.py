"""A joint fit of modules: the small state from which any observation's activities follow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..compute.jit import fast_kernel
from ..compute.parallel import pmap, spans
from ..matrix.batches import means
from ..matrix.scaling import Scaling, for_rows, normalize
from ..operators.projections import View
from ..types import Array, Matrix

#: The share that is kept of how far below 0 an activity would go: enough to break ties, and too little to be noise.
_LEAK = 0.02
#: The most sweeps over the modules, and the change at which an observation stops: from nothing, and from a start.
_EXACT, _WARM = (2000, 1e-6), (4, 0.0)
#: Observations that are solved side by side, and by one thread.
_TOGETHER, _PART = 64, 1024


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    r"""Explains each observation as a sum of the modules' profiles.

    With :math:`z` the observation's row of `Context.z_scores`, its activities :math:`a` minimize

    .. math:: \tfrac12 |d \circ z - b - W a|^2 + \lambda^T a + \tfrac12 \rho |a|^2.
    """

    #: :math:`W`, genes by modules. Further columns may follow: they compete like modules, but are not reported.
    profiles: Array
    #: :math:`d`, the weight of each gene.
    var_weight: Array
    #: :math:`b`, what each gene is when no module is active.
    baseline: Array
    #: :math:`\lambda`, the threshold of each module's activity. It must be 0 unless ``nonnegative``.
    penalty: Array
    #: :math:`\rho`, which lets modules with like profiles share.
    ridge: float = 0.0
    #: Whether activities are cut at 0.
    nonnegative: bool = True
    #: If positive, each observation's activities are reported as shares of their sum plus this.
    background: float = 0.0
    #: For a refinement with ``neighbours``: how often the projections are averaged over those, before they are solved.
    smoothing: int = 0

    def solve(self, projections: Array, start: Array | None = None) -> Array:
        """The activities, observations by modules, given ``z @ (var_weight[:, None] * profiles)``.

        From a ``start``, it only takes a few steps towards them.
        """
        activity = _solved(*_normal_equations(self, projections), self.nonnegative, start)
        if not (self.nonnegative and self.background):
            return activity
        return activity / (activity.sum(1, keepdims=True) + np.float32(self.background))


def reported(fit: Fit, projections: Array) -> Array:
    """The activities as they are stored. Those that were cut at 0 keep their order, just below it."""
    if not fit.nonnegative:
        return fit.solve(projections)
    gram, targets = _normal_equations(fit, projections)
    activity = _solved(gram, targets, nonnegative=True)
    wish = (targets - activity @ gram) / np.diag(gram)
    total = activity.sum(1, keepdims=True) + fit.background if fit.background else 1
    return (np.where(activity > 0, activity, _LEAK * np.minimum(wish, 0)) / total).astype(np.float32)


def _normal_equations(fit: Fit, projections: Array) -> tuple[Array, Array]:
    profiles = fit.profiles.astype(float)
    gram = profiles.T @ profiles + (fit.ridge + 1e-6) * np.eye(profiles.shape[1])
    return gram, projections - (fit.baseline @ profiles + fit.penalty)


def for_genes(fit: Fit, genes: Array) -> Fit:
    """The same fit for data that has only some of the genes."""
    return replace(fit, profiles=fit.profiles[genes], var_weight=fit.var_weight[genes], baseline=fit.baseline[genes])


def for_normalized(fit: Fit, view: View, positions: Array) -> Fit:
    """The same fit for the rows of ``view`` as they are. That has the fit's genes at ``positions``, and maybe more."""
    mean, scale = view.standardization
    profiles, weight, baseline = (np.zeros((len(mean), *x.shape[1:])) for x in (fit.profiles, mean, mean))
    profiles[positions], weight[positions], baseline[positions] = fit.profiles, fit.var_weight, fit.baseline
    return replace(fit, profiles=profiles, var_weight=weight * scale, baseline=baseline + weight * scale * mean)


def beyond_sample(fit: Fit, sample: View, whole: View, positions: Array) -> Fit:
    """The same fit for the z-scores of the ``whole`` data. Those of a sample that is not random differ."""
    (mean, std), (mean_of_all, std_of_all) = _location(sample), _location(whole)[:, positions]
    weight = fit.var_weight / np.where(std > 0, std, np.inf)
    return replace(fit, var_weight=weight * std_of_all, baseline=fit.baseline + weight * (mean - mean_of_all))


def _location(view: View) -> Array:
    """Each gene's mean and deviation before ``view`` centres and scales it."""
    (mean, factor), scaling = view.standardization, view.scaling
    center, scale = np.asarray(scaling.var_center).mean(0), np.asarray(scaling.var_scale).mean(0)
    return np.stack([center + scale * mean, scale / np.where(factor > 0, factor, np.inf)])


def apply(fit: Fit, view: View, columns: Array) -> Array:
    """The activities of some profiles, in one pass. ``view`` gives the rows that ``fit`` expects."""
    task = partial(_of_block, fit, columns)
    return np.concatenate(view.data.rows.map_each(lambda span: partial(task, for_rows(view.scaling, span))))


def project(fit: Fit, view: View, gaps: Array) -> Array:
    """What `Fit.solve` takes, in one pass. ``gaps`` is batches by genes, and marks those that a batch lacks."""
    batches = view.data.batches

    def task(span: slice) -> Callable[[Matrix], Array]:
        own = {code: gaps[code] for code in np.unique(batches[span]) if gaps[code].any()}
        return partial(_projections, fit, batches[span], own, for_rows(view.scaling, span))

    return np.concatenate(view.data.rows.map_each(task))


def in_tissue(fit: Fit, view: View, graph: sp.csr_array, sections: Array) -> Array:
    """The activities of all profiles, from projections that are centred in each section and batch, and smoothed."""
    batches = view.data.batches
    projections = project(fit, view, np.zeros((batches.max() + 1, view.data.shape[1]), bool))
    groups = np.unique(sections * (batches.max() + 1) + batches, return_inverse=True)[1]
    projections = np.ascontiguousarray(projections - means(projections, groups)[groups], np.float32)
    for _ in range(fit.smoothing):
        projections = graph @ projections
    return reported(replace(fit, baseline=0 * fit.baseline), projections)


def _of_block(fit: Fit, columns: Array, scaling: Scaling, block: Matrix) -> Array:
    return reported(fit, _projections(fit, np.zeros(block.shape[0], int), {}, scaling, block))[:, columns]


def _projections(fit: Fit, batches: Array, gaps: dict[int, Array], scaling: Scaling, block: Matrix) -> Array:
    """A missing value counts as what the observation's other genes predict, so that it has no say."""
    stored, left, right, _ = normalize(block, scaling)
    weighted = (fit.var_weight[:, None] * fit.profiles).astype(np.float32)
    projections = stored @ weighted + left @ (right @ weighted)
    gram, offset = _normal_equations(fit, np.zeros(len(fit.penalty)))
    for rows, absent in _alike_in_gaps(block, batches, gaps):
        lost, weights = fit.profiles[absent].astype(float), weighted[absent]
        own = projections[rows] - (stored[rows][:, absent] @ weights + left[rows] @ (right[:, absent] @ weights))
        own, overlap = own + fit.baseline[absent] @ lost, lost.T @ lost
        projections[rows] = own + _solved(gram - overlap, own + offset, fit.nonnegative) @ overlap
    return projections


def _alike_in_gaps(block: Matrix, batches: Array, gaps: dict[int, Array]) -> Iterator[tuple[list[int], Array]]:
    """The rows that lack the same genes, with those genes."""
    groups: dict[bytes, list[int]] = {}
    for i in np.flatnonzero(np.isnan(np.ravel(block.sum(1))) | np.isin(batches, list(gaps))):
        absent = np.isnan(block[i] if isinstance(block, np.ndarray) else block[[i]].toarray()[0])
        groups.setdefault(np.packbits(absent | gaps.get(batches[i], False)).tobytes(), []).append(int(i))
    for bits, rows in groups.items():
        yield rows, np.unpackbits(np.frombuffer(bits, np.uint8), count=block.shape[1]).astype(bool)


def _solved(gram: Array, targets: Array, nonnegative: bool, start: Array | None = None) -> Array:
    """The activities, stored module by module."""
    if not nonnegative:
        return np.linalg.solve(gram, targets.T).T.astype(np.float32)
    n, k = targets.shape
    activity = np.zeros((k, n), np.float32) if start is None else np.array(start.T, np.float32, order="C")
    scaled, coupling = np.ascontiguousarray((targets / np.diag(gram)).T), np.zeros((k, -(-k // 4) * 4))
    coupling[:, :k] = gram / np.diag(gram)[:, None] - np.eye(k)

    def part(rows: slice) -> None:
        work = np.zeros((coupling.shape[1], _TOGETHER)), *np.zeros((4, _TOGETHER))
        _descend(scaled, coupling, activity, rows.start, rows.stop, *(_EXACT if start is None else _WARM), *work)

    pmap(part, spans(n, _PART if start is None else 2 * _PART))
    return activity.T


@fast_kernel
def _descend(
    targets: Array,
    coupling: Array,
    activity: Array,
    start: int,
    stop: int,
    most_sweeps: int,
    tol: float,
    own: Array,
    left: Array,
    going: Array,
    moved: Array,
    size: Array,
) -> None:
    """Each module in turn takes what the others leave, cut at 0. The last arrays are to work in.

    Observations go side by side through the vector registers. Each stops on its own, so they do not affect each other.
    """
    for first in range(start, stop, len(left)):
        width, at = np.uint64(stop - first if stop - first < len(left) else len(left)), np.uint64(first)
        for k in range(len(targets)):
            for i in range(width):
                own[k, i], going[i] = activity[k, at + i], 1.0
        for _ in range(most_sweeps):
            for k in range(len(targets)):
                for i in range(width):
                    left[i] = targets[k, at + i]
                for m in range(0, len(own), 4):
                    a, b, c, d = coupling[k, m], coupling[k, m + 1], coupling[k, m + 2], coupling[k, m + 3]
                    for i in range(width):
                        left[i] -= a * own[m, i] + b * own[m + 1, i] + c * own[m + 2, i] + d * own[m + 3, i]
                for i in range(width):
                    new = (left[i] if left[i] > 0 else 0.0) if going[i] else own[k, i]
                    moved[i] += (new - own[k, i]) * (new - own[k, i])
                    size[i] += new * new
                    own[k, i] = new
            n_going = 0.0
            for i in range(width):
                going[i], moved[i], size[i] = moved[i] > tol * tol * size[i], 0.0, 0.0
                n_going += going[i]
            if not n_going:
                break
        for k in range(len(targets)):
            for i in range(width):
                activity[k, at + i] = own[k, i]
