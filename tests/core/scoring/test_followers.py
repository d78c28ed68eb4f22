"""Genes that are not highly variable add to the activities of cells."""

import dask.array as da
import numpy as np
import pytest
import samples

import isa_plugins as isa


@pytest.fixture(scope="module")
def prepared():
    """Three programs, each with only a few of its genes among the variable ones."""
    adata = samples.cells(n_obs=600, n_vars=600, module_size=(50, 60), depth=500)
    is_left_out = (adata.varm["truth"].cumsum(0) > 12) & adata.varm["truth"]
    adata.var["highly_variable"] = ~is_left_out.any(1)
    adata.obs["batch"] = np.resize(["a", "b"], adata.n_obs)
    return adata


@pytest.fixture(scope="module")
def found(prepared):
    return isa.tl.isa(prepared, copy=True)


def accuracy(adata, key="isa"):
    correlations = np.corrcoef(adata.obsm["truth"].T, adata.obsm[f"{key}_activity"].T)[:3, 3:]
    return correlations.max(1).mean()


def followers(adata):
    model = adata.uns["isa"]["model"]
    return model["var_positions"][model.get("is_follower", [])]


def test_they_sharpen_the_activities_and_are_no_members(prepared, found):
    masked = isa.tl.isa(prepared, mask_var=prepared.var["highly_variable"].to_numpy(), copy=True)
    assert len(followers(masked)) == 0
    assert len(followers(found)) > 50
    assert not found.var["highly_variable"].iloc[followers(found)].any()
    assert np.array_equal(found.varm["isa"], masked.varm["isa"])
    assert accuracy(found) > accuracy(masked) + 0.05


@pytest.mark.parametrize("options", [{}, {"batch_key": "batch"}, {"sample_size": 400}])
def test_a_reference_scores_with_them(prepared, reloaded, options):
    adata = isa.tl.isa(prepared, copy=True, **options)
    assert len(followers(adata)) > 50
    query = isa.tl.score(prepared[:, ::-1], reloaded(isa.get.reference(adata)), copy=True)
    np.testing.assert_allclose(query.obsm["isa_activity"], adata.obsm["isa_activity"], atol=2e-3)
    np.testing.assert_allclose(query.obsm["isa_expression"], adata.obsm["isa_expression"], atol=1e-4)


def test_a_query_without_them_is_scored_on_the_same_scale(prepared, found):
    query = isa.tl.score(prepared[:, prepared.var["highly_variable"]], found, copy=True)
    assert not isa.get.modules(query)["missing_share"].any()
    assert np.abs(query.obsm["isa_activity"].mean(0)).max() < 0.3
    assert accuracy(query) > 0.6


def test_lazy_data_has_the_same(prepared, found):
    lazy = prepared.copy()
    lazy.X = da.from_array(prepared.X, (200, -1))
    isa.tl.isa(lazy)
    np.testing.assert_allclose(lazy.obsm["isa_activity"], found.obsm["isa_activity"], atol=2e-3)


def test_a_gene_with_missing_values_is_none(prepared, found):
    adata = prepared.copy()
    adata.X = adata.X.toarray()
    damaged = followers(found)[:2]
    adata.X[0, damaged] = np.nan, np.inf
    isa.tl.isa(adata)
    assert not np.isin(damaged, followers(adata)).any()
    assert np.isfinite(adata.obsm["isa_activity"]).all()


def test_a_mask_of_the_users_keeps_them_out_even_if_it_is_the_variable_genes(prepared, found):
    masked = isa.tl.isa(prepared, mask_var="highly_variable", copy=True)
    assert not len(followers(masked))
    repeated = isa.tl.isa(prepared, **isa.get.params(found), copy=True)
    np.testing.assert_array_equal(followers(repeated), followers(found))


def test_a_normalizer_that_changes_the_values_has_none(prepared):
    def rooted(data):
        moments = data.moments(None, np.sqrt)
        recipe = {"transform": np.sqrt, "var_center": moments.mean, "var_scale": moments.std}
        return isa.Scaling(**recipe, standardize_obs=True), isa.Scaling(**recipe)

    adata = isa.tl.isa(prepared, normalizer=rooted, copy=True)
    assert adata.varm["isa"].shape[1] > 0
    assert len(followers(adata)) == 0
