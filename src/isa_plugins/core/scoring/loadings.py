"""How every gene follows the modules' activities, whether it was analysed or not."""

import operator
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..matrix.rows import Rows
from ..parallel import pmap, spans
from ..types import Array, Matrix

#: Keeps modules with like activities from getting large loadings of opposite signs.
_RIDGE = 0.1


def loadings(rows: Rows, activity: Array, *, joint: bool) -> Array:
    """Genes by modules: a gene's rise per deviation of activity, over the root of the gene's own deviation.

    ``activity`` holds z-scores. If ``joint``, the other modules are held constant. It takes one pass.
    """
    n_modules = activity.shape[1]
    if not n_modules:
        return np.zeros((rows.shape[1], 0), np.float32)
    sums: Array = rows.reduce(lambda span: partial(_sums, activity[span]), operator.add)
    count, total, squares = np.maximum(sums[0], 1), sums[1], sums[2]
    products, present = np.split(sums[3:], 2)
    variance = squares / count - (total / count) ** 2
    spread = np.where(variance > 1e-13 * squares / count, variance, np.inf) ** 0.25
    slopes = (products - total / count * present) / count
    if joint:
        gram = sum(activity[part].T.astype(float) @ activity[part] for part in spans(len(activity), 2**16)) / len(
            activity
        )
        slopes = np.linalg.solve(gram + _RIDGE * np.eye(n_modules), slopes) * (1 + _RIDGE)
    return np.ascontiguousarray((slopes / spread).T, np.float32)


def _sums(activity: Array, block: Matrix) -> Array:
    """Over each gene's finite values: their count, sum and squares; products with the activities; sums of those."""
    ones = np.column_stack([np.ones(len(activity)), activity]).T
    if isinstance(block, np.ndarray):
        gaps = ~np.isfinite(block)
        values = np.where(gaps, 0, block.astype(float))
    else:
        finite = np.isfinite(block.data)
        gaps = sp.csr_array((~finite, block.indices, block.indptr), block.shape, copy=True)
        gaps.eliminate_zeros()
        values = sp.csr_array((np.where(finite, block.data.astype(float), 0), block.indices, block.indptr), block.shape)
    products = np.vstack(pmap(lambda part: ones[part] @ values, spans(len(ones), 64)))
    present = np.broadcast_to(ones.sum(1, keepdims=True), products.shape) - ones @ sp.csr_array(gaps)
    return np.vstack([present[0], products[0], (values * values).sum(0), products[1:], present[1:]])
