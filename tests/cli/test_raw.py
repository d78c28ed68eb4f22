"""The command on raw values and a sample sheet."""

import numpy as np
import pandas as pd
import pytest
import samples
from anndata import AnnData

import isa_plugins as isa
from isa_plugins.cli import main


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Intensities of twelve samples, of which every second has a module, and their sheet in another order."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    X = rng.lognormal(16, 2, 300) * rng.lognormal(0, 0.2, (12, 300)) * rng.lognormal(0, 0.5, (12, 1))
    X[::2, :30] *= 4
    X[rng.random(X.shape) < 0.05] = 0
    names = pd.Index([f"s{i}" for i in range(12)], name="sample")
    pd.DataFrame(X.T.round(), pd.Index([f"P{i}" for i in range(300)], name="gene"), names).to_csv("values.csv")
    pd.DataFrame({"group": ["treated", "control"] * 6}, names)[::-1].to_csv("sheet.csv")
    return tmp_path


def test_intensities_are_prepared_tested_and_scored_again(study, capsys):
    line = "run values.csv -o out.h5ad --obs sheet.csv --preprocess --contrast group --reference ref.h5ad"
    assert main(line.split()) == 0
    assert "taking the data for proteins" in capsys.readouterr().err
    result = isa.io.read("out.h5ad")
    assert list(result.obs["group"][:2]) == ["treated", "control"]
    assert np.array_equal(np.isnan(result.layers["isa_log1p"]), result.X == 0)
    assert isa.get.contrasts(result)["p_adj"].min() < 1e-4
    for flags in ([], ["--preprocess", "--obs", "sheet.csv"]):
        assert main(["score", "values.csv", "ref.h5ad", "-o", "scored.h5ad", *flags]) == 0
        scored = isa.io.read("scored.h5ad")
        np.testing.assert_allclose(scored.obsm["isa_activity"], result.obsm["isa_activity"], atol=2e-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run values.csv -o out.h5ad --obs short.csv", "not in this sample sheet: s0"),
        ("run values.csv -o out.h5ad --obs absent.csv", "absent.csv"),
        ("run values.csv -o out.h5ad --obs sheet.csv --gmt sheet.csv", "would overwrite the input"),
        ("run values.csv -o out.h5ad --assay bulk", "needs --preprocess"),
        ("run cells.h5ad -o out.h5ad --preprocess --contrast state", "(--sample)"),
    ],
)
def test_faults_are_told_before_any_search(study, capsys, monkeypatch, line, message):
    monkeypatch.setattr("isa_plugins.tl._isa.search", None)
    (study / "short.csv").write_text("".join((study / "sheet.csv").read_text().splitlines(True)[:-1]))
    cells = samples.cells(log_normalize=False)
    cells.obs["state"] = np.resize(["a", "b"], cells.n_obs)
    isa.io.write(cells, "cells.h5ad")
    assert main(line.split()) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not (study / "out.h5ad").exists()


@pytest.mark.filterwarnings("default::isa_plugins.IsaWarning")
@pytest.mark.parametrize("kind", ["small fractions", "narrow counts", "unit deviations"])
def test_values_that_may_be_raw_get_a_warning_and_a_result(tmp_path, monkeypatch, capsys, kind):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    fractions = rng.gamma(2, 2, (120, 80))
    fractions[0, 0] = 35
    X = {
        "small fractions": fractions,
        "narrow counts": rng.binomial(10, 0.7, (120, 80)),
        "unit deviations": rng.normal(50, 1, (120, 80)),
    }[kind]
    isa.io.write(AnnData(X.astype(np.float32)), "in.h5ad")
    assert main(["run", "in.h5ad", "-o", "out.h5ad", "--preprocess"]) == 0
    assert "may not be raw" in capsys.readouterr().err
    assert "isa_log1p" in isa.io.read("out.h5ad").layers


def test_co_modules_of_cells_ask_for_the_samples_before_the_search(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("isa_plugins.tl.comodules", None)
    cells = samples.cells()
    cells.obs["state"] = np.resize(["a", "b"], cells.n_obs)
    isa.io.write(cells[:, ::2].copy(), "even.h5ad")
    isa.io.write(cells[:, 1::2].copy(), "odd.h5ad")
    assert main(["run", "even.h5ad", "odd.h5ad", "-o", "out.h5mu", "--contrast", "state"]) == 1
    assert "(--sample)" in capsys.readouterr().err
