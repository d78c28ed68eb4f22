"""No file is lost or left stale, and other tools read what is written."""

import numpy as np
import pandas as pd
import pytest
import samples

import isa_plugins as isa
from isa_plugins.cli import main


@pytest.fixture
def folder(tmp_path, monkeypatch, cells):
    monkeypatch.chdir(tmp_path)
    cells.write_h5ad("in.h5ad")
    (tmp_path / "sets.gmt").write_text("\t".join(["set", "na", *cells.var_names[:20]]))
    (tmp_path / "link.gmt").symlink_to("sets.gmt")
    cells.to_df().T.rename_axis("gene").to_csv("expression.csv")
    cells.obs.assign(donor="a").to_csv("obs.csv")
    return tmp_path


@pytest.mark.parametrize(
    "line",
    [
        "run in.h5ad -o out.h5ad --priors sets.gmt --gmt sets.gmt",
        "run in.h5ad -o out.h5ad --enrich link.gmt --gmt ./sets.gmt",
        "run in.h5ad -o out.h5ad --priors sets.gmt --report sets.gmt",
        "run in.h5ad -o out.h5ad --obs obs.csv --tables .",
        "run expression.csv -o out.h5ad --tables .",
        "run in.h5ad -o out.h5ad --tables tables --gmt sets.gmt --report sets.gmt",
        "match in.h5ad sets.gmt -o a.csv --reference in.h5ad",
    ],
)
def test_no_output_replaces_an_input(folder, capsys, line):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert main(line.split()) == 1
    assert "would overwrite" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_an_earlier_results_tables_are_set_aside_and_the_users_are_not(analysed, tmp_path):
    fresh = analysed.copy()
    analysed.obs["donor"], analysed.obs["time"] = np.resize(list("abc"), 400), np.arange(400)
    isa.tl.contrast(analysed, "state", sample="donor")
    isa.tl.enrich(analysed, samples.gene_sets(analysed))
    isa.tl.trend(analysed, "time")
    for _ in range(2):
        isa.get.to_csv(analysed, tmp_path)
    (tmp_path / "batches.csv").write_text("batch,date\n")
    with pytest.warns(isa.IsaWarning, match="enrichment.csv, contrasts.csv, trends.csv"):
        isa.get.to_csv(fresh, tmp_path)
    assert {path.name for path in tmp_path.glob("[bct]*")} == {
        "batches.csv",
        "contrasts.csv.previous",
        "trends.csv.previous",
    }


def test_shares_of_an_earlier_contrast_go_with_it():
    adata = samples.cohort()
    adata.obs["type"] = np.random.default_rng(0).choice(["a", "b"], adata.n_obs)
    isa.tl.contrast(adata, "condition", sample="donor", groupby="type")
    adata.obs["type"] = "a"
    isa.tl.contrast(adata, "condition", sample="donor", groupby="type")
    assert not len(isa.get.contrasts(adata, shares=True))


def test_a_gmt_line_may_be_split_at_any_space(analysed, tmp_path):
    isa.tl.edit(analysed, rename={"M0": "naive B cell", "M1": "5% of_them"})
    isa.get.to_gmt(analysed, tmp_path / "a.gmt")
    expected = {name: list(own) for name, own in isa.get.genes(analysed).groupby("module", observed=True)["gene"]}
    words = [line.split() for line in (tmp_path / "a.gmt").read_text().splitlines()]
    assert {own[0]: own[2:] for own in words} == {name.replace(" ", "_"): own for name, own in expected.items()}
    assert isa.io.read_gmt(tmp_path / "a.gmt") == expected


def test_the_rows_of_every_matrix_are_named_once(analysed, comodules, tmp_path):
    analysed.var["symbol"] = ["SYM1", "SYM1", "SYM1-1", *analysed.var["symbol"][3:]]
    analysed.obs_names = ["cell", "cell", *analysed.obs_names[2:]]
    isa.get.to_csv(analysed, tmp_path / "one", gene_symbols="symbol")
    comodules["other"].var["symbol"] = comodules["rna"].var["symbol"][:120].to_numpy()
    isa.get.to_csv(comodules, tmp_path / "two", gene_symbols="symbol")
    for name in ("one/loadings", "one/activity", "one/usage", "one/expression", "two/loadings"):
        assert pd.read_csv(tmp_path / f"{name}.csv").iloc[:, 0].is_unique
