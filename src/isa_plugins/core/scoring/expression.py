r"""Each module's own expression: the weighted mean of its genes, in the units of the data.

An activity of the joint fit is what a module adds to the others, so it can fall where the module's genes rise. The
expression depends on no other module. With :math:`x_{ig}` the value of gene :math:`g` in observation :math:`i`, and
:math:`s_g` the gene's score, it is

.. math:: \sum_g s_g x_{ig} / \sum_g |s_g|.

``gaps`` is a mask of the genes that each batch did not measure, of shape ``(n_batches, n_vars)``, or None without
batches.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..matrix.data import Data
from ..types import Array, Matrix


def gene_means(data: Data, gaps: Array | None) -> Array:
    """Each gene's mean where it was measured, or NaN if that is nowhere. Shape ``(n_vars,)``.

    Unless the normalizer changed the values or there are gaps, the moments are at hand, and this takes no pass.
    """
    if gaps is None or not gaps.any():
        moments = data.moments()
        return np.where(moments.n > 0, moments.mean, np.nan)
    by_batch = data.moments(data.batches)
    n_measured = np.where(gaps, 0, by_batch.n)
    sums = (n_measured * by_batch.mean).sum(0)
    counts = n_measured.sum(0)
    return sums / np.where(counts > 0, counts, np.nan)


def own_expression(data: Data, scores: Array, means: Array, gaps: Array | None) -> Array:
    """The expression of each module, in one pass. It is float32, of shape ``(n_obs, n_modules)``.

    ``scores`` has shape ``(n_vars, n_modules)``. A missing value counts as its gene's entry of ``means``, and a gene
    without a mean is left out. A module without any gene gets 0.
    """
    genes = np.flatnonzero(scores.any(1) & ~np.isnan(means))
    if not len(genes):
        return np.zeros((data.shape[0], scores.shape[1]), np.float32)
    weights = scores[genes].astype(float)
    totals = np.abs(weights).sum(0)
    weights /= np.where(totals > 0, totals, 1)
    absent = {} if gaps is None else {batch: own for batch, own in enumerate(gaps[:, genes]) if own.any()}

    def task(span: slice) -> Callable[[Matrix], Array]:
        return partial(_block_expression, weights, means[genes], data.batches[span], absent)

    return np.concatenate(data.rows.select(columns=genes).map_each(task))


def _block_expression(weights: Array, means: Array, batches: Array, absent: dict[int, Array], block: Matrix) -> Array:
    """``absent`` has a mask of genes for each batch with gaps. Those may hold zeros, which are no measurements."""
    values = _mean_imputed(block, means)
    expression = values @ weights
    for batch, is_absent in absent.items():
        rows = np.flatnonzero(batches == batch)
        of_measured = values[rows] @ (weights * ~is_absent[:, None])
        expression[rows] = of_measured + means[is_absent] @ weights[is_absent]
    return expression.astype(np.float32)


def _mean_imputed(block: Matrix, means: Array) -> Matrix:
    """A copy of the block with each gene's mean in place of NaN. A sparse block stays sparse."""
    if isinstance(block, np.ndarray):
        return np.where(np.isnan(block), means, block)
    entries = np.where(np.isnan(block.data), means[block.indices], block.data)
    return sp.csr_array((entries, block.indices, block.indptr), block.shape)
