import gc
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import samples

import isa_plugins as isa

plt.switch_backend("agg")
# The cores are taken by pytest's workers. The shared results, and the tests of threads, ask for more.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
else:  # BLAS reads this when it is loaded, so the workers must inherit it
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def bulk():
    return samples.bulk()


@pytest.fixture
def cells():
    return samples.cells()


@pytest.fixture(scope="session")
def _analysed():
    adata = samples.cells()
    adata.var["symbol"] = [f"SYM{j}" for j in range(adata.n_vars)]
    adata.obs["state"] = pd.Categorical(np.where(adata.obsm["truth"][:, 0], "on", "off"))
    adata.obsm["X_umap"] = np.random.default_rng(0).normal(size=(adata.n_obs, 2))
    isa.tl.isa(adata, n_jobs=2)
    return adata


@pytest.fixture
def analysed(_analysed):
    """Simulated cells with their three modules found."""
    return _analysed.copy()


@pytest.fixture(scope="session")
def _analysed_bulk():
    return isa.tl.isa(samples.bulk(), n_jobs=2, copy=True)


@pytest.fixture
def analysed_bulk(_analysed_bulk):
    """Simulated log ratios with their four modules found."""
    return _analysed_bulk.copy()


@pytest.fixture
def pair():
    return samples.paired()


@pytest.fixture(scope="session")
def _comodules():
    pytest.importorskip("mudata", reason="the newest anndata is tested without it")
    return isa.tl.comodules(samples.paired(), n_jobs=2, copy=True)


@pytest.fixture
def comodules(_comodules):
    """Two simulated sides with their three co-modules found."""
    return _comodules.copy()


@pytest.fixture
def reloaded(request, tmp_path):
    """Saves an object and reads it again: as h5ad, and under `samples.in_both_formats` as zarr too, which is slow."""
    suffix = getattr(request, "param", "h5ad")

    def reload(adata):
        path = tmp_path / f"saved.{suffix}"
        getattr(adata, f"write_{suffix}")(path)
        return isa.io.read(path)

    return reload


def pytest_collection_finish():
    # The collector would otherwise walk through all that was imported, again and again.
    gc.freeze()
    gc.set_threshold(50_000)
