"""Ordinary designs are tested, their errors stay at the stated rate, and they get no warning."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import samples
from scipy import stats

import isa_plugins as isa
from isa_plugins.core.statistics import linear, mixed


def study(obs, shift=0.0, rng=0, *, donor_sd=0.0, noise=None, count_like=False):
    """Only scores: a row for each bulk sample, and eight modules. The first gets ``shift``."""
    rng, obs = np.random.default_rng(rng), pd.DataFrame(obs).rename(str)
    scores = rng.normal(size=(len(obs), 8)) if noise is None else noise(rng, (len(obs), 8))
    if "donor" in obs:
        codes = pd.factorize(obs["donor"])[0]
        scores += (rng.normal(size=(len(obs), 8)) * donor_sd)[codes]
    scores[:, 0] += np.asarray(shift, float)
    adata = ad.AnnData(obs=obs, var=pd.DataFrame(index=["g"]), varm={"isa": np.ones((1, 8))})
    adata.obsm["isa_activity"] = adata.obsm["isa_expression"] = scores
    table = pd.DataFrame({"n_vars": 1}, index=[f"M{i}" for i in range(8)])
    adata.uns["isa"] = {"format_version": 4, "modules": table, "params": {"count_like": count_like}}
    return adata


def hits(adata, **options):
    table = isa.tl.contrast(adata, "state", sample="donor", **options)
    return table[table["p_adj"] < 0.01]


def two_groups(n):
    return np.where(np.arange(n) % 2, "case", "control")


#: Each row's donor and level. The level "case" has the effect.
DESIGNS = {
    "a patient twice": ([*range(20), 0], [*two_groups(20), "control"]),
    "all in triplicate": (np.repeat(range(12), 3), np.repeat(two_groups(12), 3)),
    "one with six runs": ([*range(20), *[1] * 5], [*two_groups(20), *["case"] * 5]),
    "few matched normals": ([*range(30), *range(6)], ["case"] * 30 + ["control"] * 6),
    "dropouts": ([*range(10), *range(7)], ["control"] * 10 + ["case"] * 7),
    "healthy beside pairs": ([*range(6), *range(6, 12), *range(6, 12)], ["control"] * 6 + ["pre"] * 6 + ["case"] * 6),
    "pairs in two arms": ([*range(12), *range(12)], ["control"] * 6 + ["ill"] * 6 + ["later"] * 6 + ["case"] * 6),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_every_sample_counts(design):
    donor, state = DESIGNS[design]
    adata = study({"donor": donor, "state": state}, 5 * (np.array(state) == "case"), donor_sd=1)
    (row,) = hits(adata).itertuples()
    assert (row.module, row.level, row.reference) == ("M0", "case", "control")
    assert row.n_samples == len(set(np.array(donor)[np.isin(state, ["case", "control"])]))
    assert row.log_fold_change == pytest.approx(5, abs=1.5)


@pytest.mark.parametrize("design", ["few matched normals", "dropouts", "healthy beside pairs"])
def test_partly_paired_errors_hold_however_much_each_module_depends_on_the_donor(design):
    donor, state = DESIGNS[design]
    studies = (study({"donor": donor, "state": state}, rng=seed, donor_sd=np.arange(8) / 2) for seed in range(40))
    p_values = np.concatenate([isa.tl.contrast(own, "state", sample="donor")["p_value"] for own in studies])
    assert 0.015 < np.mean(p_values < 0.05) < 0.08


def test_the_random_term_gives_the_paired_test_where_donors_differ_widely():
    rng = np.random.default_rng(0)
    donors = np.r_[np.arange(30), np.arange(30), 30]
    is_case = np.arange(61) >= 30
    values = (8 * rng.normal(size=31)[donors] + rng.normal(size=61) + 0.6 * is_case)[:, None]
    means = linear.Means(values, 0 * values, np.ones(61), np.array([1e-6]))
    ours = mixed.tests(means, np.c_[is_case, np.ones(61)], 1, np.ones(61), donors)
    theirs = stats.ttest_rel(values[30:60, 0], values[:30, 0])
    assert (ours.ci_low.item(), ours.ci_high.item()) == pytest.approx(theirs.confidence_interval(), abs=0.05)


def test_cells_of_partly_paired_donors_count_and_a_few_strays_make_no_pair():
    adata = samples.cohort((4, 4), paired=True, effect=2)
    unmatched = adata[(adata.obs["donor"] != "d0") | (adata.obs["condition"] == "case")].copy()
    table = isa.tl.contrast(unmatched, "condition", sample="donor")
    assert (table["p_adj"].idxmin(), table["n_samples"][0]) == (0, 4)
    adata = samples.cohort()
    largest = adata.obs["donor"].value_counts().index[0]
    strays = adata.obs_names[adata.obs["donor"] == largest][:6]
    adata.obs.loc[strays, "condition"] = {"case": "control", "control": "case"}[adata.obs["condition"][strays[0]]]
    with pytest.warns(isa.IsaWarning, match=f"6 cells differ in.*{largest}"):
        isa.tl.contrast(adata, "condition", sample="donor")


def test_samples_without_a_label_are_named():
    adata = study({"donor": list("abcdefgh"), "state": two_groups(8), "age": [np.nan, *range(30, 37)]})
    with pytest.warns(isa.IsaWarning, match="1 lack 'age'. That leaves out these samples: a."):
        hits(adata, covariates="age")


@pytest.mark.parametrize(
    "levels",
    [
        ("before", "after"),
        ("Pre-treatment", "Post-treatment"),
        ("Solid Tissue Normal", "Primary Tumor"),
        ("normal tissue", "abnormal"),
        ("uninfected", "infected"),
        ("siControl", "siBRCA1"),
        ("placebo", "aspirin"),
        ("non-responder", "Responder"),
        ("day 2", "day 10"),
        ("F", "M"),
    ],
)
def test_the_reference_is_the_level_without_the_treatment(levels):
    adata = study({"donor": range(8), "state": np.resize(levels[::-1], 8)})
    assert set(isa.tl.contrast(adata, "state")["reference"]) == {levels[0]}


def test_an_order_that_the_user_gave_decides_the_reference():
    state = pd.Categorical(np.resize(["before", "during"], 8), ["during", "before"])
    assert set(isa.tl.contrast(study({"state": state}), "state")["reference"]) == {"during"}


@pytest.mark.parametrize(
    ("name", "codes"),
    [("batch", [1, 2, 3]), ("plate", [1.0, 2.0, 3.0]), ("seq_date", [20240115, 20240220, 20240317]), ("x", [0, 1, 2])],
)
def test_numbered_batches_are_no_slope(name, codes):
    is_case = np.concatenate([np.arange(16) < k for k in (3, 13, 3)])
    obs = {"donor": range(48), name: np.repeat(codes, 16), "state": np.where(is_case, "case", "control")}
    adata = study(obs, 8 * (np.arange(48) // 16 == 1))
    assert len(hits(adata)) == 1
    assert not len(hits(adata, covariates=name))


def test_numbered_groups_that_must_stay_a_slope_are_pointed_out():
    adata = study({"donor": range(12), "batch": np.arange(12) // 4, "state": ["a"] * 4 + ["b"] * 4 + ["a"] * 4})
    with pytest.warns(isa.IsaWarning, match="'batch' seems to number groups"):
        hits(adata, covariates="batch")
    with pytest.warns(isa.IsaWarning, match="tested as a trend"):
        isa.tl.contrast(adata, "batch")
    isa.tl.contrast(
        study({"study_day": np.arange(12) // 4, "platelets": range(12)}), "study_day", covariates="platelets"
    )


def test_the_batches_of_the_search_are_held_constant_in_the_expression():
    is_case = np.concatenate([np.arange(16) < k for k in (3, 13)])
    obs = {"donor": range(32), "run": np.repeat(["x", "y"], 16), "state": np.where(is_case, "case", "control")}
    adata = study(obs, 8 * (np.arange(32) >= 16))
    adata.uns["isa"]["params"]["batch_key"] = "run"
    assert not len(hits(adata))
    adata.obs["run"] = adata.obs["state"]
    with pytest.warns(isa.IsaWarning, match="may therefore be that of the batches"):
        hits(adata)


@pytest.mark.parametrize("labels", [np.arange(30) < 3, np.arange(52) < 2, np.geomspace(1, 1e4, 30)])
def test_modules_that_are_on_in_a_few_samples_give_few_false_hits(labels):
    def mostly_off(rng, shape):
        return 6.0 * (rng.random(shape) < 0.08) + rng.normal(size=shape)

    studies = (study({"state": labels}, rng=seed, noise=mostly_off) for seed in range(80))
    assert sum(isa.tl.contrast(own, "state")["p_adj"].min() < 0.05 for own in studies) <= 7


def test_three_against_many_still_find_a_clear_effect():
    is_case = np.arange(30) < 3
    table = hits(study({"donor": range(30), "state": is_case}, 5 * is_case))
    assert list(table["module"]) == ["M0"]


def test_the_interval_leaves_out_0_just_where_the_p_value_is_below_005():
    adata = study({"state": np.arange(30) < 4}, noise=lambda rng, shape: rng.exponential(size=shape))
    for shift in np.linspace(0, 3, 12):
        adata.obsm["isa_expression"][:4] += shift / 8
        table = isa.tl.contrast(adata, "state")
        assert ((table["ci_low"] * table["ci_high"] > 0) == (table["p_value"] < 0.05)).all()


def test_alike_modules_do_not_make_few_donors_look_like_many():
    """All modules have just the same variance, which limma would take for an infinite number of samples."""
    same_residuals = np.tile([1.0, -1, 1, -1, 0, 0, 0, 0], (8, 1))
    adata = study(
        {"state": ["a"] * 4 + ["b"] * 4}, 1000 * (np.arange(8) >= 4), noise=lambda *_: same_residuals.T.copy()
    )
    adata.obsm["isa_activity"] = adata.obsm["isa_expression"]
    assert isa.tl.contrast(adata, "state", measure="zscore")["p_value"].min() > 1e-30


@pytest.mark.parametrize("n_rare", [0, 1])
def test_two_types_are_one_test_of_shares(n_rare):
    first = np.array([20, 35, 50, 55, 70, 90])
    unit = np.repeat(np.arange(6), 120)
    place = np.arange(720) % 120
    kind = np.where(place >= 120 - n_rare, "rare", np.where(place < first[unit], "A", "B"))
    adata = study({"donor": unit, "state": np.where(unit < 3, "control", "drug"), "type": kind}, count_like=True)
    hits(adata, groupby="type", min_cells=1)
    odds = np.log((first + 0.5) / (120.5 - first))
    shares = isa.get.contrasts(adata, shares=True).set_index("group")
    assert shares["p_value"]["A"] > 0.6 * stats.ttest_ind(odds[:3], odds[3:]).pvalue


@pytest.mark.parametrize("column", ["psbulk_cells", "psbulk_n_cells", "ncells", "n_obs_aggregated", None])
@pytest.mark.parametrize("rows_each", [1, 6])
def test_the_rows_of_pseudobulks_and_metacells_are_not_counted_as_cells(column, rows_each):
    obs = pd.DataFrame([(d, t) for d in range(12) for t in "BTM" * rows_each], columns=["donor", "type"])
    obs["state"] = np.where(obs["donor"] < 6, "control", "case")
    if column:
        sizes = np.random.default_rng(0).integers(250, 350, len(obs))
        obs[column] = sizes * np.where((obs["state"] == "case") & (obs["type"] == "B"), 4, 1)
    adata = study(obs, count_like=True)
    hits(adata, groupby="type")
    if column:
        assert isa.get.contrasts(adata, shares=True).set_index("group")["effect"]["B"] == pytest.approx(
            np.log(4), abs=0.2
        )
    else:
        with pytest.raises(KeyError, match="n_cells"):
            isa.get.contrasts(adata, shares=True)
