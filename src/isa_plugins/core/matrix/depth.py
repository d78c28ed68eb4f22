"""Sequencing depth: what all genes of a cell share, even where there is no module.

Depth acts twice. It sets how many genes a cell detects and, once the counts are normalized, how large a
single count looks. Shallow cells so have few but large values, and their rare genes seem to agree.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..compute.simd import compress
from ..types import Array, Matrix

#: A gene this skewed is mostly undetected, and what it has are mostly single counts.
_RARE = 1.5
#: So many rare genes fix the size of a count. More would only take longer.
_ENOUGH = 1000
#: A module needs about this many cells before its trend with depth can be told from its subtypes.
_BROAD = 50


class Depth(NamedTuple):
    """What is known of each observation's depth."""

    #: Observations by uncorrelated measures of depth, on a log scale. Continuous data has none.
    measures: Array
    #: The log of the number of genes that each detects. Beyond the measures, it tells of a cell's type too.
    complexity: Array
    #: The log of the size of one count, about its mean. It is 0 where the values do not tell.
    size: Array
    #: A code for each observation: groups of about 50 that are alike in these, and of one batch.
    strata: Array
    #: Where the measures come from.
    sources: tuple[str, ...]

    @staticmethod
    def none(batches: Array) -> "Depth":
        """For data in which depth plays no part."""
        nothing = np.zeros((len(batches), 0))
        return Depth(nothing, np.zeros(len(batches)), np.zeros(len(batches)), strata_of(nothing, batches), ())

    def trends(self) -> Array:
        """Columns that span the smooth functions of depth: a cubic in the main measure, and less of the other."""
        z = self.measures / self.measures.std(0)
        inner = _tamed(z)
        return np.column_stack([z, inner * inner[:, :1], inner[:, :1] ** 3])

    def interactions(self, activities: Array) -> Array:
        """The products of depth with activities. Deep cells of a type show other genes of it than shallow ones."""
        squares = (activities - np.median(activities, axis=0)) ** 2
        broad = squares.sum(0) ** 2 > _BROAD * (squares**2).sum(0)
        return activities[:, broad] * _tamed(self.measures[:, :1]) if self.measures.size else activities[:, :0]

    def weights(self) -> Array:
        """A factor for each observation that puts its values in units of one count, bar the very deepest."""
        return np.exp(-np.maximum(self.size, _tamed(self.size)))


def estimate(
    X: Matrix, low: Array, mean: Array, std: Array, skew: Array, totals: Mapping[str, Array], batches: Array
) -> Depth:
    """Depth from the values, given each gene's minimum and moments, and from any ``totals`` that are known.

    A total counts as far as it predicts the number of detected genes, so a stale one does no harm.
    """
    # Corrections such as ComBat spread a gene's zeros. Only those of a rare gene stay far below its counts.
    n, rare = X.shape[0], skew > _RARE
    detected = _above(X, low if low.min() >= 0 else np.where(rare, mean + std / 4, (low + mean) / 2))
    if low.min() >= 0:
        rare = np.bincount(detected.indices, minlength=len(low)) < n / 2
    genes = np.flatnonzero(rare)[np.argsort(skew[rare], kind="stable")[:_ENOUGH]]
    size = _reliable(*_count_sizes(detected[:, genes], mean[genes]))
    complexity, noise = _detection(detected)
    known, sources = np.column_stack([np.ones(n), size]), ["values"] * bool(size.any())
    for name, total in totals.items():
        more = np.column_stack([known, np.log1p(total)])
        before, after = (_residual(complexity, basis).var() for basis in (known, more))
        if after < before * (1 - 10 / n):  # more than three standard errors
            known, sources = more, [*sources, name]
    rest = _residual(complexity, known)
    own = _reliable(rest, noise)
    detection = complexity - rest + own
    beyond_size = _residual(detection, known[:, :2])
    if size.any() and not _lifts_abundant_genes(beyond_size, X, np.bincount(detected.indices, minlength=len(low))):
        detection, own, sources = detection - beyond_size, 0 * own, sources[:1]
    measures = np.column_stack([size, detection])
    measures -= measures.mean(0)
    _, spread, axes = np.linalg.svd(measures, full_matrices=False)
    axes *= np.where(axes[:, :1] < 0, -1, 1)  # the order of the rows would decide their signs, and so the strata
    measures = measures @ axes[spread > 1e-6].T
    return Depth(
        measures, complexity, size, strata_of(measures, batches), (*sources, *["detected genes"] * bool(own.any()))
    )


