"""Estimates each cell's depth from all that tells of it: the values, known totals and the number of detected genes."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from ...compute.parallel import both
from ...compute.vectors import Vectors
from ...types import Array, Matrix
from .measurements import Measurement, log_count_size, log_detected_genes
from .model import Depth
from .strata import strata_of

#: A gene more skewed than this is mostly undetected, and what it has are mostly single counts.
_RARE_ABOVE_SKEW = 1.5
#: So many rare genes fix the size of a count. More would only take longer.
_MAX_RARE_GENES = 1000
#: The abundant genes are the most widely detected one in so many, and at least so many.
_ABUNDANT_ONE_IN = 40
_MIN_ABUNDANT = 10
#: A measure is one of depth if this share of the abundant genes rise with it.
_MIN_SHARE_RISING = 0.8


def estimate(
    X: Matrix, low: Array, mean: Array, std: Array, skew: Array, totals: Mapping[str, Array], batches: Array
) -> Depth:
    """The depth of each cell, from the size of one count and from the number of detected genes.

    Both are measured with noise, and are shrunk to their reliable parts. The measures of depth are the principal
    components of the two.

    Parameters
    ----------
    X
        Counts, which may be normalized, logged, scaled or corrected. Shape ``(n_obs, n_vars)``.
    low, mean, std, skew
        Each gene's minimum and moments.
    totals
        Other measures of depth by name, such as the cells' total counts. Each counts only as far as it predicts the
        number of detected genes, so a stale one does no harm.
    batches
        A code for each cell's batch.
    """
    n_obs, n_vars = X.shape
    has_negative_values = low.min() < 0
    cutoffs = _cutoffs_of_corrected(low, mean, std, skew) if has_negative_values else low
    detected = _entries_above(X, cutoffs)
    n_detecting_cells = np.bincount(detected.indices, minlength=n_vars)

    is_rare = skew > _RARE_ABOVE_SKEW if has_negative_values else n_detecting_cells < n_obs / 2
    least_skewed_first = np.argsort(skew[is_rare], kind="stable")
    rare_genes = np.flatnonzero(is_rare)[least_skewed_first[:_MAX_RARE_GENES]]
    count_size, complexity = both(
        lambda: log_count_size(detected[:, rare_genes], mean[rare_genes]), lambda: log_detected_genes(detected)
    )
    size = _reliable_part(count_size)
    size_design = np.column_stack([np.ones(n_obs), size])

    detection, sources = _denoised_detection(complexity, size_design, totals)
    if size.any():
        # Where counts were scaled to a total, the size of a count says all about depth, and what a cell detects
        # beyond that tells of its type. The abundant genes then cannot all rise with it.
        beyond_size = _residual(detection, size_design)
        if _lifts_abundant_genes(beyond_size, X, n_detecting_cells):
            sources = ["values", *sources]
        else:
            detection = detection - beyond_size
            sources = ["values"]

    measures = _principal_components(np.column_stack([size, detection]))
    return Depth(
        measures=measures,
        levels=np.zeros((n_obs, 0), np.float32),
        log_detected_genes=complexity.values,
        size=size,
        strata=strata_of(measures, batches),
        sources=tuple(sources),
    )


def _cutoffs_of_corrected(low: Array, mean: Array, std: Array, skew: Array) -> Array:
    """For scaled or corrected counts, the value above which each gene is taken to be detected.

    Corrections such as ComBat spread a gene's zeros, so its minimum will not do. Only in a rare gene do the zeros stay
    far below the counts.
    """
    return np.where(skew > _RARE_ABOVE_SKEW, mean + std / 4, (low + mean) / 2)


def _entries_above(X: Matrix, cutoffs: Array) -> sp.csr_array:
    """The entries that exceed their gene's cutoff. Those of a sparse matrix must be positive too."""
    if isinstance(X, np.ndarray):
        rows = Vectors.where(np.ascontiguousarray(X, np.float32), cutoffs < X)
        return rows.to_columns(X.shape[1]).T
    entries = X.tocoo()
    is_above = entries.data > np.maximum(cutoffs, 0)[entries.col]
    if is_above.all():
        return X
    return sp.csr_array((entries.data[is_above], (entries.row[is_above], entries.col[is_above])), X.shape)


def _denoised_detection(complexity: Measurement, design: Array, totals: Mapping[str, Array]) -> tuple[Array, list[str]]:
    """The log number of detected genes without its noise, and the names of the sources that it adds to ``design``.

    It is the prediction from ``design`` and the useful ``totals``, plus the reliable part of the residual. The totals
    are chosen by forward selection, in their order.
    """
    n_obs = len(design)
    sources = []
    residual = _residual(complexity.values, design)
    for name, total in totals.items():
        wider_design = np.column_stack([design, np.log1p(total)])
        wider_residual = _residual(complexity.values, wider_design)
        # This is an F statistic above 10, or a slope of more than three standard errors.
        if wider_residual.var() < residual.var() * (1 - 10 / n_obs):
            design = wider_design
            residual = wider_residual
            sources.append(name)

    reliable_residual = _reliable_part(Measurement(residual, complexity.error_variance))
    if reliable_residual.any():
        sources.append("detected genes")
    prediction = complexity.values - residual
    return prediction + reliable_residual, sources


def _lifts_abundant_genes(measure: Array, X: Matrix, n_detecting_cells: Array) -> bool:
    """Whether nearly all of the most widely detected genes rise with ``measure``, which has a mean of 0."""
    n_abundant = max(X.shape[1] // _ABUNDANT_ONE_IN, _MIN_ABUNDANT)
    abundant = X[:, np.argsort(-n_detecting_cells, kind="stable")[:n_abundant]]
    if not isinstance(abundant, np.ndarray):
        abundant = abundant.toarray()
    rises = measure @ np.nan_to_num(abundant) > 0
    return bool(rises.mean() >= _MIN_SHARE_RISING)


def _reliable_part(measurement: Measurement) -> Array:
    """The values about their mean, shrunk by their reliability: the share of their variance that is not error.

    This is Kelley's estimate of a true score. It is all zeros if the reliability could be chance.
    """
    values = measurement.values
    variance = values.var()
    reliability = 1 - measurement.error_variance.mean() / (variance + 1e-9)
    if variance > 1e-9 and reliability > 6 / len(values) ** 0.5:
        return (values - values.mean()) * reliability
    return np.zeros(len(values))


def _principal_components(columns: Array) -> Array:
    """The scores on the principal components that vary at all, the largest first. Shape ``(n_obs, rank)``."""
    centred = columns - columns.mean(0)
    _, singular_values, axes = np.linalg.svd(centred, full_matrices=False)
    # Left to the SVD, the signs would depend on the order of the rows, and so would the strata.
    axes[axes[:, 0] < 0] *= -1
    return centred @ axes[singular_values > 1e-6].T


def _residual(values: Array, design: Array) -> Array:
    """The residual of ``values`` after least-squares regression on the columns of ``design``."""
    coefficients = np.linalg.lstsq(design, values, rcond=1e-8)[0]
    return values - design @ coefficients
