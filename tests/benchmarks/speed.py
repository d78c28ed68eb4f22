"""Speed beside RcppML, isa2 and NumPy, start-up cost, kernel efficiency, and the cost of third-party plugins."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import common
import numpy as np
import peers
from scipy.stats import gmean
from sklearn.decomposition import NMF
from threadpoolctl import threadpool_limits

import isa_plugins as isa
from isa_plugins.core.compute.vectors import Vectors
from isa_plugins.core.operators.dense import DenseProjection
from isa_plugins.core.operators.layouts import SparseProjection

sys.path.insert(0, str(Path(__file__).parents[1]))
import oracle


def cases(folder):
    return {"blocks": isa.datasets.many_modules(), "yeast": common.yeast(folder), "pbmc3k": common.pbmc3k(folder)}


def warm(function, repeats=5):
    function()
    return common.seconds(function, repeats)


def against_isa2(folder):
    for name, adata in cases(folder).items():
        same = partial(isa.tl.isa, adata, **common.SAME_WORK)
        jobs = {"same work": same, "same work, exact": partial(same, tol=0.02, polish=True)}
        times = {job: warm(call) for job, call in jobs.items()} | {"defaults": warm(partial(isa.tl.isa, adata), 3)}
        theirs = peers.isa2(adata)[2] if peers.has_isa2() else np.nan
        yield {"data": name, "isa2 s": theirs} | {job: f"{t:.2f} s, {theirs / t:.0f}x" for job, t in times.items()}


def against_nmf(folder):
    """One fit of 20 components: by RcppML, and by scikit-learn on the faster of the dense and the sparse matrix."""
    real = {name: common.log_normalized(common.counts(folder, name)) for name in ("pbmc3k", "brain", "cortex")}
    model = NMF(20, init="nndsvda", max_iter=300, random_state=0)
    ratios = []
    for name, adata in (real | {"10,000 cells": isa.datasets.cells(n_obs=10_000)}).items():
        ours = warm(partial(isa.tl.isa, adata), 3)
        rcppml = peers.rcppml_seconds(adata) if peers.has_r_package("RcppML") else np.nan
        with warnings.catch_warnings(action="ignore"):
            sklearn = min(common.seconds(partial(model.fit, X)) for X in (adata.X, adata.X.toarray()))
        ratios.append({"over RcppML": ours / rcppml, "over scikit-learn": ours / sklearn})
        yield {"data": name, "ours s": ours, "RcppML s": rcppml, "scikit-learn s": sklearn} | ratios[-1]
    yield {"data": "geometric mean"} | {name: gmean([own[name] for own in ratios]) for name in ratios[0]}


def against_numpy(folder):
    """The same 1,000 seeds to the same tolerance. NumPy runs batched in float64, on all cores."""
    for name, adata in cases(folder).items():
        seeds = 1.0 * (np.random.default_rng(0).random((adata.n_vars, 1000)) < 0.02)
        engine = partial(isa.iterate, adata.X, seeds, var_threshold=2, obs_threshold=2, tol=0.02, max_iter=100)
        plain = partial(oracle.iterate, oracle.normalize(adata.X, "standard"), seeds, 2, 2, tol=0.02, max_iter=100)
        alike = np.mean(((engine().var_scores != 0) == (plain()[0] != 0)).all(0))
        ours, theirs = warm(engine), common.seconds(plain)
        yield {"data": name, "engine s": ours, "NumPy s": theirs, "ratio": theirs / ours, "same gene sets": alike}


def batches(folder):
    """The same 10,000 simulated cells, as one batch and dealt into 200. Memory is the peak that the run allocates."""
    adata, figures = isa.datasets.cells(n_obs=10_000), []
    for count in (1, 200):
        adata.obs["batch"] = np.random.default_rng(0).integers(count, size=adata.n_obs)
        job = partial(isa.tl.isa, adata, batch_key="batch")
        took = warm(job, 1)
        tracemalloc.start()
        job()
        figures.append((took, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    yield dict(zip(("time, 200 batches over one", "memory"), np.divide(*figures[::-1]), strict=True))


def first_call(folder):
    code = (
        "import sys, pathlib, common, isa_plugins as isa; adata = common.pbmc3k(pathlib.Path(sys.argv[1]));"
        "print(*common.watched(lambda: isa.tl.isa(adata)))"
    )
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "filled"):
            options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "cwd": Path(__file__).parent, "text": True}
            took, peak = subprocess.check_output([sys.executable, "-c", code, folder.resolve()], **options).split()
            yield {"compile cache": state, "pbmc3k, defaults, s": float(took), "peak GiB": float(peak)}


def kernels(folder):
    """On one core, beside what BLAS reaches in float32 and what a sum reads from main memory."""
    rng, X = np.random.default_rng(0), common.pbmc3k(folder).X.tocsr()
    square, long = rng.random((2000, 2000), np.float32), np.ones(2**28, np.float32)
    with threadpool_limits(1):
        peak, bandwidth = 2 * 2000**3 / warm(lambda: square @ square), long.nbytes / warm(lambda: long @ long)
    yield {"kernel": "machine", "GFLOP/s": peak / 1e9, "GB/s": bandwidth / 1e9}
    vectors = Vectors.from_columns(rng.random((X.shape[0], 128)) < 0.05)
    no_centre = np.zeros((X.shape[0], 0), np.float32), np.zeros((0, X.shape[1]), np.float32)
    for name, projection, entries, size in (
        ("dense", DenseProjection.of(X.toarray()), len(vectors.indices) * X.shape[1], 4),
        ("sparse", SparseProjection(X, *no_centre), np.diff(X.indptr)[vectors.indices].sum(), 6),
    ):
        rate = entries / warm(partial(projection.of_sparse, vectors), 51)
        row = {"kernel": name, "GFLOP/s": 2 * rate / 1e9, "GB/s": size * rate / 1e9}
        yield row | {"share of peak": 2 * rate / peak, "share of bandwidth": size * rate / bandwidth}


def numpy_weight(scores):
    return np.sign(scores) * np.abs(scores)


def numpy_threshold(scores, t, direction):
    return scores - scores.mean(1, keepdims=True) > t * scores.std(1, keepdims=True)


def plugins(folder):
    """Time relative to the built-in ones. The first two compute the same as they do, and so take the same steps."""
    choices = {"NumPy weight": {"weight": numpy_weight}, "NumPy threshold": {"threshold": numpy_threshold}}
    if "robust" in set(isa.get.plugins()["provider"]):
        choices |= {"soft": {"weight": "soft"}, "mad": {"threshold": "mad"}}
    for name, adata in cases(folder).items():
        job = partial(isa.tl.isa, adata, **common.SAME_WORK)
        base = warm(job)
        yield {"data": name} | {label: warm(partial(job, **choice)) / base for label, choice in choices.items()}


PARTS = {
    "batches": batches,
    "nmf": against_nmf,
    "isa2": against_isa2,
    "numpy": against_numpy,
    "first": first_call,
    "kernels": kernels,
    "plugins": plugins,
}

if __name__ == "__main__":
    args = common.arguments(__doc__, PARTS)
    for name in args.only:
        common.show(name, list(PARTS[name](args.data)))
