import numpy as np
import pandas as pd
import pytest
import samples
from scipy import stats

import isa_plugins as isa
from isa_plugins.cli import main
from isa_plugins.core.statistics import linear


def contrast(adata, column="condition", **options):
    return isa.tl.contrast(adata, column, sample="donor", **options)


def hits(table):
    return table[table["p_adj"] < 0.05]


def test_one_module_alone_gets_students_test():
    values = np.random.default_rng(0).normal(size=(7, 1))
    design, means = (
        np.c_[np.arange(7) < 3, np.ones(7)],
        linear.Means(values, 0 * values, np.full(7, np.inf), np.ones(1)),
    )
    ours, theirs = (
        linear.moderated([linear.estimate(means, design, 1, np.ones(7))])[0],
        stats.ttest_ind(values[:3, 0], values[3:, 0]),
    )
    np.testing.assert_allclose(np.ravel(ours[1:]), [*theirs.confidence_interval(), theirs.pvalue])


def test_the_prior_recovers_how_variances_vary():
    rng = np.random.default_rng(0)
    seen = 2 * 8 / rng.chisquare(8, 20_000) * rng.chisquare(4, 20_000) / 4
    assert linear.prior(seen, np.full(20_000, 4)) == pytest.approx((2, 8), rel=0.1)


@pytest.mark.parametrize("paired", [False, True])
def test_three_donors_are_enough(paired):
    table = contrast(samples.cohort(paired=paired, effect=2))
    assert hits(table)[["module", "level", "reference", "n_samples"]].values.tolist() == [
        ["M0", "case", "control", 3 if paired else 6]
    ]
    assert 0 < table["ci_low"][0] < table["effect"][0] < table["ci_high"][0]
    assert contrast(samples.cohort(paired=paired, effect=2), reference="case")["effect"][0] == pytest.approx(
        -table["effect"][0]
    )


@pytest.mark.parametrize(("sizes", "paired"), [((2, 5), False), ((3, 3), True)])
def test_false_discoveries_are_rare(sizes, paired):
    tables = [contrast(samples.cohort(sizes, seed, paired=paired)) for seed in range(40)]
    assert np.mean([table["p_value"] < 0.05 for table in tables]) < 0.07
    assert sum(len(hits(table)) > 0 for table in tables) <= 5


def test_a_trend_and_a_covariate():
    adata = samples.cohort((5, 5))
    number = adata.obs["donor"].str[1:].astype(int)
    adata.obs["age"], adata.obs["sex"] = 20 + 5 * number, np.where((number < 4) | (number == 7), "f", "m")
    before = contrast(adata, "age", covariates="sex")["effect"][1]
    adata.obsm["isa_activity"][:, 1] += 0.04 * adata.obs["age"]
    adata.obsm["isa_activity"][:, 2] += 3 * (adata.obs["sex"] == "f")
    assert set(hits(contrast(adata, "age"))["module"]) == {"M1", "M2"}
    (row,) = hits(contrast(adata, "age", covariates="sex")).itertuples()
    assert (row.module, row.level) == ("M1", "age")
    assert row.effect - before == pytest.approx(0.04, rel=0.05)
    assert len(isa.pl.contrast(adata, "M1", show=False).collections[0].get_offsets()) == 10


def test_a_screen_of_many_targets():
    adata = samples.cohort()
    rng, n = np.random.default_rng(0), 30_000
    obs = pd.DataFrame({"donor": rng.choice(list("abc"), n), "target": rng.integers(200, size=n).astype(str)})
    adata = type(adata)(obs=obs.rename(str), var=adata.var, uns=adata.uns, varm=adata.varm)
    adata.obsm["isa_activity"] = rng.normal(size=(n, 12)) - np.outer(obs["target"] == "7", np.arange(12) == 3)
    table = contrast(adata, "target", reference=0)
    assert len(table) == 199 * 12
    assert hits(table)[["module", "level"]].values.tolist() == [["M3", "7"]]
    assert isa.pl.contrast_map(adata, show=False).images[0].get_array().shape == (12, 60)


