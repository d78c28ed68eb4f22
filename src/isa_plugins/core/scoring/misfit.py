"""How badly a sample's modules explain each of all observations."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from ..isa.modules import Modules
from ..matrix.batches import centred
from ..matrix.sampling import Sample
from ..types import Array, Matrix


def misfit(modules: Modules, sample: Sample) -> Array:
    """How unusual each one's residual and its mix of modules are, given depth and batch. It takes one pass.

    Genes count by their variance. In z-scores, the chance counts of rare genes would drown a rare type's markers.
    """
    whole, moments, X = sample.whole, sample.data.moments(), _filled(sample.data.X)
    log_depth = np.log1p(whole.depth) - np.log1p(whole.depth).mean()
    depth = np.vander(log_depth, 4).astype(np.float32)
    sums = (modules.var_scores.toarray() / moments.std[:, None]).astype(np.float32)
    design = np.column_stack([X @ sums, depth[sample.rows]]).astype(float)
    solver = np.linalg.pinv(design)
    mixes = design[:, :-4] - design[:, -4:] @ (trend := np.linalg.lstsq(design[:, -4:], design[:, :-4], rcond=None)[0])
    distance = np.vstack([np.eye(len(modules)), -trend]) @ (
        np.linalg.pinv(np.linalg.qr(mixes, "r"), 1e-4) if len(modules) else np.zeros((0, 0))
    )
    measure = partial(_measures, sums, X.T @ solver.T, moments.std**2, distance)
    usual = solver @ measure(np.zeros(len(solver)), depth[sample.rows], X)[:, 0]
    rows = whole.rows.select(columns=sample.columns)
    both = centred(np.concatenate(rows.map_each(lambda span: partial(measure, usual, depth[span]))), whole.batches)
    return both @ (1 / np.maximum(both.std(0), 1e-6))


def _measures(
    sums: Array, slopes: Array, weight: Array, distance: Array, usual: Array, depth: Array, block: Matrix
) -> Array:
    """Two columns of logarithms: the squared residual beyond the ``usual``, and Mahalanobis' distance of the mix."""
    block, weighted = _filled(block), slopes * weight[:, None]
    products = block @ np.hstack([sums, weighted], dtype=np.float32)
    design = np.column_stack([products[:, : sums.shape[1]], depth]).astype(float)
    fitted = (design @ (slopes.T @ weighted) - 2 * products[:, sums.shape[1] :]) * design
    residual = np.maximum((block * block) @ weight.astype(np.float32) + fitted.sum(1), 1e-30)
    return np.column_stack([np.log(residual) - design @ usual, np.log(np.square(design @ distance).sum(1) + 1e-6)])


def _filled(block: Matrix) -> Matrix:
    if isinstance(block, np.ndarray):
        return np.nan_to_num(block) if np.isnan(block).any() else block
    return sp.csr_array((np.nan_to_num(block.data), block.indices, block.indptr), block.shape)
