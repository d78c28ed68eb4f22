import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import scipy.sparse as sp

import isa_plugins as isa


@pytest.fixture
def adata():
    adata = isa.datasets.cells(n_obs=500, n_vars=600, n_types=3, programs=(), module_size=(25, 35), depth=600)
    adata.obs["leiden"] = pd.Categorical(adata.obsm["truth"].argmax(1).astype(str))
    adata.obs["batch"] = np.resize(["a", "b", "c"], adata.n_obs)
    return adata


@pytest.fixture
def gmt(adata, tmp_path):
    sets = [adata.var_names[genes][:8] for genes in adata.varm["truth"].T]
    path = tmp_path / "sets.gmt"
    path.write_text("".join(f"set{i}\t\t" + "\t".join([*genes, "absent"]) + "\n" for i, genes in enumerate(sets)))
    return path


def scores(adata, **options):
    isa.tl.isa(adata, **options)
    truth, found = adata.varm["truth"], adata.varm["isa"]
    return isa.datasets.recovery(truth, found), isa.datasets.relevance(truth, found)


def test_contracts(adata, gmt):
    sc.tl.rank_genes_groups(adata, "leiden")
    isa.testing.check_normalizer("batch")
    isa.testing.check_null_model("batch")
    isa.testing.check_fusion("communities")
    isa.testing.check_refinement("activities")
    for seeding in ("clusters", "markers", {"name": "gmt", "path": gmt}):
        isa.testing.check_seeding(seeding, adata)


def test_batch_plugins_beat_the_default_on_a_batch_effect():
    rng = np.random.default_rng(0)
    adata = isa.datasets.cells(n_obs=600, n_vars=1200, n_types=0, programs=(0.2, 0.1, 0.06), module_size=(25, 35))
    adata.obs["batch"] = batch = rng.integers(4, size=adata.n_obs)
    factors = np.exp(rng.normal(0, 0.7, (4, adata.n_vars)))
    adata.X = sp.csr_matrix(np.log1p(np.expm1(adata.X.toarray()) * factors[batch]), dtype=np.float32)
    assert scores(adata)[1] < 0.6
    assert min(scores(adata, normalizer="batch", null_model="batch")) > 0.85
    query = adata[::-7].copy()
    isa.tl.score(query, adata, key_added="again")
    np.testing.assert_allclose(query.obsm["again_activity"], query.obsm["isa_activity"], atol=1e-3)


@pytest.mark.parametrize("name", ["clusters", "markers", "gmt"])
def test_seeds_lead_to_the_cell_types(adata, gmt, name):
    sc.tl.rank_genes_groups(adata, "leiden")
    assert scores(adata, seeding={"name": name, "path": gmt} if name == "gmt" else name)[0] > 0.8
    again = isa.tl.isa(adata, **isa.get.params(adata), copy=True)
    np.testing.assert_array_equal(again.varm["isa"], adata.varm["isa"])


def test_communities_keep_one_module_for_each_type(adata):
    assert scores(adata, fusion="communities")[0] > 0.7
    assert adata.varm["isa"].shape[1] == 3


def test_activities_change_and_genes_stay(adata):
    plain, fitted = (isa.tl.isa(adata, refinement=name, copy=True) for name in ("none", "activities"))
    np.testing.assert_array_equal(fitted.varm["isa"], plain.varm["isa"])
    assert np.abs(fitted.obsm["isa_activity"] - plain.obsm["isa_activity"]).max() > 0.1


def test_the_batch_null_alone_discounts_batch_modules(adata):
    marked = np.random.default_rng(0).permutation(
        np.flatnonzero(~adata.varm["truth"].any(1) & (adata.X.mean(0).A1 > 0.5))
    )[:25]
    X = adata.X.toarray()
    X[np.ix_(adata.obs["batch"] == "a", marked)] *= 2
    adata.X = sp.csr_matrix(X)
    for null_model, expected in (("matched", True), ("batch", False)):
        assert scores(adata, null_model=null_model)[0] > 0.7
        assert ((adata.varm["isa"][marked] != 0).sum(0).max() > 12) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"normalizer": {"name": "batch", "key": "donor"}}, "no column 'donor'.*leiden, batch"),
        ({"seeding": "markers"}, "rank_genes_groups first"),
    ],
)
def test_missing_annotations(adata, options, message):
    with pytest.raises(ValueError, match=message):
        isa.tl.isa(adata, **options)
