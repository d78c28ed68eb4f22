"""Counts as people prepare them: no module from depth or from chance, and real ones stay."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import samples
import scanpy as sc
import scipy.sparse as sp

import isa_plugins as isa

pytestmark = pytest.mark.filterwarnings("ignore:No module was found")


def counts(seed, n_types=1, n_obs=700, n_vars=4000):
    """Mostly rare genes, very uneven depths, and no structure but the types."""
    rng = np.random.default_rng(seed)
    rates = np.tile(rng.lognormal(0, 2, n_vars), (n_types, 1))
    for own in rates[1:]:
        own[rng.choice(n_vars, 250, replace=False)] *= 12
    kind = rng.choice(n_types, n_obs, p=np.geomspace(8, 1, n_types) / np.geomspace(8, 1, n_types).sum())
    totals = rng.lognormal(np.log(1200), 0.6, n_obs).astype(int)
    X = rng.multinomial(totals, (rates / rates.sum(1, keepdims=True))[kind])
    adata = ad.AnnData(sp.csr_matrix(X, dtype=np.float32))
    adata.obs["kind"], adata.obs["reads"] = kind, totals
    sc.pp.filter_genes(adata, min_cells=3)
    return adata


def prepared(adata, how="log"):
    rng = np.random.default_rng(0)
    if how == "volume":
        volume = adata.obs["reads"].to_numpy() * rng.lognormal(0, 0.4, adata.n_obs) / 3000
        adata.X = sp.csr_matrix(adata.X.multiply(1 / volume[:, None]), dtype=np.float32)
    else:
        sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=800, subset=how != "masked")
    if how in ("scaled", "regressed", "combat"):
        adata.X = adata.X.toarray()
    if how == "combat":
        adata.obs["batch"] = pd.Categorical(np.arange(adata.n_obs) % 7)
        sc.pp.combat(adata)
    if how == "regressed":
        adata.obs["other"] = rng.gamma(4, size=adata.n_obs)
        sc.pp.regress_out(adata, ["reads", "other"])
    if how in ("scaled", "regressed"):
        sc.pp.scale(adata, max_value=10)
    return adata


@pytest.mark.parametrize("how", ["log", "masked", "scaled", "regressed", "combat", "volume"])
def test_depth_is_read_from_the_values_and_gives_no_module(how):
    adata = prepared(counts(0), how)
    isa.tl.isa(adata)
    assert adata.varm["isa"].shape[1] == 0
    assert adata.uns["isa"]["params"]["count_like"]
    assert adata.uns["isa"]["params"]["depth_from"].startswith("values")


@pytest.mark.parametrize("data_kind", [None, "counts"])
@pytest.mark.parametrize("n_vars", [10, 30])
def test_the_heights_of_a_few_antibodies_are_not_taken_for_depth(n_vars, data_kind):
    rng = np.random.default_rng(0)
    on = rng.random((1000, n_vars)) < 0.06
    logged = np.log1p(rng.poisson(np.where(on, 300 * rng.lognormal(0, 0.6, on.shape), 10)))
    adata = ad.AnnData((logged - logged.mean(1, keepdims=True)).astype(np.float32))
    isa.tl.isa(adata, data_kind=data_kind)
    assert "values" not in adata.uns["isa"]["params"]["depth_from"]


@pytest.mark.parametrize("source", ["total_counts", "nCount_RNA", "all genes"])
def test_depth_comes_from_outside_where_the_genes_tell_little(source):
    adata = counts(0)
    sc.pp.log1p(adata)  # not normalized, so every count has one size
    adata.var["few"] = np.arange(adata.n_vars) < 150
    if source != "all genes":
        adata = adata[:, adata.var["few"]].copy()
        adata.obs[source] = adata.obs["reads"].where(np.arange(adata.n_obs) > 3)
    adata.obs["n_counts"] = adata.obs["reads"].to_numpy()[::-1]  # stale
    isa.tl.isa(adata, mask_var="few")
    sources = adata.uns["isa"]["params"]["depth_from"]
    assert source in sources
    assert "n_counts" not in sources
    assert adata.varm["isa"].shape[1] == 0


@pytest.mark.parametrize("refinement", ["joint", "none"])
def test_types_with_nothing_inside_them_give_a_module_each(refinement):
    adata = prepared(counts(1, n_types=4))
    isa.tl.isa(adata, refinement=refinement)
    assert adata.varm["isa"].shape[1] <= 4
    match = np.corrcoef(pd.get_dummies(adata.obs["kind"]).T, adata.obsm["isa_activity"].T)[:4, 4:]
    assert match[1:].max(1).min() > 0.85


@pytest.mark.parametrize("how", ["regressed", "combat"])
def test_genes_that_copy_a_covariate_are_in_no_module(how):
    adata = counts(2, n_types=3)
    adata.layers["counts"] = adata.X.copy()
    adata = prepared(adata, how)[:120].copy()
    del adata.obs["reads"]
    silent = adata.layers["counts"].getnnz(0) == 0
    isa.tl.isa(adata)
    assert silent.sum() > 30
    assert adata.varm["isa"].shape[1]
    assert not adata.varm["isa"][silent].any()
    analysed = adata.var_names.isin(adata.uns["isa"]["model"]["var_names"])
    # A gene with very few counts can be the exact sum of genes with one each.
    assert analysed[adata.layers["counts"].getnnz(0) > 5].all()


def test_duplicated_genes_and_simulations_without_noise_are_no_copies(cells):
    cells.X = sc.pp.scale(cells.X.toarray())
    cells.X[:, 0] = cells.X[:, np.flatnonzero(cells.varm["truth"][:, 0])[-1]]
    blocks = samples.bulk(noise=0)
    blocks.X -= 0.5
    assert isa.tl.isa(cells, copy=True).varm["isa"][0].any()
    assert samples.scores(isa.tl.isa(blocks, **samples.PLAIN, copy=True))[0] > 0.7


def test_replication_tells_modules_from_chance_groups(analysed, tmp_path):
    assert analysed.uns["isa"]["modules"]["replication"].min() > 0.6
    isa.report(analysed, tmp_path / "a.html")
    assert f">{analysed.uns['isa']['modules']['stability'].iloc[0]:.2f}<" in (tmp_path / "a.html").read_text()
    noise = isa.tl.isa(prepared(counts(3)), fusion="correlation", n_permutations=0, n_seeds=12, copy=True)
    assert noise.uns["isa"]["modules"]["replication"].median() < 0.2


def test_without_the_test_noise_gives_fixed_points():
    noise = samples.cells(programs=())
    assert isa.tl.isa(noise, n_permutations=0, refinement="none", max_rounds=2, copy=True).varm["isa"].shape[1] > 3


def test_a_null_model_that_keeps_everything_leaves_no_module(cells):
    isa.tl.isa(cells, null_model=lambda data, rng: data.X)
    assert cells.varm["isa"].shape[1] == 0
