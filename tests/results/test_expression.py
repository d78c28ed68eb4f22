"""Each module's own expression is stored beside its activity, and follows whatever is done to the result."""

from pathlib import Path

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import samples
import scipy.sparse as sp

import isa_plugins as isa
from isa_plugins.hookspecs import Scaling


def dense(X):
    return X.toarray() if sp.issparse(X) else np.array(X)


def assert_weighted_mean(adata, values=None, key="isa"):
    values = dense(adata.X) if values is None else values
    scores = adata.varm[key]
    assert scores.shape[1]
    assert adata.obsm[f"{key}_expression"].dtype == np.float32
    found = isa.get.activity(adata, key=key, measure="expression")
    np.testing.assert_allclose(found, values @ scores / np.abs(scores).sum(0), atol=1e-5)


def stored(version):
    return ad.read_h5ad(Path(__file__).parents[1] / "stored" / f"format_{version}.h5ad")


def test_it_is_the_weighted_mean_of_the_modules_genes(analysed, analysed_bulk, reloaded):
    assert_weighted_mean(reloaded(analysed))
    assert_weighted_mean(analysed_bulk)
    assert list(isa.get.activity(analysed, ["M2", 0], measure="expression")) == ["M2", "M0"]
    with pytest.raises(ValueError, match="'zscore', 'expression' or 'share'"):
        isa.get.activity(analysed, measure="mean")


def test_falling_genes_count_negatively(bulk):
    bulk.X[:, ::2] *= -1
    isa.tl.isa(bulk, direction="both")
    assert (bulk.varm["isa"] < 0).any()
    assert_weighted_mean(bulk)


@pytest.mark.parametrize("refinement", ["joint", "none"])
def test_it_has_the_normalizers_units_in_lazy_data_beyond_the_sample(cells, refinement):
    def logged(data):
        moments = data.moments(transform=np.log1p)
        genes = Scaling(transform=np.log1p, var_center=moments.mean, var_scale=moments.std * np.sqrt(moments.n))
        return Scaling(transform=np.log1p, standardize_obs=True), genes

    class Plugin:
        @isa.hookimpl
        def isa_normalizers(self):
            return {"logged": logged}

    values = dense(cells.X)
    cells.X = da.from_array(np.sqrt(values), chunks=(150, -1))
    with isa.register(Plugin()):
        isa.tl.isa(cells, normalizer="logged", refinement=refinement, sample_size=300)
        isa.tl.score(cells, cells, key_added="scored")
    for key in ("isa", "scored"):
        assert_weighted_mean(cells, np.log1p(np.sqrt(values)), key)


@pytest.mark.parametrize("form", [np.array, sp.csr_matrix])
def test_a_missing_value_counts_as_the_genes_mean(bulk, form):
    values = bulk.X + 8
    values[np.random.default_rng(0).random(values.shape) < 0.05] = np.nan
    bulk.X = form(values)
    isa.tl.isa(bulk, normalizer="genes_first")
    imputed = np.where(np.isnan(values), np.nanmean(values, 0, dtype=float), values)
    assert_weighted_mean(bulk, imputed)
    assert_weighted_mean(isa.tl.score(samples.bare(bulk[:2]), isa.get.reference(bulk), copy=True), imputed[:2])


def test_batches_keep_their_offsets_and_their_gaps_are_missing():
    adata = samples.study()
    values = dense(adata.X)
    is_gap = np.outer(adata.obs["batch"] == "b1", np.arange(adata.n_vars) % 3 == 0)
    adata.X = sp.csr_matrix(values * ~is_gap)
    isa.tl.isa(adata, batch_key="batch")
    assert adata.varm["isa"][::3].any()
    imputed = np.where(is_gap, np.mean(values, 0, dtype=float, where=~is_gap), values)
    assert_weighted_mean(adata, imputed)
    assert_weighted_mean(isa.tl.score(samples.bare(adata), adata, copy=True), imputed)


def test_a_rerun_replaces_it_and_observations_left_out_have_zero(analysed):
    keep = np.arange(analysed.n_obs) >= 20
    isa.tl.isa(analysed, mask_obs=keep)
    assert_weighted_mean(analysed, dense(analysed.X) * keep[:, None])


