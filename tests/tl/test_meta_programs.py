"""The programs that recur in several results."""

import numpy as np
import pandas as pd
import pytest
import samples
import scipy.sparse as sp
from scipy.stats import hypergeom

import isa_plugins as isa
from isa_plugins.cli import main
from isa_plugins.core.statistics import matching


@pytest.fixture(scope="module")
def tumours():
    """Three parts of one simulation, each analysed alone; and a fourth that was not."""
    whole = samples.cells(n_obs=2800)
    results = {f"t{i}": isa.tl.isa(whole[i::4].copy(), copy=True) for i in range(3)}
    return results, whole[3::4].copy()


def test_they_become_a_reference_that_is_scored_enriched_exported_and_reported(tumours, reloaded, tmp_path):
    results, other = tumours
    table = isa.tl.match(results)
    reference = reloaded(isa.get.reference(table))
    assert list(isa.get.modules(reference)["n_sources"]) == [3, 3, 3]
    genes = isa.get.genes(reference)
    consensus = table.query("n_sources > 1").groupby("program")["consensus"].first()
    assert (
        genes.groupby("module", observed=True)["gene"].agg(set).to_dict()
        == consensus.str.split(", ").map(set).to_dict()
    )
    assert genes["score"].nunique() > 20

    terms = isa.tl.enrich(reference, samples.gene_sets(other)).drop_duplicates("module")
    assert terms["term"].is_unique
    assert terms["p_adj"].max() < 1e-15
    assert terms["n_background"].min() > 400
    isa.get.to_gmt(reference, tmp_path / "a.gmt")
    isa.get.to_csv(reference, tmp_path / "tables")
    isa.report(reference, tmp_path / "a.html")
    assert "found in 3 sources" in (tmp_path / "a.html").read_text(encoding="utf-8")

    scored = isa.tl.score(other, reference, copy=True)
    assert np.corrcoef(other.obsm["truth"].T, scored.obsm["isa_activity"].T)[:3, 3:].max(1).min() > 0.7
    assert isa.get.activity(isa.tl.score(other, table, copy=True)).equals(isa.get.activity(scored))
    assert set(isa.tl.match({"all": reference, "one": results["t0"]})["n_sources"]) == {2}


def test_a_saved_table_still_scores_and_says_what_it_cannot(tumours, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results, other = tumours
    for name, adata in results.items():
        adata.copy().write_h5ad(f"{name}.h5ad")
    assert main(["match", "t0.h5ad", "t1.h5ad", "t2.h5ad", "-o", "a.csv", "--reference", "a.h5ad"]) == 0
    by_table, by_reference = (isa.get.activity(isa.tl.score(other, path, copy=True)) for path in ("a.csv", "a.h5ad"))
    pd.testing.assert_frame_equal(by_table, by_reference)
    with pytest.raises(ValueError, match="Score some data with them"):
        isa.tl.enrich(isa.get.reference(pd.read_csv("a.csv")), samples.gene_sets(other))


def test_a_catalogue_only_lends_names(tumours):
    """Two of its sets fit one program, each like another tumour's module."""
    results, other = tumours
    sets = {name: list(isa.get.genes(adata, 0)["gene"]) for name, adata in results.items()}
    alone = isa.tl.match(results)
    named = isa.tl.match({"known": sets, **results}).query("source != 'known'").reset_index(drop=True)
    assert named[["module", "consensus", "weights"]].equals(alone[["module", "consensus", "weights"]])
    assert list(pd.factorize(named["program"])[0]) == list(pd.factorize(alone["program"])[0])
    assert named["program"][0] in sets
    with pytest.raises(ValueError, match="No program recurs"):
        isa.get.reference(isa.tl.match({"one": results["t0"], "known": samples.gene_sets(other)}))


def test_lists_from_another_method_recur_too():
    shared = [f"S{j}" for j in range(20)]
    lists = {f"t{i}": {"a": shared[i:], "b": [f"{i}_{j}" for j in range(20)]} for i in range(3)}
    assert set(isa.get.genes(isa.get.reference(isa.tl.match(lists)))["gene"]) == set(shared[1:])


def test_links_count_only_the_genes_that_both_measured():
    rng = np.random.default_rng(0)
    masks = rng.random((3, 400)) < 0.8
    weights = [mask[:, None] * (rng.random((400, 4)) < 0.2) * rng.normal(1, 1, (400, 4)) for mask in masks]
    links = matching.links([matching.Source(sp.csc_array(w), mask) for w, mask in zip(weights, masks, strict=True)], 0)
    assert len(links.first) == 48
    for first, second, n_shared, similarity, p_value in zip(*links, strict=True):
        both = masks[first // 4] & masks[second // 4]
        a, b = (np.hstack(weights)[both, k] for k in (first, second))
        assert n_shared == np.count_nonzero(a * b)
        assert similarity == pytest.approx(abs(a @ b) / np.linalg.norm(a) / np.linalg.norm(b))
        sizes = np.count_nonzero(a), np.count_nonzero(b)
        assert p_value == pytest.approx(hypergeom.sf(n_shared - 1, both.sum() // 2, *sizes), rel=1e-8)
