"""One list of genes everywhere, the whole list at a stated error, and symbols that are named once."""

import re
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import samples
from scipy import stats

import isa_plugins as isa
from isa_plugins.cli import main
from isa_plugins.core.regression.following import q_values


@pytest.fixture(scope="module")
def prepared():
    """Three programs, with half of their genes outside the variable ones. The genes go by ids."""
    adata = samples.cells(n_obs=600, n_vars=600, module_size=(30, 36), depth=500)
    adata.var["highly_variable"] = np.arange(adata.n_vars) % 2 == 0
    adata.var["symbol"] = [f"SYM{j}" for j in range(adata.n_vars)]
    return adata


@pytest.fixture(scope="module")
def _found(prepared):
    return isa.tl.isa(prepared, gene_symbols="symbol", copy=True)


@pytest.fixture
def found(_found):
    return _found.copy()


def lists(adata, **options):
    return {name: list(own) for name, own in isa.get.genes(adata, **options).groupby("module", observed=False)["gene"]}


def planted(adata):
    return {f"set {k}": list(adata.var["symbol"][genes]) for k, genes in enumerate(adata.varm["truth"].T)}


def test_the_list_has_the_genes_beyond_the_variable_ones(found):
    listed = np.column_stack([found.var["symbol"].isin(genes) for genes in lists(found).values()])
    assert isa.datasets.recovery(found.varm["truth"], listed) > 0.9
    assert isa.datasets.recovery(found.varm["truth"], found.varm["isa"]) < 0.7
    assert isa.get.genes(found)["score"].abs().max() == 1


def test_tables_plots_files_enrichment_and_the_report_agree(found, tmp_path):
    genes = lists(found)
    sizes = [len(own) for own in genes.values()]
    table = isa.get.modules(found, n_top=20)
    assert list(table["n_vars"]) == sizes
    assert list(table["top_genes"]) == [", ".join(own[:20]) for own in genes.values()]
    isa.get.to_gmt(found, tmp_path / "a.gmt")
    assert isa.io.read_gmt(tmp_path / "a.gmt") == genes
    assert list(isa.get.network(found)["target"]) == [gene for own in genes.values() for gene in own]
    for plot in (isa.pl.genes, isa.pl.heatmap):
        shown = [text.get_text() for text in plot(found, 0, n_genes=20, show=False).get_yticklabels()]
        assert shown[:20] == genes["M0"][:20]
    terms = isa.tl.enrich(found, planted(found)).drop_duplicates("module")
    assert list(terms["n_module"]) == sizes
    assert set(terms["n_background"]) == {(found.X.getnnz(0) > 0).sum()}
    isa.report(found, tmp_path / "a.html")
    paragraphs = re.findall(r'<p class="genes">(.*?)</p>', (tmp_path / "a.html").read_text(encoding="utf-8"), re.S)
    assert [re.findall(r">(\w+)</span>", own) for own in paragraphs] == list(genes.values())


def test_a_reference_and_scored_data_list_and_enrich_alike(found, prepared, reloaded):
    reference = reloaded(isa.get.reference(found))
    assert reference.n_vars < found.n_vars
    scored = isa.tl.score(prepared, reference, copy=True)
    for options in ({}, {"max_fdr": 0.05}, {"min_confidence": 0.9}):
        expected = isa.tl.enrich(found, planted(found), **options)
        for other in (reference, scored):
            assert lists(other, **options) == lists(found, **options)
            pd.testing.assert_frame_equal(isa.tl.enrich(other, planted(found), **options), expected)


@pytest.mark.parametrize("mask", ["highly_variable", np.arange(600) % 2 == 0])
def test_a_mask_of_the_users_keeps_genes_out(prepared, mask):
    masked = isa.tl.isa(prepared, mask_var=mask, copy=True)
    allowed = set(prepared.var_names[::2])
    assert set(isa.get.genes(masked)["gene"]) <= set(isa.get.genes(masked, max_fdr=0.05)["gene"]) <= allowed
    for options in ({}, {"max_fdr": 0.05}):
        assert isa.tl.enrich(masked, samples.gene_sets(masked), **options)["n_background"].max() <= 300
    consensus = isa.tl.match({"a": masked, "b": masked})["consensus"]
    assert set(", ".join(consensus).split(", ")) <= allowed


def faint(kind, seed):
    """One program of 10 strong genes and 90 faint ones, beside another that the other genes do not follow either."""
    rng = np.random.default_rng(seed)
    n_obs = 1500 if kind == "cells" else 80
    effects = np.zeros((2, 1500))
    effects[0, :10], effects[0, 10:100], effects[1, 100:130] = 2.5, 0.4, 2
    if kind == "bulk":
        noise = rng.normal(size=(n_obs, 1500)) * rng.lognormal(0, 0.3, 1500)
        return ad.AnnData((8 + rng.normal(size=(n_obs, 2)) @ effects + noise).astype(np.float32))
    on = rng.random((n_obs, 2)) < 0.2
    counts = rng.poisson(np.exp(rng.normal(-0.5, 0.8, 1500) + on @ effects) * rng.lognormal(0, 0.3, (n_obs, 1)))
    return ad.AnnData(np.log1p(counts / counts.sum(1, keepdims=True) * 1e3).astype(np.float32))


