"""The standard preprocessing of raw counts, beside the data and not in its place."""

import operator
from functools import partial
from typing import Any

import numpy as np
import scanpy as sc
from anndata import AnnData

from ..core.blocks.rows import is_dask, warn_if_by_columns
from ..core.matrix.data import Data
from ..tl.inputs.options import Default, Options, mask, plain
from ..tl.pipeline.input import matrix

_CHOICES = ("layer", "use", "mask", "mask_var", "mask_obs")


def preprocess(adata: AnnData, options: dict[str, Any], n_top_genes: int) -> dict[str, Any]:
    """Add a log-normalized layer and a mask of variable genes, and return options that use them."""
    given = plain(adata, Options(**{name: options[name] for name in _CHOICES if name in options}))
    options = {name: value for name, value in options.items() if name not in _CHOICES}
    options |= {"layer": given.layer, "mask_obs": given.mask_obs}
    if not isinstance(given.mask_var, Default):
        options["mask_var"] = given.mask_var
    counts, key = matrix(adata, options.get("layer")), options.get("key_added", "isa")
    warn_if_by_columns(counts, options.get("sample_size", Options.sample_size))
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
    if is_dask(counts):
        meta = _log_normalized(is_gene[:0], counts._meta)
        values = counts.rechunk({1: -1}).map_blocks(partial(_log_normalized, is_gene), dtype=np.float32, meta=meta)
    else:
        values = _log_normalized(is_gene, counts)
    adata.layers[f"{key}_log1p"] = values
    if "mask_var" not in options:
        cells = mask("mask_obs", options.get("mask_obs"), adata.obs)
        variable = is_gene & (data.rows.select(cells).reduce(lambda span: _detections, operator.add) >= 3)
        if variable.sum() > n_top_genes:
            table = sc.pp.highly_variable_genes(
                AnnData(values)[cells, variable].copy(), n_top_genes=n_top_genes, inplace=False
            )
            variable[variable] = table["highly_variable"].to_numpy()
        adata.var[f"{key}_variable"] = variable
    return {"mask_var": f"{key}_variable", **options, "layer": f"{key}_log1p"}


def _log_normalized(is_gene: np.ndarray, counts: Any) -> Any:
    X = counts.astype(np.float32)
    totals = np.ravel(X @ is_gene.astype(np.float32))
    column = (1e4 / np.where(totals > 0, totals, 1)).astype(np.float32)[:, None]
    return np.log1p(X * column) if isinstance(X, np.ndarray) else X.multiply(column).tocsr().log1p()


def _detections(block: Any) -> np.ndarray:
    return np.ravel((block > 0).sum(0))
