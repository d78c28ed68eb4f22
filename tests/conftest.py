import matplotlib
import pytest
import samples

import isa_plugins as isa

matplotlib.use("agg")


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
    isa.tl.isa(adata)
    return adata


@pytest.fixture
def analysed(_analysed):
    """Simulated cells with their three modules found."""
    return _analysed.copy()
