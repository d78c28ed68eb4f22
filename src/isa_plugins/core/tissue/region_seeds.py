"""Seeds for regions: genes in which neighbours agree."""

from collections.abc import Callable

import numpy as np

from ..compute.linalg import NORMAL_MAD
from ..compute.parallel import pmap, spans
from ..seeds.common import leading_eigenvectors, peaks, rotated
from ..types import Array

#: The genes that start seeds of their own, and the subspace iteration. So many of its vectors become seeds.
_N_STARTS = 16
_N_VECTORS = 10
#: The genes are smoothed in groups of this many, which bounds the memory.
_AT_ONCE = 128


def region_seeds(residuals: Array, of_neighbours: Callable[[Array], Array]) -> Array:
    """Seeds from the covariance between observations and their neighbours. Shape ``(n_genes, n_seeds)``.

    They are its rows for the most autocorrelated genes, and its leading eigenvectors. ``residuals`` has shape
    ``(n_obs, n_genes)``, and ``of_neighbours`` averages columns over the other observations nearby.
    """
    n_genes = residuals.shape[1]

    def covariance_times(vectors: Array) -> Array:
        return residuals.T @ of_neighbours(residuals @ vectors)

    def autocovariance_of(genes: slice) -> Array:
        return (residuals[:, genes] * of_neighbours(residuals[:, genes])).sum(0)

    autocovariance = np.concatenate(pmap(autocovariance_of, spans(n_genes, _AT_ONCE)))
    leading = np.argsort(-autocovariance, kind="stable")[:_N_STARTS]
    starts = (np.arange(n_genes)[:, None] == leading).astype(np.float32)
    seeds = [peaks(covariance_times(starts))]

    # Among thousands of genes, noise would drown a faint pattern. So genes count as far as each shows one.
    excess = autocovariance - np.median(autocovariance)
    z = excess / (np.median(np.abs(excess)) / NORMAL_MAD + 1e-12)
    weight = np.sqrt(np.clip((z - 0.5) / 2, 0.01, 1))[:, None].astype(np.float32)
    vectors = leading_eigenvectors(lambda columns: weight * covariance_times(weight * columns), starts)
    if vectors.size:
        vectors = rotated(vectors[:, -_N_VECTORS:])
        seeds += [peaks(vectors), peaks(-vectors)]
    return np.hstack(seeds)
