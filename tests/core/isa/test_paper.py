"""The claims of tutorials/paper.ipynb, on small data."""

import experiments
import numpy as np
import pytest

from isa_plugins import theory


@pytest.mark.parametrize(("axis", "needed"), [("genes", "E_C"), ("conditions", "E_G")])
def test_each_axis_needs_its_own_normalization(axis, needed):
    scores, truth = experiments.projections()[axis]
    assert [name for name in scores if scores[name][truth].min() > scores[name][~truth].max()] == [needed]


def final(threshold, snr, start, *, fresh=True):
    model = {"n_genes": 1700, "module_size": 40, "snr": snr, "threshold": threshold}
    return experiments.simulated_snr(**model, start=start, n_steps=15, fresh=fresh)[-1], theory.fixed_point_snr(**model)


@pytest.mark.parametrize(("threshold", "snr"), [(None, 1.5), (None, 2), (2, 1), (3, 1)])
def test_theory_predicts_the_simulated_fixed_point(threshold, snr):
    simulated, predicted = final(threshold, snr, start=5)
    assert simulated == pytest.approx(predicted, rel=0.1)


@pytest.mark.parametrize(("threshold", "snr"), [(1, 1), (2, 0.8)])
def test_theory_is_too_hopeful_where_much_background_passes(threshold, snr):
    simulated, predicted = final(threshold, snr, start=5)
    assert 0.75 * predicted < simulated < predicted


def test_too_little_signal_or_too_high_a_threshold_loses_the_module():
    for threshold, snr in ((None, 0.7), (7, 1)):
        simulated, predicted = final(threshold, snr, start=5)
        assert predicted == 0
        assert simulated < 0.3


def test_only_a_threshold_lifts_a_weak_seed():
    assert final(1, 1, start=1, fresh=False)[0] > 4 > 2 > final(None, 1, start=1, fresh=False)[0]


def test_without_normalization_nearly_all_seeds_follow_the_papers_regimes():
    shares = experiments.regimes([-2, -1, 0, 1, 2], "none", n_seeds=200)
    shares["modules"] = shares["M1"] + shares["M2"]
    assert np.diag(shares[["all genes", "union", "modules", "intersection", "nothing"]]).min() > 0.9
    assert shares.loc[0, ["M1", "M2"]].min() > 0.3


def test_with_it_the_five_regimes_still_come_in_order():
    shares = experiments.regimes(np.arange(-2, 2.1, 0.25), "standard", n_seeds=300)
    assert (shares.max() > 0).all()
    peak = shares.idxmax()
    assert peak["all genes"] < peak["union"] < min(peak[["M1", "M2"]])
    assert max(peak[["M1", "M2"]]) < peak["intersection"] < peak["nothing"]


@pytest.mark.parametrize("model", [{"noise": 1.7}, {"noise": 0.5, "n_factors": 3}], ids=["noise", "overlap"])
def test_isa_beats_svd_and_clustering(model):
    scores = experiments.compare(n_obs=500, n_vars=500, n_modules=16, **model)
    assert min(scores["ISA, as in the paper"], scores["ISA, defaults"]) > max(scores["SVD"], scores["clustering"]) + 0.1
