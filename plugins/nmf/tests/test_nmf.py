import numpy as np
import pytest
from sklearn.decomposition import NMF

import isa_plugins as isa

N_COMPONENTS = 8


def correlations(first, second):
    return np.corrcoef(first.T, second.T)[: first.shape[1], first.shape[1] :]


@pytest.fixture(scope="module")
def adata():
    adata = isa.datasets.cells(n_obs=480, n_vars=400, n_types=0, programs=(0.3, 0.2, 0.1), module_size=(20, 25))
    isa.tl.isa(adata, refinement={"name": "nmf", "n_components": N_COMPONENTS})
    return adata


def test_contract():
    isa.testing.check_refinement("nmf")


def test_only_the_real_factors_become_modules(adata):
    table = isa.get.modules(adata)
    assert len(table) == 3
    assert (table["p_value"] < 1e-6).all()
    assert isa.datasets.recovery(adata.varm["truth"], adata.varm["isa"]) > 0.8
    assert np.array_equal(adata.varm["isa_confidence"] > 0.5, adata.varm["isa"] != 0)


def test_the_activities_are_the_usages(adata):
    values = adata.X.toarray().astype(float)
    values = values[:, values.std(0) > 0]
    model = NMF(N_COMPONENTS, init="nndsvda", max_iter=1000, random_state=0)
    usages = model.fit_transform(values / values.std(0))
    assert (correlations(adata.obsm["isa_activity"], usages).max(1) > 0.9999).all()


def test_a_reference_scores_other_cells_alike(adata):
    query = adata[::3].copy()
    isa.tl.score(query, isa.get.reference(adata), key_added="scored")
    assert (np.diag(correlations(query.obsm["scored_activity"], query.obsm["isa_activity"])) > 0.99).all()


def test_a_contrast_and_the_report_take_the_factors(adata, tmp_path):
    adata = adata.copy()
    is_on = adata.obsm["truth"][:, 0]
    rng = np.random.default_rng(0)
    treated = rng.random(adata.n_obs) < np.where(is_on, 0.85, 0.35)
    adata.obs["condition"] = np.where(treated, "treated", "control")
    adata.obs["sample"] = adata.obs["condition"] + rng.integers(4, size=adata.n_obs).astype(str)
    table = isa.tl.contrast(adata, "condition", sample="sample")
    raised = isa.get.modules(adata).index[correlations(adata.obsm["isa_activity"], is_on[:, None]).argmax()]
    assert table.loc[table["p_value"].idxmin(), "module"] == raised
    isa.report(adata, tmp_path / "report.html")
    assert "isa-plugins-nmf" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_log_ratios_with_gaps_work_too():
    adata = isa.datasets.many_modules(n_obs=90, n_vars=200, n_modules=4, coverage=0.6, noise=0.6)
    adata.X[::7, ::5] = np.nan
    isa.tl.isa(adata, refinement="nmf")
    assert isa.datasets.recovery(adata.varm["truth"], adata.varm["isa"]) > 0.8
