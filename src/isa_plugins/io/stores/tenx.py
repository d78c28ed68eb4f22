"""Reads 10x's matrices: as Cell Ranger writes them, and as GEO and R leave them."""

import csv
import re
import warnings
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import scanpy as sc
import scipy.io
import scipy.sparse as sp

from ...host.names import listed
from ...results.layout import text_index
from ..tables.text import read_text

#: Newer versions of scanpy have their readers in a module of their own.
_SCANPY = getattr(sc, "io", sc)


def is_matrix(path: Path) -> bool:
    """Whether it is named like a 10x matrix."""
    return path.is_file() and bool(re.search(r"matrix.*\.mtx(\.gz)?$", path.name))


def read_h5(path: Path) -> ad.AnnData:
    """With all kinds of features, and all genomes of a mixture."""
    with h5py.File(path) as file:
        genomes = [None] if "matrix" in file or len(file) < 2 else list(file)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        parts = [_SCANPY.read_10x_h5(path, genome=genome, gex_only=False) for genome in genomes]
        if len(parts) > 1:
            parts = [ad.concat(parts, axis=1, join="outer", label="genome", keys=genomes, fill_value=0)]
        return _named(parts[0])


def read_folder(path: Path) -> ad.AnnData:
    """The only matrix in it."""
    matrices = sorted(filter(is_matrix, path.iterdir()))
    if len({matrix.name.removesuffix(".gz") for matrix in matrices}) > 1:
        raise ValueError(f"it holds several 10x matrices, so name one of them: {listed(m.name for m in matrices)}")
    if not matrices:
        raise ValueError("the folder is neither a zarr store nor a 10x folder, which would hold a matrix.mtx")
    return read_matrix(matrices[0])


def read_matrix(path: Path) -> ad.AnnData:
    """A matrix with the two tables that are named like it."""
    before, _, after = path.name.rpartition(".mtx")[0].rpartition("matrix")

    def beside(*names: str) -> list[list[str]]:
        ends = [f"{after}.{kind}{packed}" for kind in ("tsv", "txt", "csv") for packed in (".gz", "")]
        for own in (path.with_name(before + name + end) for name in names for end in ends):
            if own.exists():
                lines = filter(str.strip, read_text(own).split("\n"))
                return list(csv.reader(lines, delimiter="," if ".csv" in own.suffixes else "\t"))
        raise ValueError(f"the 10x folder lacks {before}{names[-1]}{after}.tsv")

    genes, barcodes = beside("genes", "features"), beside("barcodes")
    X = sp.coo_matrix(scipy.io.mmread(path, spmatrix=False))
    for matrix in (X.T, X):  # some tools write the cells in rows
        if {len(barcodes) - matrix.shape[0], len(genes) - matrix.shape[1]} <= {0, 1}:
            obs, var = _rows(barcodes, matrix.shape[0], "barcodes"), _rows(genes, matrix.shape[1], "features")
            names = text_index(var[min(1, var.shape[1] - 1)])
            var = var.iloc[:, [0, 2][: 1 + (var.shape[1] > 2)]].rename(columns={0: "gene_ids", 2: "feature_types"})
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Variable names are not unique")
                values = sp.csr_matrix(matrix, dtype=np.float32)
                return _named(ad.AnnData(values, pd.DataFrame(index=text_index(obs[0])), var.set_axis(names)))
    raise ValueError(
        f"the matrix is {X.shape[0]} by {X.shape[1]}, beside lists of {len(genes)} features and "
        f"{len(barcodes)} barcodes, so the three files do not match"
    )


def _rows(lines: list[list[str]], count: int, what: str) -> pd.DataFrame:
    """Without a header, and without R's row numbers."""
    if len(lines) > count and not re.fullmatch(
        r"|x|V\d|\d|(?!ENS)\D*(?:gene|feature|barcode|cell|id|name)\D*", lines[0][0], re.I
    ):
        raise ValueError(
            f"{len(lines)} {what} are listed, but the matrix has {count}, and the extra line does not look like a "
            "header"
        )
    table = pd.DataFrame(lines[len(lines) - count :], dtype=object).fillna("")
    if table.shape[1] > 1 and table[0].tolist() in ([str(i + first) for i in range(count)] for first in (0, 1)):
        table = table.iloc[:, 1:].set_axis(range(table.shape[1] - 1), axis=1)
    return table


def _named(adata: ad.AnnData) -> ad.AnnData:
    """A gene without a symbol goes by its id."""
    names = adata.var_names
    if "gene_ids" in adata.var:
        adata.var_names = text_index(np.where(names.isna() | names.isin(["", "NA"]), adata.var["gene_ids"], names))
    adata.var_names_make_unique()
    return adata
