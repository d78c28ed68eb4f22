"""Levels: what depth is to continuous data.

A sample's loading, brightness or library size moves all of its genes, but not all alike. Faint genes meet a floor or a
pseudocount, and a wider spread moves faint and bright genes apart. As in an MA plot, the bias is a function of a gene's
abundance. So the genes are cut into bands of like abundance, and a sample's mean in a band is a candidate for a level.
A module moves those means too. But it moves only its members, so a candidate counts only if nearly all genes follow it.

Log-CPM with a pseudocount, as voom's, shows the library size outright: it sets the value of all genes without counts.
"""

from functools import partial

import numpy as np
from scipy.ndimage import median_filter

from ...blocks.moments import Moments
from ...compute.linalg import NORMAL_MAD
from ...compute.parallel import pmap, spans
from ...types import Array, Matrix
from ..batches import centred

#: The most bands, and the fewest genes in one.
_MAX_BANDS = 8
_MIN_BAND_SIZE = 50
#: Nearly all genes follow a level if this quantile of their z-scores is this many standard errors above 0.
_QUANTILE = 0.2
_MIN_Z = 3.5
#: The standard error of that quantile in ``n`` standard normal draws, times ``sqrt(n)``.
_QUANTILE_ERROR = 1.43
#: There is at most one level for so many degrees of freedom. Among fewer samples, it would match a module by chance.
_FREEDOM_PER_LEVEL = 6
#: A sample's lowest value is its floor if, in the median sample, so many genes have it.
_MIN_AT_FLOOR = 3
#: A gene's slope on a level is usual within so many median absolute deviations of that of so many genes like it.
_USUAL_WITHIN = 6
_N_ALIKE = 21
#: A variance needs more genes than that.
_N_FOR_VARIANCE = 101
#: So many entries are made dense at a time, but at least so many genes.
_CHUNK_ENTRIES = 2**17
_MIN_CHUNK = 128


