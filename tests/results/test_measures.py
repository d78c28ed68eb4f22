"""Shares and labels."""

import numpy as np
import pytest

import isa_plugins as isa


@pytest.fixture(scope="module")
def types():
    adata = isa.datasets.cells(n_obs=900, n_vars=500, n_types=4, programs=(), module_size=(20, 30), rng=1)
    return isa.tl.isa(adata, mask_obs=np.arange(900) >= 10, copy=True)


@pytest.mark.parametrize("name", ["types", "analysed", "analysed_bulk", "comodules"])
def test_shares_are_parts_of_a_whole_and_rise_with_the_activity(name, request):
    adata = request.getfixturevalue(name)
    shares = isa.get.activity(adata, measure="share")
    assert shares.min(axis=None) >= 0
    assert shares.sum(axis=1).max() <= 1 + 1e-6
    assert shares.corrwith(isa.get.activity(adata)).abs().min() > 0.5


def test_labels_are_the_types(types):
    labels = isa.get.labels(types)
    assert labels.dtype == "category"
    assert labels.index.equals(types.obs_names)
    assert labels[:10].isna().all()  # they were not analysed
    true = types.obsm["truth"].argmax(1)[10:]
    purity = labels[10:].groupby(true).agg(lambda own: own.value_counts(normalize=True).iloc[0])
    assert purity.min() > 0.9
    assert labels[10:].groupby(true).agg(lambda own: own.mode()[0]).is_unique
    assert set(isa.get.labels(types, ["M1", "M2"]).dropna()) == {"M1", "M2"}


def test_dropping_a_module_changes_no_other_share_and_merging_adds_them(types):
    shares = isa.get.activity(types, measure="share")
    edited = isa.get.activity(isa.tl.edit(types, drop="M0", merge={"both": ["M1", "M2"]}, copy=True), measure="share")
    np.testing.assert_allclose(edited["M3"], shares["M3"], atol=1e-6)
    np.testing.assert_allclose(edited["both"], shares["M1"] + shares["M2"], atol=0.02)
