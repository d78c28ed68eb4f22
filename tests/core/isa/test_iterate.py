import itertools

import numpy as np
import oracle
import pytest
import samples
import scipy.sparse as sp

import isa_plugins as isa

WAYS = ("up", "down", "both")


def matrix(kind, rng):
    X = samples.bulk(rng=rng).X.astype(float)
    spikes = np.eye(*X.shape)[:, rng.permutation(200) % 90]  # the oracle has no rule for constant genes
    if "sparse" in kind:
        X = np.where(X > 0.85, X, 0) + spikes
    if "missing" in kind:
        X[(rng.random(X.shape) < 0.03) & (spikes == 0)] = np.nan
    return sp.csr_array(X) if "sparse" in kind else X


def seeds_for(X, rng, n=20):
    return (rng.random((X.shape[1], n)) < 0.1).astype(float)


@pytest.mark.parametrize("weight", [*oracle.WEIGHTS, np.tanh])
@pytest.mark.parametrize("direction", list(itertools.product(WAYS, WAYS)))
@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_engine_equals_oracle(weight, direction, kind):
    rng = np.random.default_rng(1)
    X = matrix(kind, rng)
    seeds = seeds_for(X, rng)
    g, c, converged, _ = oracle.iterate(
        oracle.normalize(X, "standard"), seeds, 1.3, 0.8, direction, weight, max_iter=30
    )
    got = isa.iterate(X, seeds, var_threshold=1.3, obs_threshold=0.8, direction=direction, weight=weight, max_iter=30)
    np.testing.assert_array_equal(got.converged, converged)
    ran = got.outcome != "oscillated"  # the engine leaves a cycle early
    np.testing.assert_allclose(got.var_scores[:, ran], g[:, ran], atol=2e-4)
    np.testing.assert_allclose(got.obs_scores[:, ran], c[:, ran], atol=2e-4)
    g, c, _, _ = oracle.iterate(oracle.normalize(X, "standard"), seeds, 1.3, 0.8, direction, weight, max_iter=1)
    got = isa.iterate(X, seeds, var_threshold=1.3, obs_threshold=0.8, direction=direction, weight=weight, max_iter=1)
    assert g.any()
    np.testing.assert_allclose(got.var_scores, g, atol=2e-5)
    np.testing.assert_allclose(got.obs_scores, c, atol=2e-5)


@pytest.mark.parametrize("normalizer", ["standard", "genes_first", "none"])
@pytest.mark.parametrize("kind", ["dense", "sparse", "dense missing", "sparse missing"])
@pytest.mark.parametrize("t", [1.0, -0.4])
def test_normalizers_missing_values_and_negative_thresholds(normalizer, kind, t):
    rng = np.random.default_rng(2)
    X = matrix(kind, rng)
    seeds = seeds_for(X, rng, 150)
    matrices = oracle.normalize(X, normalizer)
    (g, c, _, n_iter), (other, *_) = (
        oracle.iterate(matrices, seeds, u, u, tol=0.05, max_iter=3) for u in (t - 2e-6, t + 2e-6)
    )
    clear = np.isclose(g, other).all(0)  # float32 may put a score that sits on the threshold on either side
    assert clear.mean() > 0.97
    got = isa.iterate(X, seeds, var_threshold=t, obs_threshold=t, normalizer=normalizer, tol=0.05, max_iter=3)
    np.testing.assert_allclose(got.var_scores[:, clear], g[:, clear], atol=1e-4)
    np.testing.assert_allclose(got.obs_scores[:, clear], c[:, clear], atol=1e-4)
    np.testing.assert_array_equal(got.n_iter[clear], n_iter[clear])


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_without_threshold_it_is_the_first_singular_vector(kind):
    rng = np.random.default_rng(3)
    X = matrix(kind, rng)
    got = isa.iterate(X, rng.normal(size=(200, 3)), threshold="none", normalizer="none", tol=1e-6, max_iter=500)
    u, _, vt = np.linalg.svd(oracle.normalize(X, "none")[0])
    assert got.converged.all()
    for scores, vector in ((got.var_scores, vt[0]), (got.obs_scores, u[:, 0])):
        np.testing.assert_allclose(np.abs(vector @ scores) / np.linalg.norm(scores, axis=0), 1, atol=1e-5)


def test_outcomes(bulk):
    seeds = bulk.varm["truth"][:, :1]
    assert isa.iterate(bulk.X, seeds, var_threshold=1.5).outcome == ["converged"]
    assert isa.iterate(bulk.X, seeds, var_threshold=30).outcome == ["died"]
    assert isa.iterate(bulk.X, 0 * seeds).outcome == ["died"]
    assert isa.iterate(bulk.X, seeds, max_iter=1).outcome == ["unfinished"]
    flipping = isa.iterate(bulk.X, seeds, direction="both", normalizer=lambda data: (data.X, -data.X), weight="sign")
    assert flipping.outcome == ["oscillated"]
    assert not flipping.converged.any()


def test_sparse_column_with_a_large_mean_is_centred_exactly():
    rng = np.random.default_rng(4)
    X = matrix("sparse", rng).toarray()
    X[:, 0] = 1e7 + rng.normal(size=90)
    seeds = seeds_for(X, rng)
    g, *_ = oracle.iterate(oracle.normalize(X, "genes_first"), seeds, -9, 1, max_iter=1)
    got = isa.iterate(sp.csr_array(X), seeds, var_threshold=-9, normalizer="genes_first", max_iter=1)
    np.testing.assert_allclose(got.var_scores, g, atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seeds": np.ones((7, 2))}, "genes by seeds"),
        ({"seeds": np.full((200, 2), np.nan)}, "NaN"),
        ({"var_threshold": [1, 2, 3]}, "one for each"),
        ({"direction": "sideways"}, "direction"),
        ({"max_iter": 0}, "max_iter"),
        ({"X": np.ones(5)}, "observations by genes"),
        ({"X": np.full((5, 200), "a")}, "real numbers"),
    ],
)
def test_bad_arguments(bulk, arguments, message):
    with pytest.raises(ValueError, match=message):
        isa.iterate(**{"X": bulk.X, "seeds": np.ones((200, 2))} | arguments)
