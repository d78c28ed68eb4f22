"""The rank normalizer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

import isa_plugins as isa
from isa_plugins.hookspecs import Matrix


def rank(data: isa.Data) -> tuple[isa.Scaling, isa.Scaling]:
    """Replace the values by their ranks within each observation, which limits the effect of outliers."""
    moments = data.moments(transform=ranks_about_zero)
    genes = isa.Scaling(transform=ranks_about_zero, var_center=moments.mean, var_scale=moments.std * moments.n**0.5)
    return replace(genes, standardize_obs=True), genes


def ranks_about_zero(block: Matrix) -> Matrix:
    """Each row's ranks divided by its number of values, and shifted so that 0 stays 0 and sparse data stays sparse.

    Ties get their mean rank, and NaN stays NaN.
    """
    matrix = sp.csr_array(block, copy=True)
    matrix.eliminate_zeros()
    values, (n, width), stored = matrix.data, matrix.shape, np.diff(matrix.indptr)
    row = np.repeat(np.arange(n), stored)
    negative, missing, zeros = np.bincount(row, values < 0, n), np.bincount(row, np.isnan(values), n), width - stored
    ranks = pd.Series(values).groupby(row).rank().to_numpy() - negative[row] - 0.5 + np.sign(values) * zeros[row] / 2
    matrix.data = (ranks / (width - missing)[row]).astype(np.float32)
    return matrix if sp.issparse(block) else matrix.toarray()
