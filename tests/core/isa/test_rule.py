"""A threshold function may return a mask, or a share from 0 to 1 that multiplies the weights."""

import numpy as np
import pytest

from isa_plugins.core.isa.iteration import Rule

SCORES = np.random.default_rng(0).normal(size=(5, 150)).astype(np.float32)
T = np.array([[0.5], [1.0], [9.0], [0.1], [1.5]])  # nothing passes in the third row


def cut(threshold, weight=lambda scores: scores):
    return Rule(threshold, weight, "both", "both", tol=0.01, max_iter=10).cut(SCORES, T, "both")


def mask(scores, t, direction):
    return np.abs(scores) > t


def soft(scores, t, direction):
    return np.maximum(1 - t / np.abs(scores), 0)


def assert_proportional(vectors, expected):
    """The vectors are the rows of ``expected`` at a largest magnitude of 1, and store none of its zeros."""
    peaks = np.maximum(np.abs(expected).max(1, keepdims=True), 1e-30)
    np.testing.assert_allclose(vectors.to_rows(SCORES.shape[1]), expected / peaks, atol=1e-6)
    assert len(vectors.values) == np.count_nonzero(expected)
    assert vectors.values.dtype == np.float32


@pytest.mark.parametrize("weight", [np.positive, np.sign, np.tanh])
@pytest.mark.parametrize("threshold", [mask, soft])
def test_the_step_is_the_weight_times_the_share(threshold, weight):
    assert_proportional(cut(threshold, weight), weight(SCORES) * threshold(SCORES, T, "both"))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("order", ["C", "F"])
def test_shares_and_linear_weights_make_a_soft_threshold(dtype, order):
    shares = np.array(soft(SCORES, T, "both"), dtype, order=order)
    original = shares.copy()
    assert_proportional(cut(lambda *_: shares), np.sign(SCORES) * np.maximum(np.abs(SCORES) - T, 0))
    np.testing.assert_array_equal(shares, original)


@pytest.mark.parametrize("dtype", [np.float32, np.int64])
def test_shares_of_zero_and_one_equal_a_mask(dtype):
    from_shares = cut(lambda *arguments: mask(*arguments).astype(dtype))
    for got, expected in zip(from_shares, cut(mask), strict=True):
        np.testing.assert_array_equal(got, expected)


def test_the_weight_sees_only_the_unshrunk_scores_that_have_a_share():
    seen = []

    def weight(scores):
        seen.append(scores.copy())
        return scores

    cut(soft, weight)
    np.testing.assert_array_equal(seen, [SCORES[mask(SCORES, T, "both")]])


def test_without_any_share_nothing_is_weighed():
    vectors = cut(lambda scores, *_: np.zeros_like(scores), weight=lambda _: pytest.fail("it was called"))
    assert_proportional(vectors, np.zeros_like(SCORES))


def test_a_share_that_underflows_leaves_no_entry():
    passes = mask(SCORES, T, "both")
    assert_proportional(cut(lambda *_: np.where(passes, 1, 1e-60)), SCORES * passes)
