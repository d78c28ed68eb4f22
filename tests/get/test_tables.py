import inspect
import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import samples
import scanpy as sc

import isa_plugins as isa


def test_genes_are_ranked_by_score(analysed):
    table = isa.get.genes(analysed)
    assert list(table) == ["module", "gene", "score", "rank", "confidence"]
    for position, (name, rows) in enumerate(table.groupby("module", observed=True)):
        column = pd.Series(analysed.varm["isa"][:, position], analysed.var_names)
        assert rows["gene"].tolist() == column[column != 0].abs().sort_values(ascending=False).index.tolist()
        assert rows["score"].tolist() == column[rows["gene"]].tolist()
        assert rows["rank"].tolist() == list(range(1, len(rows) + 1))
        for module in (name, position):
            assert isa.get.genes(analysed, module)["gene"].tolist() == rows["gene"].tolist()


def test_modules_shows_symbols_and_is_a_copy(analysed):
    table = isa.get.modules(analysed, gene_symbols="symbol", n_top=2)
    assert table["top_genes"].iloc[1] == ", ".join(isa.get.genes(analysed, 1)["gene"][:2]).replace("gene", "SYM")
    table["n_vars"] = 0
    assert analysed.uns["isa"]["modules"]["n_vars"].all()


def test_after_reordering_subsetting_and_concatenating(analysed):
    expected = isa.get.genes(analysed)
    pd.testing.assert_frame_equal(isa.get.genes(analysed[::-2, ::-1]), expected)
    with pytest.warns(isa.IsaWarning, match="M0 lacks 1"):
        rest = isa.get.genes(analysed[:, analysed.var_names != expected["gene"][0]], 0)
    assert rest["gene"][0] == expected["gene"][1]
    with pytest.raises(KeyError, match="concatenation"):
        isa.get.modules(ad.concat([analysed[:9], analysed[9:]]))
    with pytest.raises(KeyError, match="varm"):
        isa.get.genes(ad.concat([analysed[:9], analysed[9:]], uns_merge="first"))


def test_what_is_missing_is_named(analysed):
    with pytest.raises(KeyError, match="Results exist under: isa"):
        isa.get.modules(analysed, key="other")
    with pytest.raises(KeyError, match="M0, M1, M2"):
        isa.get.genes(analysed, 3)
    with pytest.raises(KeyError, match="symbol"):
        isa.get.genes(analysed, gene_symbols="nope")
    analysed.varm["isa"] = np.zeros((analysed.n_vars, 1))
    with pytest.raises(ValueError, match="does not match"):
        isa.get.genes(analysed)


def test_obs_activity_overlap_and_network(analysed, reloaded):
    adata = reloaded(analysed)
    members, activity = adata.obsm["isa"][:, 1], isa.get.activity(adata)
    table = isa.get.obs(adata, "M1")
    assert table["obs"].tolist() == list(adata.obs_names[np.argsort(-members, kind="stable")[: (members != 0).sum()]])
    assert activity["M1"].idxmax() == table["obs"][0]
    other = adata.obsm["isa"][:, 0] != 0
    assert (
        isa.get.overlap(adata, axis="obs").loc["M0", "M1"]
        == (other & (members != 0)).sum() / (other | (members != 0)).sum()
    )
    network = isa.get.network(adata, gene_symbols="symbol")
    assert list(network) == ["source", "target", "weight"]
    assert network["target"].str.startswith("SYM").sum() == np.count_nonzero(adata.varm["isa"])


def test_scanpy_plots_the_activities(analysed):
    modules = isa.get.activity_adata(analysed)
    np.testing.assert_array_equal(modules.X, analysed.obsm["isa_activity"])
    assert len(sc.pl.umap(modules, color=["M0", "state"], show=False)) == 2
    assert sc.pl.matrixplot(modules, list(modules.var_names), "state", return_fig=True).values_df.shape == (2, 3)


@pytest.fixture(params=["cells", "co-modules", "hierarchy", "batches", "scored"])
def stored(request):
    """An object, and the key of a result with columns of its own."""
    if request.param == "co-modules":
        return request.getfixturevalue("comodules"), "comodules"
    if request.param == "hierarchy":
        return isa.tl.hierarchy(samples.bulk(), var_threshold=[1.5, 2], n_seeds=50, copy=True), "isa_hierarchy"
    if request.param == "batches":
        adata = samples.bulk()
        adata.obs["run"] = np.resize(["a", "b"], adata.n_obs)
        return isa.tl.isa(adata, batch_key="run", copy=True), "isa"
    analysed = request.getfixturevalue("analysed")
    if request.param == "scored":
        return isa.tl.score(samples.cells(), analysed, copy=True), "isa"
    return analysed, "isa"


def test_the_columns_are_all_there_in_the_documented_order(stored):
    adata, key = stored
    before = list(adata.uns[key]["modules"])
    table = isa.get.modules(adata, key=key)
    assert sorted(table) == sorted([*before, "top_genes"])
    assert list(adata.uns[key]["modules"]) == before
    assert list(table)[:6] == list(isa.get.modules(adata, key=key, brief=True))
    terms = re.findall(r"^(``.*``)\n    \S", inspect.getdoc(isa.get.modules), re.M)
    documented = re.findall(r"``(.*?)``", " ".join(terms))
    columns = list(dict.fromkeys(re.sub(r"n_vars_.*", "n_vars_<mod>", name) for name in table))
    assert [name for name in documented if name in columns] == columns


def test_a_column_that_the_user_added_comes_last(analysed):
    analysed.uns["isa"]["modules"].insert(0, "note", "mine")
    assert list(isa.get.modules(analysed))[-1] == "note"
