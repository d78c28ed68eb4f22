"""Finds genes that only copy a covariate.

Where a gene has no counts, ``regress_out`` leaves a multiple of the covariates, and ComBat a value for each batch.
Such genes agree perfectly and measure nothing. They are known by having no noise of their own: a regression on a few
other genes gives their values exactly.

The regressions are done on a sketch of the data, a few random linear combinations of the observations. That takes
one pass, and an exact linear relation between genes stays exact in it.
"""

import operator
from functools import partial

import numpy as np

from ..compute.parallel import pmap, spans
from ..types import Array, Matrix
from .data import Data

#: The number of random combinations in the sketch.
_SKETCH_SIZE = 96
#: Each gene is regressed on this many others, so copies of up to this many covariates are found.
_N_PREDICTORS = 8
#: With fewer observations or genes than this, no copies are looked for.
_MIN_SIZE = 4 * _N_PREDICTORS
#: A gene is a copy if the regression leaves less than this share of its variance.
_MAX_UNEXPLAINED = 1e-5
#: If this share of the genes have no noise, the data is a simulation, and none is taken for a copy.
_SIMULATED_FROM = 0.9


def covariate_copies(data: Data) -> Array:
    """A mask of the genes that are copies. Only corrected counts have any, and those have negative values."""
    n_vars = data.shape[1]
    no_copies = np.zeros(n_vars, bool)
    if min(data.shape) < _MIN_SIZE or data.survey.var_min.min() >= 0 or not data.count_like:
        return no_copies

    mean = data.moments().mean
    sketch = data.rows.reduce(lambda span: partial(_sketch_block, mean, span.start), operator.add).T
    sketch /= np.maximum(np.linalg.norm(sketch, axis=1, keepdims=True), 1e-300)
    is_copy = np.concatenate(pmap(partial(_is_explained, sketch), spans(n_vars, 256)))
    return is_copy if is_copy.mean() < _SIMULATED_FROM else no_copies


def _sketch_block(mean: Array, seed: int, block: Matrix) -> Array:
    """Random combinations of the block's rows, each gene about its ``mean``. Shape ``(_SKETCH_SIZE, n_vars)``."""
    weights = np.random.default_rng(seed).standard_normal((_SKETCH_SIZE, block.shape[0]))
    if not isinstance(block, np.ndarray):
        return np.nan_to_num(weights @ block - np.outer(weights.sum(1), mean))
    sketch = np.zeros((_SKETCH_SIZE, block.shape[1]))
    for rows in spans(len(block), 512):  # centring makes a copy, which this keeps small
        sketch += weights[:, rows] @ np.nan_to_num(block[rows] - mean)
    return sketch


def _is_explained(sketch: Array, genes: slice) -> Array:
    """Whether each of ``genes`` is a linear combination of the genes that correlate most with it.

    ``sketch`` has shape ``(n_vars, _SKETCH_SIZE)``, and rows of length 1.
    """
    dissimilarity = -np.abs(sketch[genes] @ sketch.T)
    # The two most similar genes are skipped: they are the gene itself, and perhaps a duplicate of it.
    by_similarity = np.argpartition(dissimilarity, (1, _N_PREDICTORS + 1), axis=1)
    predictors = sketch[by_similarity[:, 2 : _N_PREDICTORS + 2]]

    # The first axis is the genes, each with normal equations of its own.
    products = predictors @ sketch[genes, :, None]
    gram = predictors @ predictors.transpose(0, 2, 1) + 1e-9 * np.eye(_N_PREDICTORS)
    coefficients = np.linalg.solve(gram, products)
    r_squared = (products * coefficients).sum((1, 2))
    return r_squared > 1 - _MAX_UNEXPLAINED
