"""Genes that only copy a covariate.

Where a gene has no counts, ``regress_out`` leaves a multiple of the covariates, and ComBat a value for each batch.
Such genes agree perfectly and measure nothing. They are known by having no noise of their own: a few other
genes give their values exactly.
"""

import operator
from functools import partial, reduce

import numpy as np

from ..compute.parallel import pmap, spans
from ..types import Array, Matrix
from .data import Data

#: The genes are compared along this many random sums of observations, which keep exact relations exact.
_SUMS = 96
#: The most covariates that a copy is looked for in.
_NEIGHBOURS = 8


def covariate_copies(data: Data) -> Array:
    """A mask of the genes. Only corrected counts have any, and those have negative values."""
    n_obs, n_vars = data.shape
    none = np.zeros(n_vars, bool)
    if n_obs < 4 * _NEIGHBOURS or n_vars < 4 * _NEIGHBOURS or data.survey.var_min.min() >= 0 or not data.count_like:
        return none
    mean = data.moments().mean
    sketch = data.rows.reduce(lambda span: partial(_sketch, mean, span.start), operator.add).T
    sketch /= np.maximum(np.linalg.norm(sketch, axis=1, keepdims=True), 1e-300)
    copies = np.concatenate(pmap(partial(_explained, sketch), spans(n_vars, 256)))
    return copies if copies.mean() < 0.9 else none  # where no gene has noise, the data is a simulation


def _sketch(mean: Array, seed: int, block: Matrix) -> Array:
    mix = np.random.default_rng(seed).standard_normal((_SUMS, block.shape[0]))
    if isinstance(block, np.ndarray):
        return reduce(np.add, (mix[:, rows] @ np.nan_to_num(block[rows] - mean) for rows in spans(len(block), 512)))
    return np.nan_to_num(mix @ block - np.outer(mix.sum(1), mean))


def _explained(sketch: Array, genes: slice) -> Array:
    """Whether each gene is a sum of those most like it. The two closest are itself and perhaps a duplicate."""
    unlike = -np.abs(sketch[genes] @ sketch.T)
    near = np.argpartition(unlike, (1, _NEIGHBOURS + 1), axis=1)[:, 2 : _NEIGHBOURS + 2]
    basis = sketch[near]
    products = basis @ sketch[genes, :, None]
    gram = basis @ basis.transpose(0, 2, 1) + 1e-9 * np.eye(_NEIGHBOURS)
    return (products * np.linalg.solve(gram, products)).sum((1, 2)) > 1 - 1e-5
