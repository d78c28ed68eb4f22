"""The two traces that depth leaves in a cell's values: the size of one count, and the number of detected genes.

Both are read from ``detected``, a sparse matrix of shape ``(n_obs, n_vars)`` with the entries that stand for a count.
"""

from functools import partial
from operator import methodcaller
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...compute.parallel import pmap, spans
from ...types import Array

#: Rounds of fitting the factors of the genes and of the cells in turn.
_SIZE_ROUNDS = 6
#: The entries that are fitted at a time.
_BLOCK_ENTRIES = 2**17
#: An entry that lies this far above the fit, on the log scale, is taken for several counts, and loses this much of its
#: weight. The weight falls gradually up to there: with a step, rounding would decide the weights of single counts.
_SEVERAL_COUNTS_FROM = 0.01
_SEVERAL_COUNTS_DISCOUNT = 0.95
#: The most rounds of leaving genes out of the number of detected genes.
_EXCLUSION_ROUNDS = 3
#: A gene is left out if its covariance with that number exceeds this multiple of what depth would give it,
_MAX_COVARIANCE_RATIO = 1.5
#: by this many standard errors,
_MIN_EXCESS_Z = 3
#: and by more than it does for this share of the genes.
_MIN_SHARE_KEPT = 0.6


class Measurement(NamedTuple):
    """A value for each cell, and the variance of its error. Both have shape ``(n_obs,)``."""

    values: Array
    error_variance: Array


def log_count_size(detected: sp.csr_array, gene_means: Array) -> Measurement:
    """The log of the size of one count in each cell, up to a constant. The genes should be rare ones.

    Whether the data was normalized, logged, scaled or corrected, a single count stands above its gene's zeros by a
    factor for the cell times one for the gene. On the log scale that is a two-way additive model, which is fitted by
    alternating weighted means. Some entries are several counts, so entries above the fit lose most of their weight,
    and the fit follows the lower edge.
    """
    n_obs = detected.shape[0]
    cells_per_block = _BLOCK_ENTRIES * n_obs // max(detected.nnz, 1)
    zero_level = _mean_of_undetected(detected, gene_means)
    blocks = pmap(partial(_SizeFit, detected, zero_level), spans(n_obs, cells_per_block))
    for _ in range(_SIZE_ROUNDS):
        sums, weights = np.sum([block.gene_sums for block in blocks], axis=0)
        gene_effect = (sums / np.maximum(weights, 1e-9)).astype(np.float32)
        pmap(methodcaller("fit_cells", gene_effect), blocks)
    return Measurement(*np.hstack(pmap(methodcaller("size_and_variance", gene_effect), blocks)))


class _SizeFit:
    """The fit of `log_count_size` in a block of cells that stays in the cache."""

    def __init__(self, detected: sp.csr_array, zero_level: Array, cells: slice) -> None:
        indptr = detected.indptr[cells.start : cells.stop + 1]
        entries = slice(indptr[0], indptr[-1])
        self._n_vars = detected.shape[1]
        self._n_entries = np.diff(indptr)
        # The next three have a number for each entry.
        self._gene = detected.indices[entries]
        height = detected.data[entries] - zero_level.take(self._gene)
        self._log_height = np.log(np.maximum(height, 1e-30), dtype=np.float32)
        self._weight = np.ones_like(self._log_height)
        #: For each gene: the weighted sum of what the cells' effects leave, and the sum of the weights.
        self.gene_sums = self._by_gene(self._log_height)

    def fit_cells(self, gene_effect: Array) -> None:
        """Fit the cells' effects, weigh the entries again, and update `gene_sums`."""
        entry_size = self._log_height - gene_effect.take(self._gene)
        cell_effect = self._for_entries(self._cell_means(entry_size))
        excess = np.clip((entry_size - cell_effect) / _SEVERAL_COUNTS_FROM, 0, 1)
        self._weight = 1 - _SEVERAL_COUNTS_DISCOUNT * excess
        self.gene_sums = self._by_gene(self._log_height - cell_effect)

    def size_and_variance(self, gene_effect: Array) -> Array:
        """Each cell's effect, and its jackknife variance: the sum of the squared shifts from leaving out each entry.

        Without its only entry, a cell's effect shifts to 0.
        """
        entry_size = self._log_height - gene_effect.take(self._gene)
        size = self._cell_means(entry_size)
        weight_of_others = self._for_entries(self._by_cell(self._weight)) - self._weight
        shift = self._weight * (entry_size - self._for_entries(size)) / np.maximum(weight_of_others, 1e-9)
        shift = np.where(weight_of_others > 0, shift, entry_size)
        return np.array([size, self._by_cell(np.square(shift))], float)

    def _by_gene(self, values: Array) -> Array:
        gene = self._gene.astype(np.intp)
        return np.array([np.bincount(gene, terms, self._n_vars) for terms in (values * self._weight, self._weight)])

    def _by_cell(self, values: Array) -> Array:
        sums = np.zeros(len(self._n_entries), np.float32)
        has_entries = self._n_entries > 0  # reduceat does not give 0 for an empty range
        starts = self._n_entries.cumsum() - self._n_entries
        sums[has_entries] = np.add.reduceat(values, starts[has_entries])
        return sums

    def _cell_means(self, values: Array) -> Array:
        return self._by_cell(values * self._weight) / np.maximum(self._by_cell(self._weight), 1e-9)

    def _for_entries(self, of_cells: Array) -> Array:
        return np.repeat(of_cells, self._n_entries)