def test_shares_are_told_from_changes_within_types():
    adata, rng = samples.cohort((4, 4), 1), np.random.default_rng(0)
    first = rng.random(adata.n_obs) < np.where(adata.obs["condition"] == "case", 0.75, 0.3)
    adata.obs["type"] = np.where(first, "first", "second")
    adata.obsm["isa_activity"][:, 0] += 4 * first
    assert list(hits(contrast(adata))["module"]) == ["M0"]
    assert not len(hits(contrast(adata, groupby="type", min_cells=1)))
    assert hits(isa.get.contrasts(adata, shares=True)).set_index("group")["effect"]["first"] > 1
    assert len(isa.get.contrasts(adata)) == 12 * 3


def test_bulk_samples_are_their_own_units(analysed_bulk):
    analysed_bulk.obs["donor"], analysed_bulk.obs["on"] = analysed_bulk.obs_names, analysed_bulk.obsm["truth"][:, 0]
    table = contrast(analysed_bulk, "on")
    assert table["effect"].max() > 2
    assert table["p_adj"].min() < 1e-10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "donor2"}, "no replicates"),
        ({"covariates": ["site"]}, "confounded with the covariate 'site'"),
        ({"reference": "healthy"}, "not a value of"),
        ({"column": "score"}, "from cell to cell"),
        ({"covariates": "donor"}, "different columns"),
        ({"min_cells": 10_000}, "Nothing can be tested"),
    ],
)
@pytest.mark.filterwarnings("ignore:These have fewer")
def test_designs_that_cannot_work(options, message):
    adata = samples.cohort()
    adata.obs = adata.obs.assign(donor2=adata.obs["donor"], site=adata.obs["condition"], score=np.arange(adata.n_obs))
    with pytest.raises(ValueError, match=message):
        contrast(adata, **options)
    assert "contrasts" not in adata.uns["isa"]


def test_what_is_left_out_is_named():
    adata = samples.cohort()
    adata.obs["type"] = np.where((adata.obs["donor"] == "d0") | (np.arange(adata.n_obs) % 2 == 0), "a", "b")
    adata.obs.loc["0", "type"], adata.obs.loc["1", "condition"] = "b", None
    adata.uns["isa"]["params"]["batch_key"] = "donor"
    with pytest.warns(isa.IsaWarning) as told:
        table = contrast(adata, groupby="type")
    for part, warning in zip(("1 lack 'condition'", "batch_key='donor'", "d0 control b"), told, strict=True):
        assert part in str(warning.message)
    assert table.groupby("group")["n_samples"].first().to_dict() == {"a": 6, "b": 5}


def test_associate_says_when_it_cannot_work():
    with pytest.warns(isa.IsaWarning, match="tl.contrast"):
        isa.tl.associate(samples.cohort((5, 5), paired=True), "condition", sample="donor")
    isa.tl.associate(samples.cohort((8, 8)), "condition", sample="donor")


def test_it_is_stored_drawn_exported_and_reported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = samples.cells()
    on = adata.obsm["truth"][:, 0] ^ (np.arange(adata.n_obs) % 5 == 0)
    adata.obs = adata.obs.assign(donor=np.resize(list("abc"), 400), drug=on, type=np.resize(["<x>", "y"], 400))
    adata.write_h5ad("in.h5ad")
    line = "run in.h5ad -o out.h5ad --contrast drug --sample donor --groupby type --report a.html --tables tables"
    assert main(line.split()) == 0
    assert len(pd.read_csv("tables/contrasts.csv")) == 6
    assert len(pd.read_csv("tables/shares.csv")) == 2
    assert "<td>True<td>False<td>&lt;x&gt;" in (tmp_path / "a.html").read_text(encoding="utf-8")
    assert len(isa.pl.contrast(isa.io.read("out.h5ad"), 0, show=False).lines) == 3
    assert main(["run", "in.h5ad", "-o", "none.h5ad", "--contrast", "drug"]) == 1
    assert not (tmp_path / "none.h5ad").exists()
