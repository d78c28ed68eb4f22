"""Gene sets and tables of programs are scored, and are then results like any other."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import samples

import isa_plugins as isa
from isa_plugins.cli import main


def mean_of(adata, genes):
    return np.ravel(adata[:, genes].X.mean(1))


def test_a_set_is_the_mean_of_its_genes_in_every_form(cells, tmp_path):
    sets = samples.gene_sets(cells)
    long = pd.DataFrame([(term, gene) for term, genes in sets.items() for gene in genes], columns=["source", "target"])
    long.to_csv(tmp_path / "long.csv", index=False)
    (tmp_path / "a.gmt").write_text("".join("\t".join([term, "na", *genes]) + "\n" for term, genes in sets.items()))
    expected = np.column_stack([mean_of(cells, genes) for genes in sets.values()])
    for given in (sets, long, tmp_path / "a.gmt", tmp_path / "long.csv", pd.crosstab(long["target"], long["source"])):
        scored = isa.tl.score(cells, given, copy=True)
        assert list(isa.get.activity(scored)) == list(sets)
        np.testing.assert_allclose(scored.obsm["isa_expression"], expected, atol=1e-5)
        np.testing.assert_allclose(
            scored.obsm["isa_activity"], (expected - expected.mean(0)) / expected.std(0), atol=1e-3
        )
    assert set(isa.get.genes(isa.tl.score(cells, sets["planted 0"], copy=True))["gene"]) == set(sets["planted 0"])


def test_weights_and_their_signs_count(cells):
    up, down, _ = samples.gene_sets(cells).values()
    down = [gene for gene in down if gene not in up]
    network = pd.DataFrame({"source": "TF", "target": up + down, "weight": [2.0] * len(up) + [-1.0] * len(down)})
    expected = (2 * len(up) * mean_of(cells, up) - len(down) * mean_of(cells, down)) / (2 * len(up) + len(down))
    weights = network.set_index("target")["weight"]
    for given in (network, {"TF": weights.to_dict()}, {"TF": weights}, weights):
        np.testing.assert_allclose(
            isa.tl.score(cells, given, copy=True).obsm["isa_expression"][:, 0], expected, atol=1e-5
        )


@pytest.fixture(scope="module")
def mixtures():
    """Cells that mix four programs, which share a background. Its genes differ widely in abundance."""
    rng = np.random.default_rng(0)
    spectra = rng.lognormal(0, 1.5, (300, 1)) * np.where(np.arange(300)[:, None] // 25 == np.arange(4), 8, 1)
    spectra /= spectra.sum(0)
    usage = rng.dirichlet([0.3] * 4, 500)
    counts = rng.poisson(3000 * usage @ spectra.T)
    adata = ad.AnnData(np.log1p(counts / counts.sum(1, keepdims=True) * 1e4).astype(np.float32), obsm={"usage": usage})
    adata.var_names = [f"G{j}" for j in range(300)]
    z = (adata.X - adata.X.mean(0)) / adata.X.std(0)
    tables = {
        "counts": 1e6 * spectra,
        "scaled": np.linalg.lstsq(usage, counts / counts.std(0), rcond=None)[0].T.clip(0),
        "scores": np.linalg.lstsq(usage, z, rcond=None)[0].T,
    }
    return adata, {name: pd.DataFrame(values, adata.var_names, range(1, 5)) for name, values in tables.items()}


@pytest.mark.parametrize("units", ["counts", "scaled", "scores"])
def test_spectra_in_any_units_give_the_usages_and_their_own_genes(mixtures, units, tmp_path):
    adata, tables = mixtures
    tables[units].T.to_csv(tmp_path / "spectra.k_4.consensus.txt", sep="\t")  # as cNMF writes them
    scored = isa.tl.score(adata, tables[units], copy=True)
    from_file = isa.tl.score(adata, tmp_path / "spectra.k_4.consensus.txt", copy=True)
    np.testing.assert_allclose(from_file.obsm["isa_activity"], scored.obsm["isa_activity"], atol=1e-3)
    for measure in ("zscore", "share"):
        scores = isa.get.activity(scored, measure=measure)
        assert list(scores) == ["1", "2", "3", "4"]
        assert np.diag(np.corrcoef(scores.T, adata.obsm["usage"].T), 4).min() > 0.85
    top = isa.get.genes(scored, n_top=15)
    assert (top["gene"].str[1:].astype(int) // 25 == top["module"].cat.codes).all()


@pytest.mark.parametrize("kind", ["sets", "spectra"])
def test_the_result_is_tested_drawn_reported_edited_and_applied_again(mixtures, kind, reloaded, tmp_path):
    adata = mixtures[0].copy()
    sets = {str(k + 1): [f"G{j}" for j in range(25 * k, 25 * k + 25)] for k in range(4)}
    adata.obs["state"] = np.where(adata.obsm["usage"][:, 0] > 0.3, "treated", "control")
    adata.obs["donor"] = adata.obs["state"] + np.resize(list("abc"), adata.n_obs)
    adata.obs["time"] = adata.obsm["usage"][:, 1]
    isa.tl.score(adata, sets if kind == "sets" else mixtures[1]["scaled"])
    best = isa.tl.contrast(adata, "state", sample="donor").sort_values("effect").iloc[-1]
    assert (best["module"], best["p_adj"] < 0.01) == ("1", True)
    terms = isa.tl.enrich(adata, sets).drop_duplicates("module")
    assert list(terms["term"]) == list(terms["module"])
    isa.tl.associate(adata, "state")
    isa.tl.trend(adata, "time")
    adata = reloaded(adata)
    isa.report(adata, tmp_path / "a.html")
    isa.get.to_csv(adata, tmp_path / "tables")
    for plot in (isa.pl.genes, isa.pl.overview, isa.pl.overlap, isa.pl.contrast, isa.pl.enrichment, isa.pl.tree):
        assert plot(adata, show=False) is not None
    isa.tl.edit(adata, merge={"both": ["1", "2"]})
    again = isa.tl.score(samples.bare(adata[:100]), isa.get.reference(adata), copy=True)
    np.testing.assert_allclose(again.obsm["isa_activity"], adata.obsm["isa_activity"][:100], atol=1e-3)
    with pytest.raises(ValueError, match="no run to repeat"):
        isa.get.params(adata)


def test_lazy_data_symbols_and_letter_case(cells):
    sets = samples.gene_sets(cells)
    expected = isa.tl.score(cells, sets, copy=True).obsm["isa_activity"]
    query = ad.AnnData(da.from_array(cells.X.toarray(), (150, -1)))
    query.var["symbol"] = cells.var_names.str.upper()
    with pytest.warns(isa.IsaWarning, match="not orthology"):
        isa.tl.score(query, sets)
    np.testing.assert_allclose(query.obsm["isa_activity"], expected, atol=1e-4)
    assert isa.get.genes(query)["gene"].str.startswith("GENE").all()


def test_doubtful_input_gets_a_warning(cells, analysed):
    sets = samples.gene_sets(cells)
    with pytest.warns(isa.IsaWarning, match="left out: absent"):
        assert len(isa.get.modules(isa.tl.score(cells, sets | {"absent": ["A"]}, copy=True))) == 3
    with pytest.warns(isa.IsaWarning, match="raw counts"):
        isa.tl.score(samples.cells(log_normalize=False), sets)
    with pytest.warns(isa.IsaWarning, match="own result"):
        isa.tl.score(analysed, sets)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"a": ["A", "B"]}, "none of the programs' genes"),
        ({}, "holds no genes"),
        ({"a": {"gene1": np.nan}}, "missing or infinite"),
        (np.ones((500, 2)), "wrap it in a DataFrame"),
        (pd.DataFrame([[1.0, 2.0]], ["gene1"], ["a", "a"]), "Several programs are named a"),
    ],
)
def test_bad_programs_change_nothing(cells, given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        isa.tl.score(cells, given)
    assert "isa" not in cells.uns


def test_the_command_scores_a_gmt_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (adata := samples.cells(log_normalize=False)).write_h5ad("counts.h5ad")
    (tmp_path / "a.gmt").write_text("\t".join(["first", "na", *samples.gene_sets(adata)["planted 0"]]))
    assert main(["score", "counts.h5ad", "a.gmt", "-o", "out.h5ad", "--preprocess"]) == 0
    assert np.corrcoef(isa.get.activity(isa.io.read("out.h5ad"))["first"], adata.obsm["truth"][:, 0])[0, 1] > 0.8