@pytest.mark.parametrize(("kind", "least"), [("cells", 25), ("bulk", 35)])
def test_max_fdr_lists_the_faint_genes_at_about_that_error(kind, least):
    n_true = n_false = n_strong = 0
    for seed in range(3):
        adata = isa.tl.isa(faint(kind, seed), copy=True)
        module = int(np.abs(adata.varm["isa"][:10]).sum(0).argmax())
        table = isa.get.genes(adata, module, max_fdr=0.05)
        assert table["fdr"].max() <= 0.05
        positions = table["gene"].astype(int)
        n_true += (positions < 100).sum()
        n_false += (positions >= 100).sum()
        n_strong += len(isa.get.genes(adata, module))
    assert n_true > max(3 * least, 1.5 * n_strong)
    assert n_false <= 0.1 * (n_true + n_false)


def test_q_values_are_benjamini_and_hochbergs():
    z = np.random.default_rng(0).normal(1, 2, (50, 2))
    is_tested = np.arange(50) > 4
    q = q_values(np.abs(z), np.array([False, True]), is_tested)
    expected = stats.false_discovery_control(stats.norm.sf(np.abs(z[5:])) * [1, 2], axis=0)
    np.testing.assert_allclose(q[5:], expected, rtol=1e-5)
    assert (q[:5] == 1).all()


def test_max_fdr_works_wherever_min_confidence_does(found, comodules, tmp_path):
    genes = lists(found, max_fdr=0.01)
    assert f"({len(genes['M0'])} genes)" in isa.pl.genes(found, 0, max_fdr=0.01, show=False).get_title()
    isa.get.to_gmt(found, tmp_path / "a.gmt", max_fdr=0.01)
    assert isa.io.read_gmt(tmp_path / "a.gmt") == genes
    assert set(isa.get.genes(comodules, max_fdr=0.01)["mod"]) == {"rna", "other"}
    isa.tl.edit(found, merge={"both": ["M0", "M1"]})
    assert lists(found, max_fdr=0.01)["M2"] == genes["M2"]
    assert set(lists(found, max_fdr=0.02)["both"]) == {*genes["M0"], *genes["M1"]}
    with pytest.raises(ValueError, match="max_fdr must be above 0"):
        isa.get.genes(found, max_fdr=5)


def test_an_older_result_does_not_take_the_users_matrix_for_its_test():
    adata = ad.read_h5ad(Path(__file__).parents[1] / "stored" / "format_3.h5ad")
    adata.varm["isa_qvalues"] = adata.varm["isa"]
    with pytest.raises(KeyError, match="versions 1 to 3"):
        isa.get.genes(adata, max_fdr=0.05)


def test_symbols_are_named_once(found, prepared, tmp_path):
    assert isa.get.genes(found)["gene"].str.startswith("SYM").all()
    assert isa.get.loadings(found).index.str.startswith("SYM").all()
    assert isa.get.genes(found, gene_symbols="")["gene"].str.startswith("gene").all()
    by_ids = isa.tl.enrich(found, samples.gene_sets(found))
    assert list(by_ids["p_value"]) == list(isa.tl.enrich(found, planted(found))["p_value"])
    assert isa.tl.match({"a": found, "b": found})["consensus"].str.startswith("SYM").all()

    by_symbols = ad.AnnData(prepared.X, var=pd.DataFrame(index=prepared.var["symbol"].to_numpy()))
    with_ids_only = ad.AnnData(prepared.X, var=prepared.var[[]])
    for query in (by_symbols, with_ids_only):
        isa.tl.score(query, found)
        np.testing.assert_allclose(query.obsm["isa_activity"], found.obsm["isa_activity"], atol=1e-3)
        assert set(isa.tl.match({"a": found, "b": query})["n_sources"]) == {2}


def test_symbols_can_be_named_later_and_must_exist(analysed, cells):
    isa.tl.edit(analysed, gene_symbols="symbol")
    assert isa.get.modules(analysed)["top_genes"].str.startswith("SYM").all()
    for call in (lambda: isa.tl.edit(analysed, gene_symbols="name"), lambda: isa.tl.isa(cells, gene_symbols="name")):
        with pytest.raises(KeyError, match="no column 'name'"):
            call()


def test_the_command_lists_beyond_its_own_variable_genes_and_remembers_the_symbols(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = samples.cells(log_normalize=False)
    adata.var["symbol"] = [f"SYM{j}" for j in range(adata.n_vars)]
    adata.write_h5ad("in.h5ad")
    line = "run in.h5ad -o out.h5ad --preprocess --n-top-genes 300 --gene-symbols symbol --gmt a.gmt --max-fdr 0.01"
    assert main(line.split()) == 0
    result = isa.io.read("out.h5ad")
    assert isa.io.read_gmt("a.gmt") == lists(result, max_fdr=0.01)
    assert not result.var.set_index("symbol")["isa_variable"][isa.get.genes(result)["gene"]].all()
