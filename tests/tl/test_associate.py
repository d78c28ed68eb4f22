import numpy as np
import pandas as pd
import pytest
import samples
from scipy import stats

import isa_plugins as isa


@samples.in_both_formats
def test_against_scipy_without_missing_labels(analysed, reloaded):
    analysed.obs["dose"] = np.random.default_rng(0).integers(9, size=400) + analysed.obsm["truth"][:, 1] * 1.0
    analysed.obs.loc[analysed.obs_names[:30], ["state", "dose"]] = np.nan
    isa.tl.associate(analysed, "state")
    isa.tl.associate(analysed, ["dose", "state"])
    table = isa.get.associations(reloaded(analysed)).set_index(["module", "group"])
    assert len(table) == 3 * 3
    activity, obs = analysed.obsm["isa_activity"][30:, 1], analysed.obs[30:]
    on, off = activity[obs["state"] == "on"], activity[obs["state"] == "off"]
    test, row = stats.mannwhitneyu(on, off), table.loc["M1", "on"]
    expected = [len(on), 2 * test.statistic / len(on) / len(off) - 1, on.mean() - off.mean(), test.pvalue]
    np.testing.assert_allclose(row[["n", "effect", "difference", "p_value"]].astype(float), expected, rtol=1e-4)
    np.testing.assert_allclose(
        table.loc["M1", ""][["effect", "p_value"]].astype(float), stats.spearmanr(activity, obs["dose"])
    )
    own = table.query("column == 'state'")
    np.testing.assert_allclose(own["p_adj"], stats.false_discovery_control(own["p_value"]))
    assert table.loc["M0", "on"]["effect"] > 0.95


@pytest.mark.filterwarnings("ignore:With . samples, a rank test")
def test_samples_are_the_replicates(analysed):
    analysed.obs["donor"] = donor = np.argsort(np.argsort(analysed.obsm["isa_activity"][:, 0])) // 100
    analysed.obs["treated"] = donor >= 2
    assert isa.tl.associate(analysed, "treated", 0)["p_value"].max() < 1e-50
    by_donor = isa.tl.associate(analysed, "treated", 0, sample="donor")
    assert by_donor["p_value"].tolist() == pytest.approx([1 / 3, 1 / 3])  # the least that two against two can give


def test_types_within_samples_are_paired(analysed):
    analysed.obs["donor"] = np.arange(400) % 6
    row = isa.tl.associate(analysed, "state", "M0", sample="donor").iloc[0]
    assert row[["group", "test", "n", "effect", "p_value"]].tolist() == ["on", "wilcoxon", 6, 1, 2 / 2**6]


@pytest.mark.parametrize(
    ("values", "message"), [("same", "fewer than two"), (list(map(str, range(400))), "400 different")]
)
def test_useless_columns(analysed, values, message):
    analysed.obs["label"] = pd.Series(values, analysed.obs_names)
    with pytest.raises(ValueError, match=message):
        isa.tl.associate(analysed, ["state", "label"])
    assert "associations" not in analysed.uns["isa"]


@pytest.fixture
def donors(analysed):
    """Six, in order of the first module's activity. The upper three are treated."""
    analysed.obs["donor"] = analysed.obsm["isa_activity"][:, 0].argsort().argsort() * 6 // analysed.n_obs
    analysed.obs["treated"] = 1 * (analysed.obs["donor"] >= 3)
    return analysed


@pytest.mark.filterwarnings("ignore:With . samples, a rank test")
def test_two_values_are_two_groups(donors):
    table = isa.tl.associate(donors, "treated", 0, sample="donor")
    assert table[["group", "test", "n"]].to_numpy().tolist() == [["1", "mann-whitney", 3], ["0", "mann-whitney", 3]]
    np.testing.assert_allclose(table["p_value"], 0.1)


def test_numbered_groups_are_not_ranked_in_silence(analysed):
    codes = np.arange(400) % 7
    analysed.obs = analysed.obs.assign(k7=codes, leiden=codes * 1.0, day=codes, weight=codes * 5 + 20)
    for name in ("k7", "leiden"):
        with pytest.warns(isa.IsaWarning, match="numbered groups"):
            isa.tl.associate(analysed, name)
    assert set(isa.tl.associate(analysed, ["day", "weight"])["test"]) == {"spearman"}


@pytest.mark.filterwarnings("ignore:With . samples, a rank test")
def test_stray_labels_do_not_choose_the_test_in_silence(donors):
    first = donors.obs_names[donors.obs["donor"] == 0]
    donors.obs.loc[first[:2], "treated"] = 1
    with pytest.warns(isa.IsaWarning, match="2 observations differ in 'treated'"):
        assert isa.tl.associate(donors, "treated", 0, sample="donor")["p_value"].tolist() == pytest.approx([0.1, 0.1])
    donors.obs.loc[first[:25], "treated"] = 1
    with pytest.warns(isa.IsaWarning, match="Only 1 of 6 samples"):
        isa.tl.associate(donors, "treated", 0, sample="donor")
