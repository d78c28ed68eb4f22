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


_PPA = """
arguments <- commandArgs(TRUE)
setwd(arguments[1])
n <- as.integer(arguments[2:4])
values <- lapply(1:2, function(i) matrix(readBin(paste0("x", i), "double", n[1] * n[i + 1]), nrow = n[i + 1]))
suppressMessages(library(isa2))
set.seed(0)
took <- system.time(result <- ppa(values, direction = "up"))[["elapsed"]]
writeBin(as.double(result$rows1), "genes1")
writeBin(as.double(result$rows2), "genes2")
cat(took)
"""


_RCPPML = """
arguments <- commandArgs(TRUE)
setwd(arguments[1])
n <- as.integer(arguments[2:4])
suppressMessages(library(Matrix))
sparse <- sparseMatrix(
  i = readBin("i", "integer", n[3]), p = readBin("p", "integer", n[1] + 1), x = readBin("x", "double", n[3]),
  dims = n[2:1], index1 = FALSE
)
took <- function(values, seed) system.time(RcppML::nmf(values, 20, seed = seed, verbose = FALSE))[["elapsed"]]
cat(median(sapply(1:3, function(seed) took(sparse, seed))))
"""


def rcppml_seconds(adata):
    """The median time of three fits of 20 components to the sparse matrix, at RcppML's defaults."""
    X = adata.X.tocsr()
    with tempfile.TemporaryDirectory() as folder:
        for name, array in {"i": X.indices.astype("i4"), "p": X.indptr.astype("i4"), "x": X.data.astype("f8")}.items():
            array.tofile(Path(folder, name))
        return _in_r(_RCPPML, folder, (*X.shape, X.nnz))


def has_isa2():
    return has_r_package("isa2")


@cache
def has_r_package(name):
    check = ["Rscript", "-e", f"library({name})"]
    return bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True, check=False).returncode


def isa2(adata):
    """R's isa2 at its defaults. A third value is the time that ``isa()`` itself took."""
    X = np.asarray(dense(adata.X), float)
    with tempfile.TemporaryDirectory() as folder:
        X.tofile(Path(folder, "x"))
        took = _in_r(_R, folder, X.shape)
        genes = np.fromfile(Path(folder, "genes")).reshape(-1, X.shape[1]).T
    return genes != 0, _standardized(X, 1) @ genes, took


def ppa(first, second):
    """isa2's ping-pong at its defaults, upwards. Membership is a pair, and the time comes last."""
    sides = [np.asarray(dense(adata.X), float) for adata in (first, second)]
    with tempfile.TemporaryDirectory() as folder:
        for i, X in enumerate(sides, 1):
            X.tofile(Path(folder, f"x{i}"))
        took = _in_r(_PPA, folder, (first.n_obs, first.n_vars, second.n_vars))
        genes = [np.fromfile(Path(folder, f"genes{i}")).reshape(-1, X.shape[1]).T for i, X in enumerate(sides, 1)]
    activity = sum(_standardized(_standardized(X, 1) @ own, 0) for X, own in zip(sides, genes, strict=True))
    return [own != 0 for own in genes], activity, took


def _in_r(script, folder, sizes):
    Path(folder, "run.R").write_text(script)
    command = ["Rscript", Path(folder, "run.R"), folder, *map(str, sizes)]
    return float(subprocess.run(command, capture_output=True, check=True, text=True).stdout.split()[-1])


def has_mofa():
    return find_spec("mofapy2") is not None


def mofa(first, second, k):
    """mofapy2 with ``k`` factors. Both ends of each are co-modules if they have members on both sides.

    A member's weight lies 2.5 deviations out, or 1.5 in a side of ten features, which cannot reach more.
    """
    from mofapy2.run.entry_point import entry_point

    with redirect_stdout(StringIO()), warnings.catch_warnings(action="ignore"):
        model = entry_point()
        model.set_data_options(scale_views=True)
        model.set_data_matrix([[np.asarray(dense(adata.X), float)] for adata in (first, second)])
        model.set_model_options(factors=k, spikeslab_weights=True, ard_weights=True)
        model.set_train_options(seed=0)
        model.build()
        model.run()
    weights, factors = (model.model.nodes[name].getExpectation() for name in "WZ")
    # A factor is shared if, on each side, it explains a tenth of what the median factor that is active there does.
    shares = np.array([(own**2).sum(0) * factors.var(0) / len(own) for own in weights])
    shared = np.all([own > 0.1 * np.median(own[own > 0.01 * own.max()]) for own in shares], axis=0)
    signs = [_standardized(np.hstack([own, -own]), 0) for own in weights]
    genes = [own > (2.5 if len(own) > 10 else 1.5) for own in signs]
    kept = np.tile(shared, 2) & genes[0].any(0) & genes[1].any(0)
    return [own[:, kept] for own in genes], np.hstack([factors, -factors])[:, kept]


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
