import numpy as np
import pytest
import scipy.sparse as sp
from isa_robust.ranks import ranks_about_zero
from isa_robust.thresholds import Mad, Quantile, TopK
from scipy.stats import median_abs_deviation, rankdata

import isa_plugins as isa


def planted():
    return isa.datasets.many_modules(n_obs=150, n_vars=400, n_modules=6, coverage=0.6, noise=0.6)


def recovery(adata, **options):
    isa.tl.isa(adata, **options)
    return isa.datasets.recovery(adata.varm["truth"], adata.varm["isa"])


def test_contracts():
    isa.testing.check_normalizer("rank")
    isa.testing.check_weight("soft")
    for name in ("mad", "quantile", "top_k"):
        isa.testing.check_threshold(name)


@pytest.mark.filterwarnings("ignore:No module was found")
def test_ranks_beat_the_default_on_outliers():
    adata, rng = planted(), np.random.default_rng(0)
    adata.X += (rng.random(adata.shape) < 0.03) * rng.normal(0, 30, adata.shape).astype(np.float32)
    assert recovery(adata) < 0.5
    assert recovery(adata, normalizer="rank") > 0.9


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_ranks_match_scipy(form):
    X = np.random.default_rng(0).integers(-2, 4, (5, 40)).astype(np.float32)
    X[:, 0], X[1, 5] = 0, np.nan
    expected = rankdata(X, axis=1, nan_policy="omit")
    got = ranks_about_zero(form(X))
    got = got.toarray() if sp.issparse(got) else got
    np.testing.assert_allclose(got * (X == X).sum(1, keepdims=True), expected - expected[:, :1], atol=1e-4)


def test_what_the_thresholds_keep():
    scores = np.random.default_rng(0).normal(size=(2, 101)).astype(np.float32)
    assert TopK()(scores, np.array([[3.0], [10.0]]), "down").sum(1).tolist() == [3, 10]
    assert Quantile()(scores, np.array([[0.9], [0.8]]), "both").sum(1).tolist() == [10, 20]
    z = (scores.T - np.median(scores, 1)) / median_abs_deviation(scores, axis=1, scale="normal")
    np.testing.assert_array_equal(Mad()(scores, np.full((2, 1), 1.3), "up"), z.T > 1.3)
    with pytest.raises(ValueError, match="a quantile lies"):
        isa.tl.isa(planted(), threshold="quantile", var_threshold=2)


@pytest.mark.parametrize(
    ("options", "least"),
    [
        ({"threshold": "mad"}, 0.9),
        ({"weight": "soft"}, 0.9),
        ({"threshold": "quantile"}, 0.7),
        ({"threshold": "top_k"}, 0.7),
    ],
)
def test_each_finds_planted_modules(options, least):
    assert recovery(planted(), **options) > least
