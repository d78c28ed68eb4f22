"""Groups of cells of like sequencing depth."""

import numpy as np
import scipy.sparse as sp

from .types import Array, Matrix


def depth_strata(X: Matrix, floor: Array) -> Array:
    """A code for each row: groups of about 50 that detect as many genes, above each gene's ``floor``.

    Depth lifts all genes, and a module only its own. Genes that follow the count far more closely
    than the others are therefore left out of it, or a strong module would pass for depth.
    """
    detected = (floor < X if isinstance(X, np.ndarray) else sp.csr_array(X > 0)).astype(np.float32)
    n, rate = X.shape[0], np.clip(np.asarray(detected.mean(0), float), 1e-6, 1 - 1e-6)
    variance, response = rate * (1 - rate), -(1 - rate) * np.log1p(-rate)  # how Poisson detection follows log depth
    counted = np.ones(len(rate), np.float32)
    for _ in range(3):
        depth = detected @ counted
        centred = depth - depth.mean()
        covariance = centred @ detected / n - counted * variance
        typical = np.median((covariance / response)[response >= np.median(response)])
        excess = (covariance - 1.5 * max(typical, 0) * response) / np.sqrt(variance * max(centred.var(), 1e-12) / n)
        follows = excess > max(3, np.quantile(excess, 0.6))
        if not (follows & (counted > 0)).any():
            break
        counted[follows] = 0
    ranks = np.empty(n, np.int64)
    # Ties go by a scrambled position: rows are often sorted by type.
    ranks[np.lexsort((np.arange(n) * 0.6180339887 % 1, detected @ counted))] = np.arange(n)
    return ranks * max(1, min(n // 10, max(5, n // 50), 100)) // n
