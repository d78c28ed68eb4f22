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
    sums: Array = np.require(rows.reduce(lambda span: partial(_sums, activity[span]), operator.add), requirements="W")
    count, total, squares = np.maximum(sums[0], 1), sums[1], sums[2]
    products, present = np.split(sums[3:], 2)
    variance = squares / count - (total / count) ** 2
    spread = np.where(variance > 1e-13 * squares / count, variance, np.inf) ** 0.25
    slopes = np.subtract(products, np.multiply(present, total / count, out=present), out=products)
    if joint:
        gram = sum(activity[part].T.astype(float) @ activity[part] for part in spans(len(activity), 2**16)) / len(
            activity
        )
        slopes = np.linalg.solve(gram + _RIDGE * np.eye(n_modules), slopes) * (1 + _RIDGE)
    return np.divide(slopes, count * spread, out=slopes).T.astype(np.float32, order="C")


def _sums(activity: Array, block: Matrix) -> Array:
    """Over each gene's finite values: their count, sum and squares; products with the activities; sums of those."""
    ones = np.column_stack([np.ones(len(activity)), activity]).T
    if isinstance(block, np.ndarray):
        return np.hstack(
            pmap(lambda genes: _dense_sums(ones, block[:, genes].astype(float)), spans(block.shape[1], 256))
        )
    data, present = block.data.astype(float), ones.sum(1, keepdims=True)
    if (gaps := ~np.isfinite(data)).any():
        where = sp.csr_array((gaps, block.indices, block.indptr), block.shape, copy=True)
        where.eliminate_zeros()
        data[gaps], present = 0, present - ones @ where
    values, squares = (sp.csr_array((x, block.indices, block.indptr), block.shape) for x in (data, data * data))
    products = np.vstack(pmap(lambda part: ones[part] @ values, spans(len(ones), 16)))
    return _stacked(products, ones[0] @ squares, present)


def _dense_sums(ones: Array, values: Array) -> Array:
    present = ones.sum(1, keepdims=True)
    if (gaps := ~np.isfinite(values)).any():
        values[gaps], present = 0, present - ones @ gaps.astype(float)
    return _stacked(ones @ values, np.einsum("ij,ij->j", values, values), present)


def _stacked(products: Array, squares: Array, present: Array) -> Array:
    present = np.broadcast_to(present, products.shape)
    return np.vstack([present[0], products[0], squares, products[1:], present[1:]])
