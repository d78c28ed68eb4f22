"""Other methods. Each returns gene membership, genes by modules, and activities, observations by modules."""

import shutil
import subprocess
import tempfile
import warnings
from contextlib import redirect_stdout
from functools import cache
from importlib.util import find_spec
from io import StringIO
from pathlib import Path

import anndata as ad
import numpy as np
from common import dense
from sklearn.decomposition import NMF, FastICA
from sklearn.exceptions import ConvergenceWarning

_R = """
arguments <- commandArgs(TRUE)
setwd(arguments[1])
shape <- as.integer(arguments[2:3])
values <- matrix(readBin("x", "double", prod(shape)), nrow = shape[2])
values[is.nan(values)] <- NA
suppressMessages(library(isa2))
set.seed(0)
took <- system.time(result <- isa(values))[["elapsed"]]
writeBin(as.double(result$rows), "genes")
cat(took)
"""


@cache
def has_isa2():
    check = ["Rscript", "-e", "library(isa2)"]
    return bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True, check=False).returncode


def isa2(adata):
    """R's isa2 at its defaults. A third value is the time that ``isa()`` itself took."""
    X = np.asarray(dense(adata.X), float)
    with tempfile.TemporaryDirectory() as folder:
        X.tofile(Path(folder, "x"))
        Path(folder, "run.R").write_text(_R)
        command = ["Rscript", Path(folder, "run.R"), folder, *map(str, X.shape)]
        took = float(subprocess.run(command, capture_output=True, check=True, text=True).stdout.split()[-1])
        genes = np.fromfile(Path(folder, "genes")).reshape(-1, X.shape[1]).T
    return genes != 0, _standardized(X, 1) @ genes, took


def ica(adata, k):
    """FastICA with genes as samples, each component cut at 2.5 deviations on its heavier side."""
    X = _standardized(dense(adata.X), 0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        genes = FastICA(k, random_state=0).fit_transform(X.T)
    genes = _standardized(genes, 0) * np.sign((genes**3).sum(0))
    return genes > 2.5, X @ genes


def nmf(adata, k):
    """scikit-learn's NMF on values shifted to be non-negative, with the same cut."""
    X = dense(adata.X)
    X = np.where(np.isnan(X), np.nanmean(X, 0), X) - np.nanmin(X, 0)
    model = NMF(k, init="nndsvda", max_iter=300, random_state=0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        activity = model.fit_transform(X)
    # A gene belongs where it follows the factor, not wherever it is highly expressed.
    return _standardized(_standardized(X, 0).T @ _standardized(activity, 0), 0) > 2.5, activity


def has_cnmf():
    return find_spec("cnmf") is not None


def cnmf(adata, k):
    """cNMF on the counts of the same genes, with 10 restarts and no filter of outliers. It gives usages only."""
    from cnmf import cNMF

    with tempfile.TemporaryDirectory() as folder, redirect_stdout(StringIO()), warnings.catch_warnings(action="ignore"):
        counts = ad.AnnData(adata.layers["counts"], adata.obs[[]], adata.var[[]])
        has_counts = counts.X.getnnz(1) > 0
        counts[has_counts].copy().write_h5ad(Path(folder, "counts.h5ad"))
        Path(folder, "genes.txt").write_text("\n".join(adata.var_names))
        run = cNMF(output_dir=folder, name="run")
        run.prepare(f"{folder}/counts.h5ad", components=[k], n_iter=10, seed=0, genes_file=f"{folder}/genes.txt")
        run.factorize()
        run.combine()
        run.consensus(k, density_threshold=2.0, show_clustering=False, build_ref=False)
        usage = np.zeros((adata.n_obs, k))
        usage[has_counts] = run.load_results(K=k, density_threshold=2.0)[0]
    return None, usage


def _standardized(X, axis):
    spread = np.nanstd(X, axis, keepdims=True)
    return np.nan_to_num((X - np.nanmean(X, axis, keepdims=True)) / np.where(spread > 0, spread, 1))
