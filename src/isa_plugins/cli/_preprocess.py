"""The standard preprocessing of raw counts, beside the data and not in its place."""

from typing import Any

import numpy as np
import scanpy as sc
from anndata import AnnData

from ..core.matrix.data import Data
from ..tl import _input


def preprocess(adata: AnnData, options: dict[str, Any], n_top_genes: int) -> dict[str, Any]:
    """Add a log-normalized layer and a mask of variable genes, and return options that use them."""
    counts, key = _input.matrix(adata, options.get("layer")), options.get("key_added", "isa")
    data = Data(counts)
    if data.survey.var_min.min() < 0 or data.moments().n.min() < adata.n_obs:
        raise ValueError("--preprocess is for raw counts, and the data has negative or missing values. Leave it out.")
    if not data.survey.whole_numbers and data.survey.var_max.max() < 30:
        raise ValueError("--preprocess is for raw counts, and the data looks logged. Leave it out, or set --layer.")
    if n_top_genes < 3:
        raise ValueError(f"--n-top-genes must be at least 3; got {n_top_genes}.")
    # Antibodies and guides in 10x files have scales of their own.
    kinds = adata.var.get("feature_types")
    is_gene = np.ones(adata.n_vars, bool) if kinds is None else (kinds == "Gene Expression").to_numpy(bool)
    is_gene = is_gene if is_gene.any() else ~is_gene
    work = AnnData(counts.astype(np.float32))
    totals = np.ravel(work.X @ is_gene.astype(np.float32))
    work.X = sc.pp.log1p(_scaled(work.X, 1e4 / np.where(totals > 0, totals, 1)))
    adata.layers[f"{key}_log1p"] = work.X
    if "mask_var" not in options:
        cells = _input.mask("mask_obs", options.get("mask_obs"), adata.obs)
        variable = is_gene & (np.ravel((work.X[cells] > 0).sum(0)) >= 3)
        if variable.sum() > n_top_genes:
            table = sc.pp.highly_variable_genes(work[cells, variable].copy(), n_top_genes=n_top_genes, inplace=False)
            variable[variable] = table["highly_variable"].to_numpy()
        adata.var[f"{key}_variable"] = variable
    return {"mask_var": f"{key}_variable", **options, "layer": f"{key}_log1p"}


def _scaled(X: Any, factors: np.ndarray) -> Any:
    column = factors.astype(np.float32)[:, None]
    return X * column if isinstance(X, np.ndarray) else X.multiply(column).tocsr()