def abundance_bands(moments: Moments) -> list[Array]:
    """The positions of the genes in each band, from the faintest up. Without abundances there is one band."""
    n_vars = len(moments.mean)
    n_bands = min(n_vars // _MIN_BAND_SIZE, _MAX_BANDS)
    if n_bands < 2 or not _has_abundance(moments):
        return [np.arange(n_vars)]
    # Ties stay together, as nothing but their position could part them.
    mean = moments.mean.astype(np.float32)
    edges = np.quantile(mean, np.arange(1, n_bands) / n_bands, method="lower")
    band = np.searchsorted(edges, mean)
    return [np.flatnonzero(band == code) for code in np.unique(band)]


def shared_levels(X: Matrix, moments: Moments, batches: Array) -> Array:
    """Orthonormal columns that span the levels, by forward selection. Shape ``(n_obs, n_levels)``.

    The more exact a measure, the earlier it is tried: the floor, the mean of all genes, and then the bands. Each
    column has a mean of 0 in each batch.
    """
    n_obs, n_vars = X.shape
    max_levels = (n_obs - len(np.unique(batches))) // _FREEDOM_PER_LEVEL
    bands = abundance_bands(moments)
    levels = _extended(np.zeros((n_obs, 0), np.float32), _floors(X), batches)

    def candidate(genes: Array) -> tuple[float, Array]:
        return _candidate(X, moments, genes, batches, levels)

    for choices in ([np.arange(n_vars)], bands if len(bands) > 1 else []):
        while choices and levels.shape[1] < max_levels:
            candidates = [candidate(genes) for genes in choices]
            best = int(np.argmax([z for z, _ in candidates]))
            z, level = candidates[best]
            if z < _MIN_Z:
                break
            levels = _extended(levels, level[:, None], batches)
            del choices[best]
    # Faint genes follow a level only until they have no counts left, so their trends are bent.
    return _extended(levels, levels[:, :1] ** 2, batches)[:, :max_levels]


def usual_shares(X: Matrix, moments: Moments, batches: Array, levels: Array) -> Array:
    """The share of each gene's slope on each level that is usual, and so no module. Shape ``(n_levels, n_vars)``.

    A level may coincide with a module: scaled to a total, all other genes fall where abundant ones rise. The members
    then stand out by their slopes. So each slope is winsorized to the range of the genes of like abundance, and 0.
    """
    n_vars = X.shape[1]
    if not levels.size:
        return np.zeros((0, n_vars), np.float32)
    z_scores = partial(_residuals, X, moments, batches, levels[:, :0])
    chunks = gene_chunks(np.arange(n_vars), X.shape[0])
    slopes = np.hstack(pmap(lambda genes: levels.T @ z_scores(genes), chunks)) * moments.std

    order = np.lexsort((moments.std, moments.mean.astype(np.float32))) if _has_abundance(moments) else None
    typical = _median_of_alike(slopes, order, _N_ALIKE)
    deviation = _median_of_alike(np.abs(slopes - typical), order, _N_ALIKE)
    lowest = np.minimum(typical - _USUAL_WITHIN * deviation, 0)
    highest = np.maximum(typical + _USUAL_WITHIN * deviation, 0)
    # Among few samples, a module correlates with a level by chance. Where the slopes are no larger than their standard
    # errors, as those of abundant genes on the floor, the genes have no trends of their own (empirical Bayes).
    n_obs, n_levels = levels.shape
    residual_squares = n_obs * moments.std**2 - np.square(slopes).sum(0)
    errors = np.sqrt(np.maximum(residual_squares, 1e-30) / max(n_obs - 1 - n_levels, 1))
    in_errors = np.abs(slopes) / errors
    variance = np.square(_median_of_alike(in_errors, order, _N_FOR_VARIANCE) / NORMAL_MAD)
    reliability = 1 - 1 / np.maximum(variance, 1)
    usual = typical + reliability * (slopes.clip(lowest, highest) - typical)
    return np.divide(usual, slopes, out=np.ones_like(usual), where=slopes != 0).astype(np.float32)


def _median_of_alike(values: Array, order: Array | None, n_alike: int) -> Array:
    """In each row, every gene's median among the ``n_alike`` next to it in ``order``. Without an order, among all."""
    if order is None:
        return np.median(values, axis=1, keepdims=True)
    return np.stack([median_filter(row, n_alike) for row in values[:, order]])[:, np.argsort(order)]


def _has_abundance(moments: Moments) -> bool:
    """Whether the genes differ more from each other than they vary.

    In log ratios and scaled data they do not. The means then say nothing of abundance, and may come from the modules.
    """
    return bool(moments.mean.var() > np.mean(moments.std**2))


def _floors(X: Matrix) -> Array:
    """A column with each sample's floor, or no column if the samples have no floors of their own."""
    if isinstance(X, np.ndarray):
        floor = np.fmin.reduce(X, axis=1, keepdims=True)
        n_at_floor = (floor == X).sum(1)
        # Values that tie because they are rounded, or cut off at one limit, give many samples the same floor.
        if np.median(n_at_floor) >= _MIN_AT_FLOOR and len(np.unique(floor)) > len(floor) / 2:
            return np.nan_to_num(floor - np.nanmean(floor, dtype=float))
    return np.zeros((X.shape[0], 0))


def _extended(levels: Array, column: Array, batches: Array) -> Array:
    """The ``levels`` with what ``column`` adds to them and the batches, if anything. It may have no columns."""
    if not column.size:
        return levels
    residual = centred(column - column.mean(), batches)
    residual = residual - levels @ (levels.T @ residual)
    length = np.linalg.norm(residual)
    if length <= 1e-3 * np.linalg.norm(column):
        return levels
    return np.column_stack([levels, residual / length]).astype(np.float32)


def _candidate(X: Matrix, moments: Moments, genes: Array, batches: Array, levels: Array) -> tuple[float, Array]:
    """The z-score for nearly all ``genes`` following their sum, beyond the batches and ``levels``; and that sum."""
    residuals_of = partial(_residuals, X, moments, batches, levels)
    chunks = gene_chunks(genes, X.shape[0])
    total = np.sum(pmap(lambda chunk: residuals_of(chunk).sum(1, dtype=float), chunks), axis=0)

    def z_of(chunk: Array) -> Array:
        # A gene is part of the total, so it is compared with the sum of the others.
        residuals = residuals_of(chunk)
        squares = np.square(residuals).sum(0, dtype=float)
        products = total.astype(np.float32) @ residuals - squares
        squares_of_others = total @ total - 2 * products - squares
        correlation = products / np.sqrt(np.maximum(squares * squares_of_others, 1e-6))
        return correlation * len(total) ** 0.5

    quantile = np.quantile(np.concatenate(pmap(z_of, chunks)), _QUANTILE)
    return float(quantile * len(genes) ** 0.5 / _QUANTILE_ERROR), total.astype(np.float32)


def gene_chunks(genes: Array, n_obs: int) -> list[Array]:
    """The positions ``genes`` in chunks, each of which is small enough to be made dense and to stay in the cache."""
    return [genes[span] for span in spans(len(genes), max(_CHUNK_ENTRIES // n_obs, _MIN_CHUNK))]


def _residuals(X: Matrix, moments: Moments, batches: Array, levels: Array, genes: Array) -> Array:
    """The z-scores of ``genes`` after regression on the batches and ``levels``. A missing value gets 0."""
    values = X.take(genes, axis=1) if isinstance(X, np.ndarray) else X[:, genes].toarray()
    values -= moments.mean[genes].astype(values.dtype)
    values /= np.where(moments.std[genes] > 0, moments.std[genes], 1).astype(values.dtype)
    values[np.isnan(values)] = 0
    z = centred(values.astype(np.float32, copy=False), batches)
    return z - levels.dot(levels.T @ z) if levels.size else z
