"""How every gene follows the modules' activities, whether it was analysed or not."""

import operator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..compute.parallel import pmap, spans
from ..matrix.rows import Rows
from ..significance.evidence import discounted
from ..types import Array, Matrix

#: Keeps modules with like activities from getting large loadings of opposite signs.
_RIDGE = 0.1


@dataclass(frozen=True, eq=False)
class Regression:
    """The moments of the genes and of some columns: the activities, and after them what is not to count."""

    n_modules: int
    #: For each gene: the number of its values, their deviation or 0 if they are all alike, and their skew.
    count: Array
    std: Array
    skew: Array
    #: Covariances: columns by genes, and columns by columns.
    products: Array
    gram: Array
    #: Each activity's skew.
    own_skew: Array

    def loadings(self, *, joint: bool) -> Array:
        """Genes by modules: a gene's rise per deviation of activity, over the root of the gene's own deviation.

        If ``joint``, the other modules are held constant.
        """
        own = slice(self.n_modules)
        slopes = _given_others(self.gram[own, own], self.products[own]) if joint else self.products[own]
        return (slopes / np.where(self.std > 0, self.std, np.inf) ** 0.5).T.astype(np.float32, order="C")

    def z_scores(self, *, joint: bool) -> tuple[Array, Array]:
        """Genes by modules, beyond the covariates: given the others if ``joint``; and alone, by Bennett's bound."""
        own, rest = slice(self.n_modules), slice(self.n_modules, None)
        along = np.linalg.lstsq(self.gram[rest, rest], self.gram[rest, own], rcond=1e-8)[0].T
        gram = self.gram[own, own] - along @ self.gram[rest, own]
        scale = np.maximum(np.diag(gram), 1e-6)[:, None] ** -0.5
        gain = np.sqrt(self.count) / np.where(self.std > 0, self.std, np.inf)
        z = (self.products[own] - along @ self.products[rest]) * scale * gain
        skew = np.outer(self.own_skew, self.skew / self.count)
        return (_given_others(gram * scale * scale.T, z) if joint else z).T, discounted(z, skew).T

    def variance_explained(self, genes: Array) -> tuple[Array, float]:
        """The share of the variance of ``genes`` that each module adds to the others, and that of all together.

        Both are adjusted for what any such columns would explain by chance.
        """
        own, n = slice(self.n_modules), self.count.max()
        inverse = np.linalg.inv(self.gram[own, own] + 1e-6 * np.eye(self.n_modules))
        products, total = self.products[own][:, genes], np.square(self.std[genes]).sum() + 1e-300
        slopes = inverse @ products
        share = min((slopes * products).sum() / total, 1)
        chance = (1 - share) / max(n - 1 - self.n_modules, 1)
        each = np.square(slopes).sum(1) / np.diag(inverse) / total
        return np.maximum(each - chance, 0), float(max(share - chance * self.n_modules, 0))


def regress(rows: Rows, activity: Array, covariates: Array) -> Regression:
    """That of ``rows`` on the z-scores ``activity`` and on the ``covariates``. It takes one pass, if any."""
    n, k = activity.shape
    if not k:
        ones = np.ones(rows.shape[1])
        return Regression(0, ones, ones, ones, np.zeros((0, len(ones))), np.zeros((0, 0)), np.zeros(0))
    covariates = covariates - covariates.mean(0)
    sums: Array = rows.reduce(lambda span: partial(_sums, activity[span], covariates[span]), operator.add)
    count = np.maximum(sums[0], 1)
    (mean, squares, cubes), (products, present) = sums[1:4] / count, np.split(sums[4:], 2)
    variance = squares - mean**2
    std = np.sqrt(variance * (variance > 1e-13 * squares))
    skew = (cubes - 3 * mean * variance - mean**3) / np.where(std > 0, std, np.inf) ** 3
    gram, own_skew = np.zeros((len(products), len(products))), np.zeros(k)
    for part in spans(n, 2**14):
        columns = np.hstack([activity[part], covariates[part]], dtype=float)
        gram += columns.T @ columns / n
        own_skew += np.einsum("ij,ij,ij->j", *[columns[:, :k]] * 3) / n
    return Regression(k, count, std, skew, (products - present * mean) / count, gram, own_skew)


def _given_others(gram: Array, products: Array) -> Array:
    return np.linalg.solve(gram + _RIDGE * np.eye(len(gram)), products) * (1 + _RIDGE)


def _sums(activity: Array, covariates: Array, block: Matrix) -> Array:
    """Over each gene's finite values: their count and three powers; products with the columns; sums of those."""
    ones = np.column_stack([np.ones(len(activity)), activity, covariates]).T
    if isinstance(block, np.ndarray):
        return np.hstack(
            pmap(lambda genes: _dense_sums(ones, block[:, genes].astype(float)), spans(block.shape[1], 256))
        )
    data, present = block.data.astype(float), ones.sum(1, keepdims=True)
    if (gaps := ~np.isfinite(data)).any():
        where = sp.csr_array((gaps, block.indices, block.indptr), block.shape, copy=True)
        where.eliminate_zeros()
        data[gaps], present = 0, present - ones @ where
    values, squares, cubes = (
        sp.csr_array((x, block.indices, block.indptr), block.shape) for x in (data, data * data, data * data * data)
    )
    products = np.vstack(pmap(lambda part: ones[part] @ values, spans(len(ones), 16)))
    return _stacked(products, [ones[0] @ squares, ones[0] @ cubes], present)


def _dense_sums(ones: Array, values: Array) -> Array:
    present = ones.sum(1, keepdims=True)
    if (gaps := ~np.isfinite(values)).any():
        values[gaps], present = 0, present - ones @ gaps.astype(float)
    squares = values * values
    return _stacked(ones @ values, [squares.sum(0), np.einsum("ij,ij->j", squares, values)], present)


def _stacked(products: Array, powers: list[Array], present: Array) -> Array:
    present = np.broadcast_to(present, products.shape)
    return np.vstack([present[0], products[0], *powers, products[1:], present[1:]])
