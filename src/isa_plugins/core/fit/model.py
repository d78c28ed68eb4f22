"""A joint fit of modules: the small state from which any observation's activities follow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..engine.projections import View
from ..matrix.scaling import Scaling, for_rows, normalize
from ..parallel import pmap, spans
from ..simd import fast_kernel
from ..types import Array, Matrix

#: The share that is kept of how far below 0 an activity would go: enough to break ties, and too little to be noise.
_LEAK = 0.02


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

    def solve(self, projections: Array, start: Array | None = None) -> Array:
        """The activities, observations by modules, given ``z @ (var_weight[:, None] * profiles)``.

        From a ``start``, it only takes a few steps towards them.
        """
        profiles = self.profiles.astype(float)
        gram = profiles.T @ profiles + (self.ridge + 1e-6) * np.eye(profiles.shape[1])
        targets = projections - (self.baseline @ profiles + self.penalty)
        if not self.nonnegative:
            return np.linalg.solve(gram, targets.T).T.astype(np.float32)
        activity = np.zeros(targets.shape, np.float32) if start is None else np.array(start, np.float32, order="C")
        targets, sweeps = np.ascontiguousarray(targets), 2000 if start is None else 4
        pmap(lambda rows: _descend(targets[rows], gram, activity[rows], sweeps), spans(len(targets), 1024))
        return (
            activity / (activity.sum(1, keepdims=True) + np.float32(self.background)) if self.background else activity
        )


def reported(fit: Fit, projections: Array) -> Array:
    """The activities as they are stored. Those that were cut at 0 keep their order, just below it."""
    if not fit.nonnegative:
        return fit.solve(projections)
    activity, profiles = replace(fit, background=0).solve(projections), fit.profiles.astype(float)
    gram = profiles.T @ profiles
    wish = (projections - (fit.baseline @ profiles + fit.penalty) - activity @ gram) / np.maximum(np.diag(gram), 1e-12)
    total = activity.sum(1, keepdims=True) + fit.background if fit.background else 1
    return (np.where(activity > 0, activity, _LEAK * np.minimum(wish, 0)) / total).astype(np.float32)


def for_genes(fit: Fit, genes: Array) -> Fit:
    """The same fit for data that has only some of the genes."""
    return replace(fit, profiles=fit.profiles[genes], var_weight=fit.var_weight[genes], baseline=fit.baseline[genes])


def for_normalized(fit: Fit, view: View, positions: Array) -> Fit:
    """The same fit for the rows of ``view`` as they are. That has the fit's genes at ``positions``, and maybe more."""
    mean, scale = view.standardization
    profiles, weight, baseline = (np.zeros((len(mean), *x.shape[1:])) for x in (fit.profiles, mean, mean))
    profiles[positions], weight[positions], baseline[positions] = fit.profiles, fit.var_weight, fit.baseline
    return replace(fit, profiles=profiles, var_weight=weight * scale, baseline=baseline + weight * scale * mean)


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


def _of_block(fit: Fit, columns: Array, scaling: Scaling, block: Matrix) -> Array:
    return reported(fit, _projections(fit, np.zeros(block.shape[0], int), {}, scaling, block))[:, columns]


def _projections(fit: Fit, batches: Array, gaps: dict[int, Array], scaling: Scaling, block: Matrix) -> Array:
    """A missing value counts as what the observation's other genes predict, so that it has no say."""
    stored, left, right, _ = normalize(block, scaling)
    weighted = (fit.var_weight[:, None] * fit.profiles).astype(np.float32)
    projections = stored @ weighted + left @ (right @ weighted)
    for rows, absent in _alike_in_gaps(block, batches, gaps):
        present, lost = weighted * ~absent[:, None], fit.profiles[absent]
        own = stored[rows] @ present + left[rows] @ (right @ present)
        activity = replace(for_genes(fit, ~absent), background=0).solve(own)
        projections[rows] = own + activity @ (lost.T @ lost) + fit.baseline[absent] @ lost
    return projections


def _alike_in_gaps(block: Matrix, batches: Array, gaps: dict[int, Array]) -> Iterator[tuple[list[int], Array]]:
    """The rows that lack the same genes, with those genes."""
    groups: dict[bytes, list[int]] = {}
    for i in np.flatnonzero(np.isnan(np.ravel(block.sum(1))) | np.isin(batches, list(gaps))):
        absent = np.isnan(block[i] if isinstance(block, np.ndarray) else block[[i]].toarray()[0])
        groups.setdefault(np.packbits(absent | gaps.get(batches[i], False)).tobytes(), []).append(int(i))
    for bits, rows in groups.items():
        yield rows, np.unpackbits(np.frombuffer(bits, np.uint8), count=block.shape[1]).astype(bool)


@fast_kernel
def _descend(targets: Array, gram: Array, activity: Array, most_sweeps: int) -> None:
    """Each module in turn takes what the others leave, cut at 0. Rows do not affect each other."""
    left = np.empty(len(gram))
    for i in range(len(activity)):
        row = activity[i]
        for k in range(len(row)):
            left[k] = targets[i, k]
        for k in range(len(row)):
            value = row[k]
            if value != 0:
                for other in range(len(row)):
                    left[other] -= gram[k, other] * value
        for _ in range(most_sweeps):
            moved = size = 0.0
            for k in range(len(row)):
                new = np.float32(max(row[k] + left[k] / gram[k, k], 0.0))
                step = new - row[k]
                if step != 0:
                    for other in range(len(row)):
                        left[other] -= gram[k, other] * step
                    row[k] = new
                moved, size = moved + step * step, size + float(new * new)
            if moved <= 1e-12 * size:
                break