def _mean_of_undetected(detected: sp.csr_array, gene_means: Array) -> Array:
    """The value that stands for no count in each gene, given the genes' means over all cells."""
    n_obs, n_vars = detected.shape
    detected_sums = np.bincount(detected.indices, detected.data, minlength=n_vars)
    n_undetected = n_obs - np.bincount(detected.indices, minlength=n_vars)
    return (gene_means * n_obs - detected_sums) / np.maximum(n_undetected, 1)


def log_detected_genes(detected: sp.csr_array) -> Measurement:
    """The log of the number of genes that each cell detects, with the variance that Poisson noise gives it.

    Depth lifts all genes, and a module only its members. Genes that follow the number far more closely than the
    others do are therefore left out of it, or a strong module would pass for depth.
    """
    is_detected = sp.csr_array((np.ones(detected.nnz, np.float32), detected.indices, detected.indptr), detected.shape)
    detection_rate = np.clip(np.asarray(is_detected.mean(0), float), 1e-6, 1 - 1e-6)
    is_counted = np.ones(len(detection_rate), np.float32)  # 0 or 1, in the type that the products need
    for _ in range(_EXCLUSION_ROUNDS):
        excess = _excess_covariance(is_detected, detection_rate, is_counted)
        follows_closely = excess > max(_MIN_EXCESS_Z, np.quantile(excess, _MIN_SHARE_KEPT))
        if not is_counted[follows_closely].any():
            break
        is_counted[follows_closely] = 0
    n_detected = (is_detected @ is_counted).astype(float) + 2  # the pseudocount keeps empty cells finite
    return Measurement(np.log(n_detected), 1 / n_detected)


def _excess_covariance(is_detected: sp.csr_array, detection_rate: Array, is_counted: Array) -> Array:
    """For each gene, a z-score of how much more it covaries with the number of detected genes than depth explains."""
    n_obs = is_detected.shape[0]
    n_detected = is_detected @ is_counted
    deviation = n_detected - n_detected.mean()
    gene_variance = detection_rate * (1 - detection_rate)
    # A counted gene is part of the number, so its variance is subtracted.
    covariance = deviation @ is_detected / n_obs - is_counted * gene_variance

    # With Poisson counts, the rate is 1 - exp(-mean). This is its derivative by log depth, and depth alone gives each
    # gene a covariance in proportion to it. The more sensitive half of the genes give the factor.
    sensitivity = -(1 - detection_rate) * np.log1p(-detection_rate)
    is_sensitive = sensitivity >= np.median(sensitivity)
    typical_ratio = np.median((covariance / sensitivity)[is_sensitive])
    allowed = _MAX_COVARIANCE_RATIO * max(typical_ratio, 0) * sensitivity

    standard_error = np.sqrt(gene_variance * max(deviation.var(), 1e-12) / n_obs)
    return (covariance - allowed) / standard_error
