"""Time, memory and recovery as the data grows. Each case runs in a process of its own."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import anndata as ad
import common
import numpy as np

import isa_plugins as isa


def measure(path, options):
    adata = ad.read_h5ad(path)
    for warm_up in (isa.datasets.many_modules(n_obs=200), isa.datasets.cells(n_obs=900, depth=300)):
        isa.tl.isa(warm_up, sample_size=600)
    took, peak = common.watched(lambda: isa.tl.isa(adata, **options))
    arrays = [adata.X] if isinstance(adata.X, np.ndarray) else [adata.X.data, adata.X.indices, adata.X.indptr]
    outputs = [adata.varm["isa"], adata.obsm["isa"], adata.obsm["isa_activity"]]
    size, written = (sum(array.nbytes for array in group) / 2**30 for group in (arrays, outputs))
    row = {"shape": adata.shape, "seconds": took, "input GiB": size, "peak GiB": peak}
    row |= {"outputs GiB": written, "peak over input": peak / size, "modules": adata.varm["isa"].shape[1]}
    if "truth" in adata.varm:
        truth, found = adata.varm["truth"], adata.varm["isa"]
        row |= {"recovery": isa.datasets.recovery(truth, found), "rarest": isa.datasets.recovery(truth[:, -1:], found)}
    return row


def alone(adata, **options):
    with tempfile.TemporaryDirectory() as folder:
        adata.write_h5ad(Path(folder, "data.h5ad"))
        del adata
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(measure, Path(folder, "data.h5ad"), options).result()


def paper_job(folder):
    adata = isa.datasets.many_modules(n_vars=6200, n_modules=50, coverage=0.7, noise=1.5)
    options = {"var_threshold": np.arange(18, 41) / 10, "obs_threshold": 2, "n_seeds": 20_000, "n_permutations": 0}
    return [alone(adata, **options, direction="up", normalizer="standard", seeding="random", fusion="agglomerative")]


PARTS = {
    "paper": paper_job,
    "all-genes": lambda folder: [alone(common.pbmc3k(folder, n)) for n in (2000, None)],
    "cohort": lambda folder: [alone(isa.datasets.many_modules(n_obs=n, n_vars=2 * n)) for n in (2500, 10_000)],
    "cells": lambda folder: [alone(isa.datasets.cells(n_obs=n)) for n in (10_000, 100_000)],
    "modules": lambda folder: [
        alone(isa.datasets.cells(n_obs=10_000, n_types=n, programs=[0.05] * n)) for n in (5, 25)
    ],
    "rare": lambda folder: [alone(isa.datasets.cells(n_obs=100_000, programs=np.geomspace(0.15, 0.002, 10)))],
    "million": lambda folder: [alone(isa.datasets.cells(n_obs=1_000_000))],
}

if __name__ == "__main__":
    args = common.arguments(__doc__, PARTS)
    for name in args.only:
        common.show(name, PARTS[name](args.data))
