"""Applies a fit to any data, a block of rows at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...matrix.scaling import Scaling, for_rows, normalize
from ...operators.projections import View
from ...types import Array, Matrix
from .model import Fit, normal_equations, reported
from .solver import least_squares


def for_normalized(fit: Fit, view: View, positions: Array) -> Fit:
    """The same fit for the rows of ``view`` as they are, and not as z-scores.

    The view has the fit's genes at ``positions``, and may have more.
    """
    mean, scale = view.standardization
    profiles = np.zeros((len(mean), fit.profiles.shape[1]))
    profiles[positions] = fit.profiles
    weight = np.zeros(len(mean))
    weight[positions] = fit.var_weight
    baseline = np.zeros(len(mean))
    baseline[positions] = fit.baseline
    return replace(fit, profiles=profiles, var_weight=weight * scale, baseline=baseline + weight * scale * mean)


def beyond_sample(fit: Fit, sample: View, whole: View, positions: Array) -> Fit:
    """The same fit for the z-scores of the ``whole`` data. Those of a sample that is not random differ."""
    sample_mean, sample_std = _mean_and_std(sample)
    whole_mean, whole_std = _mean_and_std(whole)
    weight_per_unit = fit.var_weight / np.where(sample_std > 0, sample_std, np.inf)
    return replace(
        fit,
        var_weight=weight_per_unit * whole_std[positions],
        baseline=fit.baseline + weight_per_unit * (sample_mean - whole_mean[positions]),
    )


def _mean_and_std(view: View) -> tuple[Array, Array]:
    """Those of each gene, before the view centres and scales it."""
    mean, inverse_std = view.standardization
    center = np.asarray(view.scaling.var_center).mean(0)
    scale = np.asarray(view.scaling.var_scale).mean(0)
    return center + scale * mean, scale / np.where(inverse_std > 0, inverse_std, np.inf)


def apply(fit: Fit, view: View, readout: Array) -> Array:
    """The modules' activities, in one pass. ``readout`` is profiles by modules."""

    def task(span: slice) -> Callable[[Matrix], Array]:
        return partial(_block_activities, fit, readout.astype(np.float32), for_rows(view.scaling, span))

    return np.concatenate(view.data.rows.map_each(task))


def project(fit: Fit, view: View, gaps: Array) -> Array:
    """What `Fit.solve` takes, in one pass. ``gaps`` is batches by genes, and marks the genes that a batch lacks."""
    batches = view.data.batches
    if not len(fit.penalty):
        return np.zeros((len(batches), 0), np.float32)

    def task(span: slice) -> Callable[[Matrix], Array]:
        block_gaps = {batch: gaps[batch] for batch in np.unique(batches[span]) if gaps[batch].any()}
        return partial(_block_projections, fit, batches[span], block_gaps, for_rows(view.scaling, span))

    return np.concatenate(view.data.rows.map_each(task))


def _block_activities(fit: Fit, readout: Array, scaling: Scaling, block: Matrix) -> Array:
    one_batch = np.zeros(block.shape[0], int)
    return reported(fit, _block_projections(fit, one_batch, {}, scaling, block)) @ readout


def _block_projections(fit: Fit, batches: Array, gaps: dict[int, Array], scaling: Scaling, block: Matrix) -> Array:
    """A missing value counts as what the observation's other genes predict, so that it has no say."""
    stored, left, right, _ = normalize(block, scaling)
    weighted = (fit.var_weight[:, None] * fit.profiles).astype(np.float32)
    projections = stored @ weighted + left @ (right @ weighted)
    gram, offset = normal_equations(fit, np.zeros(len(fit.penalty)))
    for rows, absent in _rows_by_gaps(block, batches, gaps):
        of_absent = stored[rows][:, absent] @ weighted[absent] + left[rows] @ (right[:, absent] @ weighted[absent])
        absent_profiles = fit.profiles[absent].astype(float)
        absent_gram = absent_profiles.T @ absent_profiles
        # The absent genes first stand at their baseline, and then rise as the activities of the others predict.
        at_baseline = projections[rows] - of_absent + fit.baseline[absent] @ absent_profiles
        activity = least_squares(gram - absent_gram, at_baseline + offset, nonnegative=fit.nonnegative)
        projections[rows] = at_baseline + activity @ absent_gram
    return projections


def _rows_by_gaps(block: Matrix, batches: Array, gaps: dict[int, Array]) -> Iterator[tuple[list[int], Array]]:
    """Each group of rows that lack the same genes, with a mask of those genes."""
    has_gaps = np.isnan(np.ravel(block.sum(1))) | np.isin(batches, list(gaps))
    groups: dict[bytes, list[int]] = {}
    for i in np.flatnonzero(has_gaps):
        row = block[i] if isinstance(block, np.ndarray) else block[[i]].toarray()[0]
        absent = np.isnan(row) | gaps.get(batches[i], False)
        groups.setdefault(np.packbits(absent).tobytes(), []).append(int(i))
    for bits, rows in groups.items():
        yield rows, np.unpackbits(np.frombuffer(bits, np.uint8), count=block.shape[1]).astype(bool)
