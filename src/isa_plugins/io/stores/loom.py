"""Reads loom: HDF5 with a matrix of genes by cells, and attributes of its rows and columns."""

import html
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from ...core.blocks.rows import BLOCK_ENTRIES
from ...core.compute.parallel import spans
from ...results.layout import text_index
from ..tables.table import unique

#: The attributes that hold names, as loompy, anndata and Seurat write them.
_NAMES = ("CellID", "obs_names", "cell_names", "Cell", "Barcode"), ("Gene", "var_names", "gene_names", "Accession")


def read_loom(file: Any) -> AnnData:
    """The matrix and its layers, sparse, with all attributes. Graphs are left out."""
    n_vars, n_obs = file["matrix"].shape
    obs, obsm = _attributes(file["col_attrs"], _NAMES[0], n_obs)
    var, varm = _attributes(file["row_attrs"], _NAMES[1], n_vars)
    layers = {name: _by_cell(layer) for name, layer in file.get("layers", {}).items()}
    return AnnData(
        _by_cell(file["matrix"]), unique(obs, "observation"), unique(var, "gene"), obsm=obsm, varm=varm, layers=layers
    )


def _by_cell(matrix: Any) -> sp.csr_matrix:
    blocks = spans(matrix.shape[1], BLOCK_ENTRIES // max(matrix.shape[0], 1))
    return sp.vstack([sp.csr_matrix(matrix[:, cells].T.astype(np.float32)) for cells in blocks], format="csr")


def _attributes(group: Any, names: tuple[str, ...], length: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    arrays = {name: _decoded(dataset[()]) for name, dataset in group.items()}
    index = next((arrays.pop(name) for name in names if name in arrays), np.arange(length))
    table = pd.DataFrame({name: x for name, x in arrays.items() if x.ndim == 1}, text_index(list(map(str, index))))
    return table, {name: x for name, x in arrays.items() if x.ndim > 1}


def _decoded(array: Any) -> Any:
    """Before version 3, text is ASCII with XML's escapes."""
    if array.dtype.kind not in "SO":
        return array
    return np.vectorize(lambda text: html.unescape(text.decode() if isinstance(text, bytes) else text), [object])(array)
