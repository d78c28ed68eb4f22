"""Chooses the features among which modules are sought."""

import operator
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
import scipy.sparse as sp
from anndata import AnnData

from ..core.blocks.rows import Rows, open_rows
from ..core.matrix.data import Data
from ..core.types import Array, Matrix
from ._assay import excerpt
from ._recipe import Recipe, features_of

#: A feature must be seen in so many observations.
_FEWEST_OBS = 3
#: In bulk samples, a gene is seen from this count on, as in edgeR's filter. Below it, its logarithm is mostly noise.
_LEAST_BULK_COUNT = 10
#: A protein must have been measured in this share of the samples.
_LEAST_MEASURED = 0.5
#: Pearson residuals are computed in about so many values.
_RESIDUAL_VALUES = 2**28


def chosen_features(
    recipe: Recipe, raw: Any, prepared: Any, var: pd.DataFrame, rows: Array, n_top: int | None
) -> Array:
    """A mask of the features that are seen often enough in these ``rows``, and of those the ``n_top`` most variable."""
    raw_rows = open_rows(raw).select(rows)
    chosen = features_of(recipe.assay, var) & _are_seen(recipe, raw_rows)
    if n_top is None or chosen.sum() <= n_top:
        return chosen
    if recipe.assay == "spots":
        chosen[chosen] = _by_pearson_residuals(raw_rows.select(columns=chosen), n_top)
    elif recipe.assay == "cells":
        candidates = AnnData(prepared)[rows, chosen].copy()
        sc.pp.highly_variable_genes(candidates, n_top_genes=n_top)
        chosen[chosen] = candidates.var["highly_variable"].to_numpy()
    else:
        spread = Data(open_rows(prepared).select(rows, chosen)).moments().std
        chosen[chosen] = spread >= np.sort(spread)[-n_top]
    return chosen


def _are_seen(recipe: Recipe, raw: Rows) -> Array:
    n_obs = raw.shape[0]
    fewest = min(_FEWEST_OBS, max(n_obs // 2, 1))
    if recipe.size == "median":
        fewest = max(fewest, int(np.ceil(_LEAST_MEASURED * n_obs)))
    count = _n_with_bulk_count if recipe.assay == "bulk" else _n_positive
    return raw.reduce(lambda span: count, operator.add) >= fewest


def _n_positive(block: Matrix) -> Array:
    return np.ravel((block > 0).sum(0))


def _n_with_bulk_count(block: Matrix) -> Array:
    return np.ravel((block >= _LEAST_BULK_COUNT).sum(0))


def _by_pearson_residuals(raw: Rows, n_top: int) -> Array:
    """The genes whose counts vary most beyond what depth explains (Lause et al. 2021).

    Spots differ widely in depth, and the dispersion of their logarithms would mostly pick rare genes.
    """
    counts = sp.csr_matrix(excerpt(raw, _RESIDUAL_VALUES).X, dtype=np.float32)
    is_seen = counts.getnnz(0) > 0
    adata = AnnData(counts[counts.getnnz(1) > 0][:, is_seen])
    sc.experimental.pp.highly_variable_genes(adata, n_top_genes=n_top, check_values=False)
    is_seen[is_seen] = adata.var["highly_variable"].to_numpy()
    return is_seen