def _lifts_abundant_genes(measure: Array, X: Matrix, n_detected: Array) -> bool:
    """Whether nearly all of the most widely detected genes rise with ``measure``.

    Where counts were scaled to a total, they cannot: what a cell detects beyond its depth then tells of its type.
    """
    values = X[:, np.argsort(-n_detected, kind="stable")[: max(len(n_detected) // 40, 10)]]
    values = np.nan_to_num(values if isinstance(values, np.ndarray) else values.toarray())
    return bool(np.mean(measure @ values > 0) >= 0.8)


def _tamed(values: Array) -> Array:
    """Without their extremes, so that no single cell gets much say."""
    return np.clip(values, *np.quantile(values, [0.01, 0.99], axis=0))


def _above(X: Matrix, cut: Array) -> sp.csr_array:
    """The entries that exceed their gene's ``cut``."""
    if isinstance(X, np.ndarray):
        return sp.csr_array(compress(np.ascontiguousarray(X, np.float32), np.ascontiguousarray(cut < X))[::-1], X.shape)
    entries = X.tocoo()
    keep = entries.data > np.maximum(cut, 0)[entries.col]
    return sp.csr_array((entries.data[keep], (entries.row[keep], entries.col[keep])), X.shape)


def _count_sizes(detected: sp.csr_array, mean: Array) -> tuple[Array, Array]:
    """The log of one count's size in each cell, and the variance of that estimate.

    Whether normalized, logged, scaled or corrected, a single count stands above its gene's zeros by a factor
    for the cell times one for the gene. Those are fitted to the lower edge, as some entries are several counts.
    """
    (n, width), gene = detected.shape, detected.indices
    zeros = (mean * n - np.bincount(gene, detected.data, width)) / np.maximum(n - np.bincount(gene, None, width), 1)
    height = np.log(np.maximum(detected.data - zeros[gene], 1e-30))
    weight, of_cell = np.ones(len(height)), np.zeros(len(height))
    cell = np.repeat(np.arange(n), np.diff(detected.indptr))

    def average(values: Array, sums: Callable[[sp.csr_array], Array]) -> Array:
        total, count = (sums(sp.csr_array((x, gene, detected.indptr), (n, width))) for x in (values * weight, weight))
        return total / np.maximum(count, 1e-9)

    for _ in range(6):
        rest = height - average(height - of_cell, lambda x: np.ones(n) @ x)[gene]
        of_cell = average(rest, lambda x: x.sum(1))[cell]
        weight = 1 - 0.95 * np.clip((rest - of_cell) / 0.01, 0, 1)  # a step would leave single counts to rounding
    size, total = average(rest, lambda x: x.sum(1)), np.bincount(cell, weight, n)
    # The jackknife: how far the size moves without each entry. Without its only entry, it moves to 0.
    others = total[cell] - weight
    moves = np.where(others > 0, weight * (rest - size[cell]) / np.maximum(others, 1e-9), rest)
    return size, np.bincount(cell, np.square(moves), n)


def _detection(detected: sp.csr_array) -> tuple[Array, Array]:
    """The log of the number of genes that each cell detects, and the variance that Poisson noise gives it.

    Depth lifts all genes, and a module only its own. Genes that follow the number far more closely
    than the others are therefore left out of it, or a strong module would pass for depth.
    """
    detected = sp.csr_array((np.ones(detected.nnz, np.float32), detected.indices, detected.indptr), detected.shape)
    n, rate = detected.shape[0], np.clip(np.asarray(detected.mean(0), float), 1e-6, 1 - 1e-6)
    variance, response = rate * (1 - rate), -(1 - rate) * np.log1p(-rate)  # how Poisson detection follows log depth
    counted = np.ones(len(rate), np.float32)
    for _ in range(3):
        number = detected @ counted
        centred = number - number.mean()
        covariance = centred @ detected / n - counted * variance
        typical = np.median((covariance / response)[response >= np.median(response)])
        excess = (covariance - 1.5 * max(typical, 0) * response) / np.sqrt(variance * max(centred.var(), 1e-12) / n)
        follows = excess > max(3, np.quantile(excess, 0.6))
        if not (follows & (counted > 0)).any():
            break
        counted[follows] = 0
    number = (detected @ counted).astype(float) + 2
    return np.log(number), 1 / number


def _reliable(values: Array, noise: Array) -> Array:
    """Measurements about their mean, shrunk to the part that is not ``noise``; 0 if that may be chance."""
    share = 1 - noise.mean() / (values.var() + 1e-9)
    return (values - values.mean()) * share * (share > 6 / len(values) ** 0.5 and values.var() > 1e-9)


def _residual(values: Array, basis: Array) -> Array:
    return values - basis @ np.linalg.lstsq(basis, values, rcond=1e-8)[0]


def strata_of(measures: Array, batches: Array) -> Array:
    """Strata that do not cross batches. Each batch has its share of them."""
    n, strata, used = len(batches), np.empty(len(batches), np.int64), 0
    count = min(n // 10, max(5, n // 50), 100) * bool(measures.shape[1])
    for code in np.unique(batches):
        rows = np.flatnonzero(batches == code)
        strata[rows] = used + _strata(measures[rows], max(1, count * len(rows) // n))
        used = strata[rows].max() + 1
    return strata


def _strata(measures: Array, count: int) -> Array:
    """Cut the rows into ``count`` groups of equal size, each time across the measure that varies most."""
    n = len(measures)
    if count == 1 or not measures.shape[1]:
        return np.zeros(n, np.int64)
    # Ties stay together, as nothing but their position could part them.
    values, lower = measures[:, measures.var(0).argmax()], count // 2
    above, strata = values > np.quantile(values, lower / count, method="lower"), np.zeros(n, np.int64)
    if above.any():
        strata[~above] = _strata(measures[~above], lower)
        strata[above] = strata.max() + 1 + _strata(measures[above], count - lower)
    return strata