def test_a_query_has_that_of_its_own_genes(analysed):
    keep = np.arange(analysed.n_vars) % 20 > 0
    query = isa.tl.score(samples.bare(analysed[::-1, keep]), analysed, ["M2", "M0"], copy=True)
    assert analysed.uns["isa"]["modules"]["n_vars"].iloc[[2, 0]].sum() > query.uns["isa"]["modules"]["n_vars"].sum()
    assert_weighted_mean(query)
    assert_weighted_mean(isa.tl.edit(query, merge={"both": [0, 1]}, copy=True))
    analysed.X = analysed.X * 1.1
    assert_weighted_mean(isa.tl.score(analysed, analysed, copy=True))


def test_it_follows_edits(analysed):
    for edits in ({"drop": "M0"}, {"rename": {"M1": "T"}}, {"merge": {"both": [0, 2]}}):
        assert_weighted_mean(isa.tl.edit(analysed, **edits, copy=True))


def test_modules_that_share_genes_are_merged_exactly():
    adata = samples.bulk()
    adata.X[:15, :30] += 3
    adata.X[15:30, 15:45] += 3
    isa.tl.isa(adata)
    assert (np.count_nonzero(adata.varm["isa"], axis=1) > 1).any()
    isa.tl.edit(adata, merge={"all": list(isa.get.modules(adata).index)})
    assert_weighted_mean(adata)
    assert_weighted_mean(isa.tl.score(samples.bare(adata), adata, copy=True))


def test_a_hierarchy_and_its_levels_have_it(bulk):
    isa.tl.hierarchy(bulk, var_threshold=[1.2, 1.5])
    isa.tl.level(bulk, 1.2)
    assert_weighted_mean(bulk, key="isa_hierarchy")
    assert_weighted_mean(bulk, key="isa_level")


def test_each_side_of_comodules_has_its_own(comodules, tmp_path):
    isa.tl.edit(comodules, merge={"rest": [1, 2]})
    for side in comodules.mod.values():
        assert_weighted_mean(side, key="comodules")
    with pytest.raises(KeyError, match="Pass one modality"):
        isa.get.activity(comodules, measure="expression")
    isa.get.to_csv(comodules, tmp_path)
    table = pd.read_csv(tmp_path / "expression.csv").query("mod == 'other'")
    np.testing.assert_allclose(table[["M0", "rest"]], comodules["other"].obsm["comodules_expression"], rtol=1e-6)


def test_keys_are_refused_only_if_they_collide(analysed):
    with pytest.raises(ValueError, match=r"share a place in \.obsm"):
        isa.tl.score(analysed, analysed, key_added="isa_expression")
    isa.tl.score(analysed, analysed, key_added="gene_expression")
    with pytest.raises(ValueError, match=r"share a place in \.obsm"):
        isa.tl.isa(analysed, key_added="gene")

    old = stored(3)
    isa.tl.score(old, old, key_added="isa_expression")
    before = old.obsm["isa_expression"].copy()
    isa.tl.score(old, old)
    isa.tl.edit(old, drop=0)
    isa.tl.edit(old, rename={0: "first"}, key="isa_expression")
    np.testing.assert_array_equal(old.obsm["isa_expression"], before)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_older_versions_have_none_and_leave_the_users_entry_alone(version, reloaded, tmp_path):
    adata = stored(version)
    own = np.ones((adata.n_obs, 2))
    adata.obsm["isa_expression"] = own.copy()
    adata.obsm["isa_level_expression"] = own.copy()
    isa.tl.score(adata, adata)
    isa.tl.level(adata, 1.2)
    isa.tl.edit(adata, merge={"both": [0, 1]})
    isa.tl.edit(adata, drop=0, key="isa_level")
    adata = reloaded(adata)
    assert adata.uns["isa"]["format_version"] <= 3
    for key in ("isa", "isa_level"):
        np.testing.assert_array_equal(adata.obsm[f"{key}_expression"], own)
        with pytest.raises(KeyError, match="before format version 4"):
            isa.get.activity(adata, key=key, measure="expression")
    isa.get.to_csv(adata, tmp_path)
    assert not (tmp_path / "expression.csv").exists()

    isa.tl.score(adata, adata, key_added="scored")
    assert_weighted_mean(adata, key="scored")
    with pytest.warns(isa.IsaWarning, match="is replaced by the modules' expression"):
        isa.tl.isa(adata)
    assert_weighted_mean(adata)
