"""Results of every released format version open whole."""

from pathlib import Path

import anndata as ad
import numpy as np
import pytest
import samples

import isa_plugins as isa
from isa_plugins.results.layout import FORMAT_VERSION


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_results_open(version, tmp_path):
    adata = ad.read_h5ad(Path(__file__).parents[1] / "stored" / f"format_{version}.h5ad")
    assert adata.uns["isa"]["format_version"] == version
    found = {frozenset(genes) for _, genes in isa.get.genes(adata).groupby("module", observed=True)["gene"]}
    assert found == set(map(frozenset, samples.gene_sets(adata).values()))
    assert isa.get.enrichment(adata)["term"].nunique() == isa.get.associations(adata)["module"].nunique() == 2
    query = isa.tl.score(ad.AnnData(adata.X, adata.obs, adata.var), adata, copy=True)
    np.testing.assert_allclose(query.obsm["isa_activity"], isa.get.activity(adata), atol=1e-4)
    np.testing.assert_allclose(isa.get.activity(adata, key="scored"), isa.get.activity(adata), atol=1e-4)
    assert samples.scores(isa.tl.isa(adata, **isa.get.params(adata), copy=True)) == (1, 1)
    isa.tl.level(adata, 1.2)
    assert len(isa.get.modules(adata, key="isa_level")) == len(isa.pl.tree(adata, show=False).get_yticks()) == 2
    isa.report(adata, tmp_path / "a.html")


def test_version_1_has_no_loadings_and_repeats_without_a_fit():
    adata = ad.read_h5ad(Path(__file__).parents[1] / "stored" / "format_1.h5ad")
    with pytest.raises(KeyError, match="format version 1"):
        isa.get.genes(adata, loadings=True)
    assert isa.tl.isa(adata, **isa.get.params(adata), copy=True).uns["isa"]["params"]["refinement"] == "none"


def test_version_1_does_not_take_another_entry_for_its_loadings():
    adata = ad.read_h5ad(Path(__file__).parents[1] / "stored" / "format_1.h5ad")
    adata.varm["isa_loadings"] = adata.varm["isa"]
    with pytest.raises(KeyError, match="format version 1"):
        isa.get.genes(adata, loadings=True)
    assert "without_loadings" not in adata.uns["isa"]


def test_version_2_keeps_its_batches():
    adata = ad.read_h5ad(Path(__file__).parents[1] / "stored" / "format_2.h5ad")
    np.testing.assert_allclose(isa.get.batches(adata, key="in_batches")["share"], [0.3, 0.1, 0.2, 0.2])
    assert list(isa.get.batch_effects(adata, key="in_batches").index) == ["a", "b"]
    query = isa.tl.score(samples.bare(adata[:5]), adata, key="in_batches", copy=True)
    np.testing.assert_allclose(query.obsm["in_batches_activity"], adata.obsm["in_batches_activity"][:5], atol=1e-4)


@pytest.mark.parametrize("version", [1, 2])
def test_older_versions_say_that_they_lack_a_confidence(version):
    adata = ad.read_h5ad(Path(__file__).parents[1] / "stored" / f"format_{version}.h5ad")
    adata.varm["isa_confidence"] = adata.varm["isa"]
    assert "confidence" not in isa.get.genes(adata)
    with pytest.raises(KeyError, match="format versions 1 and 2"):
        isa.get.genes(adata, min_confidence=0.9)
    with pytest.warns(isa.IsaWarning, match="no kind, stability"):
        assert list(isa.get.modules(adata, brief=True)) == ["n_vars", "n_obs", "top_genes"]


def test_version_3_keeps_its_edits():
    adata = ad.read_h5ad(Path(__file__).parents[1] / "stored" / "format_3.h5ad")
    assert set(isa.get.priors(adata, key="edited")["module"]) == set(isa.get.contrasts(adata, key="edited")["module"])
    assert list(isa.get.modules(adata, key="edited").index) == ["both"]
    query = isa.tl.score(samples.bare(adata), adata, key="edited", copy=True)
    np.testing.assert_allclose(query.obsm["edited_activity"], adata.obsm["edited_activity"], atol=1e-4)


def test_version_4_keeps_its_lists_trends_and_given_programs():
    adata = ad.read_h5ad(Path(__file__).parents[1] / "stored" / "format_4.h5ad")
    planted = set(adata.var["symbol"][adata.varm["truth"].any(1)])
    for key in ("variable", "by_reference"):
        assert set(isa.get.genes(adata, key=key)["gene"]) == planted
        assert set(isa.get.genes(adata, key=key, max_fdr=0.01)["gene"]) == planted
        assert set(isa.tl.enrich(adata, samples.gene_sets(adata), key=key)["n_background"]) == {80}
    assert len(isa.pl.trend(adata, show=False).get_yticks()) == 2
    query = isa.tl.score(samples.bare(adata[:9]), adata, key="given", copy=True)
    np.testing.assert_allclose(query.obsm["given_activity"], adata.obsm["given_activity"][:9], atol=1e-4)
