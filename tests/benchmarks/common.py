"""Data sets, timing and tables for the benchmarks."""

import argparse
import os
import platform
import threading
import time
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import psutil
import scanpy as sc
import scipy.sparse as sp
from scipy.stats import hypergeom

import isa_plugins as isa

_STEPS = np.arange(1, 3.1, 0.5)
#: isa2's default job. It stops when successive vectors correlate at 0.99, which is this ``tol``.
SAME_WORK = {
    "var_threshold": _STEPS,
    "obs_threshold": _STEPS,
    "direction": "up",
    "normalizer": "standard",
    "weight": "linear",
    "seeding": "random",
    "n_seeds": 100,
    "n_permutations": 1,
    "fusion": "correlation",
    "tol": (0.01 / 1.99) ** 0.5,
    "polish": False,
}


def arguments(description, parts, *, data=True):
    """Parse the command line, which may name some of ``parts``, and describe the machine."""
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("data", type=Path, help="the folder with the data sets that docs/quality.md lists")
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    args = parser.parse_args()
    warnings.simplefilter("ignore", isa.IsaWarning)
    memory = psutil.virtual_memory().total / 2**30
    print(f"{platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB, Python {platform.python_version()}\n")
    return args


def pbmc3k(folder, n_top_genes=2000):
    """The labelled cells, log-normalized, with the most variable genes or all expressed ones."""
    adata = ad.read_h5ad(folder / "pbmc3k.h5ad")
    adata = adata[~adata.obs["cell_type"].isna()].copy()
    sc.pp.filter_genes(adata, min_cells=3 if n_top_genes else 1)
    sc.pp.normalize_total(adata, target_sum=10_000)
    sc.pp.log1p(adata)
    if n_top_genes:
        sc.pp.highly_variable_genes(adata, n_top_genes=n_top_genes, subset=True)
    return adata


def counts(folder, name):
    return ad.read_h5ad(folder / f"{name}.h5ad")


def log_normalized(raw, *, subset=True):
    """As in scanpy's tutorial: log counts per 10,000, of 2,000 variable genes or all. The counts stay as a layer."""
    adata = ad.AnnData(sp.csr_matrix(raw.X, dtype=np.float32), raw.obs.copy(), raw.var[[]].copy(), obsm=dict(raw.obsm))
    sc.pp.filter_genes(adata, min_cells=3)
    adata = adata[adata.X.getnnz(1) > 2].copy()
    adata.layers["counts"] = adata.X.copy()
    adata.obs["total_counts"] = np.ravel(adata.X.sum(1))
    sc.pp.normalize_total(adata, target_sum=10_000)
    sc.pp.log1p(adata)
    if adata.n_vars > 2000:
        sc.pp.highly_variable_genes(adata, n_top_genes=2000, subset=subset)
    return adata


def label_correlation(labels, activity, at_least=10):
    """The mean, over the labels with enough observations, of the best correlation with an activity."""
    known = labels.notna().to_numpy()
    common = labels[known].value_counts().loc[lambda n: n >= at_least].index
    indicators = np.array([labels[known] == label for label in common], float)
    return np.nanmax(np.corrcoef(indicators, activity[known].T)[: len(common), len(common) :], axis=1).mean()


def yeast(folder):
    return ad.read_h5ad(folder / "yeast.h5ad")


def dense(X):
    return X.toarray() if hasattr(X, "toarray") else X


def seconds(function, repeats=1):
    """The median time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def watched(function):
    """The time of a call, and the process's peak resident memory during it in GiB."""
    process, done, peak = psutil.Process(), threading.Event(), [0]

    def watch():
        while not done.wait(0.01):
            peak[0] = max(peak[0], process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    try:
        return seconds(function), peak[0] / 2**30
    finally:
        done.set()


def show(title, rows):
    table = pd.DataFrame(rows).to_string(index=False, float_format=lambda x: f"{x:.3g}", na_rep="")
    print(f"{title}\n{table}\n", flush=True)


#: Model-chosen textbook markers of the paper's five root modules.
_MARKERS = {
    "protein synthesis": ["RPL2A", "RPL3", "RPL5", "RPL8B", "RPL30", "RPS2", "RPS3", "RPS4A", "RPS5", "RPS8A"],
    "stress": ["CTT1", "GPH1", "HSP12", "HSP42", "HSP78", "HSP104", "HXK1", "PGM2", "TPS2", "TSL1"],
    "amino acids": ["ARG1", "ARG3", "ARG4", "ARO3", "CPA2", "HIS4", "HIS5", "HOM3", "LYS1", "TRP2"],
    "G1": ["CDC21", "CDC45", "CLB6", "CLN1", "CLN2", "MCD1", "MSH6", "POL30", "RFA1", "RNR1"],
    "mating": ["AGA1", "AGA2", "FIG1", "FIG2", "FUS1", "FUS2", "KAR4", "KAR5", "PRM1", "SST2"],
}


def yeast_markers(adata, genes):
    """Modules by programs: how many of the ten markers each holds."""
    return pd.DataFrame({name: genes[adata.var["symbol"].isin(names)].sum(0) for name, names in _MARKERS.items()})


def terms_found(adata, genes, sets):
    """The gene sets that some module holds with a p-value below 0.001, after Bonferroni's correction."""
    members = np.array([adata.var_names.isin(names) for names in sets.values()], float)
    p = hypergeom.sf(members @ genes - 1, adata.n_vars, members.sum(1)[:, None], genes.sum(0))
    return int((p.min(1) * p.size < 0.001).sum())
