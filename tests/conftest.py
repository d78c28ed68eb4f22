import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import samples

import isa_plugins as isa

plt.switch_backend("agg")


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
    isa.tl.isa(adata)
    return adata


@pytest.fixture
def analysed(_analysed):
    """Simulated cells with their three modules found."""
    return _analysed.copy()


@pytest.fixture
def pair():
    return samples.paired()


@pytest.fixture(scope="session")
def _comodules():
    return isa.tl.comodules(samples.paired(), copy=True)


@pytest.fixture
def comodules(_comodules):
    """Two simulated sides with their three co-modules found."""
    return _comodules.copy()


@pytest.fixture(params=["h5ad", "zarr"])
def reloaded(request, tmp_path):
    """Saves an object and reads it again."""

    def reload(adata):
        path = tmp_path / f"saved.{request.param}"
        getattr(adata, f"write_{request.param}")(path)
        return isa.io.read(path)

    return reload
