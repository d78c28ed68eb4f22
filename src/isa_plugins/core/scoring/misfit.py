"""How badly a sample's modules explain each of all observations."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from ..engine.modules import Modules
from ..matrix.batches import centred
from ..matrix.sampling import Sample
from ..types import Array, Matrix


def misfit(modules: Modules, sample: Sample) -> Array:
    """The log of each one's squared residual, beyond what is usual for its modules, depth and batch. It takes one pass.

    Genes count by their variance. In z-scores, the chance counts of rare genes would drown a rare type's markers.
    """
    whole, moments, X = sample.whole, sample.data.moments(), _filled(sample.data.X)
    log_depth = np.log1p(whole.depth) - np.log1p(whole.depth).mean()
    depth = np.vander(log_depth, 4).astype(np.float32)
    sums = (modules.var_scores.toarray() / moments.std[:, None]).astype(np.float32)
    design = np.column_stack([X @ sums, depth[sample.rows]]).astype(float)
    solver = np.linalg.pinv(design)
    residual = partial(_log_residual, sums, X.T @ solver.T, moments.std**2)
    usual = solver @ residual(np.zeros(len(solver)), depth[sample.rows], X)
    rows = whole.rows.select(columns=sample.columns)
    excess = np.concatenate(rows.map_each(lambda span: partial(residual, usual, depth[span])))
    return centred(excess[:, None], whole.batches)[:, 0]


def _log_residual(sums: Array, slopes: Array, weight: Array, usual: Array, depth: Array, block: Matrix) -> Array:
    block, weighted = _filled(block), slopes * weight[:, None]
    products = block @ np.hstack([sums, weighted], dtype=np.float32)
    design = np.column_stack([products[:, : sums.shape[1]], depth]).astype(float)
    fitted = (design @ (slopes.T @ weighted) - 2 * products[:, sums.shape[1] :]) * design
    return np.log(np.maximum((block * block) @ weight.astype(np.float32) + fitted.sum(1), 1e-30)) - design @ usual


def _filled(block: Matrix) -> Matrix:
    if isinstance(block, np.ndarray):
        return np.nan_to_num(block) if np.isnan(block).any() else block
    return sp.csr_array((np.nan_to_num(block.data), block.indices, block.indptr), block.shape)
