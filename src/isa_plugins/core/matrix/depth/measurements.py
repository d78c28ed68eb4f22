"""The two traces that depth leaves in a cell's values: the size of one count, and the number of detected genes.

Both are read from ``detected``, a sparse matrix of shape ``(n_obs, n_vars)`` with the entries that stand for a count.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...types import Array

#: Rounds of fitting the factors of the genes and of the cells in turn.
_SIZE_ROUNDS = 6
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
    gene_of_entry = detected.indices
    cell_of_entry = np.repeat(np.arange(n_obs), np.diff(detected.indptr))
    zero_level = _mean_of_undetected(detected, gene_means)
    log_height = np.log(np.maximum(detected.data - zero_level[gene_of_entry], 1e-30), dtype=np.float32)

    # These have a number for each entry.
    weight = np.ones_like(log_height)
    cell_effect = np.zeros_like(log_height)
    for _ in range(_SIZE_ROUNDS):
        gene_effect = _weighted_gene_means(detected, log_height - cell_effect, weight).take(gene_of_entry)
        entry_size = log_height - gene_effect
        cell_effect = np.repeat(_weighted_cell_means(detected, entry_size, weight), np.diff(detected.indptr))
        excess = np.clip((entry_size - cell_effect) / _SEVERAL_COUNTS_FROM, 0, 1)
        weight = 1 - _SEVERAL_COUNTS_DISCOUNT * excess

    size = _weighted_cell_means(detected, entry_size, weight).astype(float)
    return Measurement(size, _jackknife_variance(size, entry_size, weight, cell_of_entry))


def _mean_of_undetected(detected: sp.csr_array, gene_means: Array) -> Array:
    """The value that stands for no count in each gene, given the genes' means over all cells."""
    n_obs, n_vars = detected.shape
    detected_sums = np.bincount(detected.indices, detected.data, minlength=n_vars)
    n_undetected = n_obs - np.bincount(detected.indices, minlength=n_vars)
    return (gene_means * n_obs - detected_sums) / np.maximum(n_undetected, 1)


def _weighted_gene_means(pattern: sp.csr_array, values: Array, weight: Array) -> Array:
    """The weighted mean in each column of ``pattern``, given a value and a weight for each of its entries."""
    ones = np.ones(pattern.shape[0], np.float32)
    sums = ones @ _with_entries(pattern, values * weight)
    return sums / np.maximum(ones @ _with_entries(pattern, weight), 1e-9)


def _weighted_cell_means(pattern: sp.csr_array, values: Array, weight: Array) -> Array:
    """The weighted mean in each row of ``pattern``, given a value and a weight for each of its entries."""
    sums = _with_entries(pattern, values * weight).sum(1)
    return sums / np.maximum(_with_entries(pattern, weight).sum(1), 1e-9)


def _with_entries(pattern: sp.csr_array, entries: Array) -> sp.csr_array:
    return sp.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)


def _jackknife_variance(cell_means: Array, values: Array, weight: Array, cell_of_entry: Array) -> Array:
    """The variance of each cell's weighted mean: the sum of the squared shifts that leaving out each entry causes.

    Without its only entry, a cell's mean shifts to 0.
    """
    n_obs = len(cell_means)
    cell_weight = np.bincount(cell_of_entry, weight, minlength=n_obs)
    weight_of_others = cell_weight[cell_of_entry] - weight
    shift = weight * (values - cell_means[cell_of_entry]) / np.maximum(weight_of_others, 1e-9)
    shift = np.where(weight_of_others > 0, shift, values)
    return np.bincount(cell_of_entry, np.square(shift), minlength=n_obs)


def log_detected_genes(detected: sp.csr_array) -> Measurement:
    """The log of the number of genes that each cell detects, with the variance that Poisson noise gives it.

    Depth lifts all genes, and a module only its members. Genes that follow the number far more closely than the
    others do are therefore left out of it, or a strong module would pass for depth.
    """
    is_detected = _with_entries(detected, np.ones(detected.nnz, np.float32))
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
