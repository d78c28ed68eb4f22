"""How badly a sample's modules explain each of all observations. The worst may be of types that the sample missed.

In the sample, the genes are regressed on the modules' scores and on a cubic in log depth. An observation can then be
an outlier in two ways: by a large residual, or by an unusual combination of scores.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..isa.modules import Modules
from ..matrix.batches import centred
from ..matrix.sampling import Sample
from ..types import Array, Matrix

#: The terms of a cubic in log depth, with the constant.
_N_DEPTH_TERMS = 4


class _Model(NamedTuple):
    """The regression in the sample. Its design has the modules' scores first, and then the terms of depth."""

    #: Turns an observation's values into its scores. Shape ``(n_vars, n_modules)``.
    score_weights: Array
    #: Each gene's coefficients. Shape ``(n_vars, n_terms)``.
    slopes: Array
    #: The weight of each gene's squared residual.
    gene_weights: Array
    #: Turns a row of the design into scores that are uncorrelated with depth and with each other, and of equal
    #: variance. Shape ``(n_terms, n_modules)``.
    whitening: Array
    #: The coefficients that predict the log of an observation's sum of squared residuals. Shape ``(n_terms,)``.
    residual_trend: Array


def misfit(modules: Modules, sample: Sample) -> Array:
    """How much of an outlier each observation of the whole data is, given depth and batch. It takes one pass.

    It is the sum of the two `_outlier_measures`, each in units of its standard deviation. Shape ``(n_obs,)``.
    """
    whole = sample.whole
    log_depth = np.log1p(whole.depth)
    depth_terms = np.vander(log_depth - log_depth.mean(), _N_DEPTH_TERMS).astype(np.float32)
    model = _fit(modules, sample, depth_terms[sample.rows])

    rows = whole.rows.select(columns=sample.columns)
    of_blocks = rows.map_each(lambda span: partial(_outlier_measures, model, depth_terms[span]))
    measures = centred(np.concatenate(of_blocks), whole.batches)
    return measures @ (1 / np.maximum(measures.std(0), 1e-6))


def _fit(modules: Modules, sample: Sample, depth_terms: Array) -> _Model:
    """The regression of the sample's genes on its modules' scores and its ``depth_terms``."""
    X = _missing_as_zero(sample.data.X)
    gene_std = sample.data.moments().std
    score_weights = (modules.var_scores.toarray() / gene_std[:, None]).astype(np.float32)
    design = np.column_stack([X @ score_weights, depth_terms]).astype(float)
    pseudoinverse = np.linalg.pinv(design)
    model = _Model(
        score_weights=score_weights,
        slopes=(X.T @ pseudoinverse.T.astype(X.dtype)).astype(float),
        # Genes count by their variance. In z-scores, the chance counts of rare genes would drown a rare type's markers.
        gene_weights=gene_std**2,
        whitening=_whitening(design, len(modules)),
        residual_trend=np.zeros(design.shape[1]),
    )
    of_blocks = sample.data.rows.map_each(lambda span: partial(_outlier_measures, model, depth_terms[span]))
    log_residual = np.concatenate(of_blocks)[:, 0]
    return model._replace(residual_trend=pseudoinverse @ log_residual)


def _whitening(design: Array, n_modules: int) -> Array:
    """The matrix that regresses depth out of the scores in ``design``, and then whitens them."""
    if not n_modules:
        return np.zeros((design.shape[1], 0))
    scores = design[:, :n_modules]
    depth_terms = design[:, n_modules:]
    depth_slopes = np.linalg.lstsq(depth_terms, scores, rcond=None)[0]
    triangle = np.linalg.qr(scores - depth_terms @ depth_slopes, "r")
    removing_depth = np.vstack([np.eye(n_modules), -depth_slopes])
    return removing_depth @ np.linalg.pinv(triangle, 1e-4)


def _outlier_measures(model: _Model, depth_terms: Array, block: Matrix) -> Array:
    """Two measures for each row of the block, both on a log scale. Shape ``(n_rows, 2)``.

    The first is the weighted sum of squared residuals, over what is usual for the row's scores and depth. The second
    is the squared Mahalanobis distance of its scores.
    """
    block = _missing_as_zero(block)
    n_modules = model.score_weights.shape[1]
    weighted_slopes = model.slopes * model.gene_weights[:, None]
    products = block @ np.hstack([model.score_weights, weighted_slopes], dtype=np.float32)
    scores = products[:, :n_modules]
    slope_products = products[:, n_modules:]
    design = np.column_stack([scores, depth_terms]).astype(float)

    # The residuals would be dense. So their squares are expanded: |x - fitted|^2 = |x|^2 + (fitted - 2 x) . fitted.
    total_squares = (block * block) @ model.gene_weights.astype(np.float32)
    slope_gram = model.slopes.T @ weighted_slopes
    change_by_fit = ((design @ slope_gram - 2 * slope_products) * design).sum(1)
    residual_squares = np.maximum(total_squares + change_by_fit, 1e-30)
    excess_residual = np.log(residual_squares) - design @ model.residual_trend

    squared_distance = np.square(design @ model.whitening).sum(1)
    return np.column_stack([excess_residual, np.log(squared_distance + 1e-6)])


def _missing_as_zero(block: Matrix) -> Matrix:
    if isinstance(block, np.ndarray):
        return np.nan_to_num(block) if np.isnan(block).any() else block
    return sp.csr_array((np.nan_to_num(block.data), block.indices, block.indptr), block.shape)
