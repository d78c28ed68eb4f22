"""The joint fit's objective, against its formula written out with whole matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import huber

from isa_plugins.core.fit.adding import added, candidates
from isa_plugins.core.fit.axis import Axis
from isa_plugins.core.fit.descent import MAX_STEPS, descend
from isa_plugins.core.fit.objective import OVERLAP_WEIGHT, Problem, State
from isa_plugins.core.fit.pruning import pruned
from isa_plugins.core.search.cuts import Cut

T_OBS, T_VAR = 0.5, 2.0


@pytest.fixture(scope="module")
def planted():
    rng = np.random.default_rng(0)
    obs, genes = rng.random((3, 300)) < 0.2, np.arange(120) // 20 == np.arange(3)[:, None]
    z = 2.0 * obs.T @ genes + rng.normal(size=(300, 120))
    z = ((z - z.mean(0)) / z.std(0)).astype(np.float32)

    def centred(rows):
        return rows - rows.mean(1, keepdims=True)

    def with_squares(matrix):
        return lambda rows, weights: np.stack([rows @ matrix, rows**2 @ matrix**2, weights @ matrix**2])

    problem = Problem(
        obs=Axis(
            project=lambda rows: rows @ z.T,
            project_with_squares=with_squares(z.T),
            residual=centred,
            penalty=T_OBS,
            direction="up",
        ),
        var=Axis(project=lambda rows: rows @ z, project_with_squares=with_squares(z), penalty=T_VAR, direction="up"),
        carrier_cost=0.3,
    )
    return z, problem, obs.astype(np.float32), genes.astype(np.float32)


def written_out(z, state):
    a, w, variance = state.activity.astype(float), state.profiles.astype(float), (z * z + 1) / 2
    parts = [np.outer(own - own.mean(), profile) for own, profile in zip(a, w, strict=True)]
    prices = T_OBS * (a * np.sqrt(w**2 @ variance.T)).sum() + T_VAR * (w * np.sqrt(a**2 @ variance)).sum()
    pairs = [((x * y).sum(), np.linalg.norm(x) * np.linalg.norm(y)) for i, x in enumerate(parts) for y in parts[:i]]
    shared = sum(huber(0.05 * size, max(product, 0)) / (0.05 * size) for product, size in pairs)
    return (((z - sum(parts)) ** 2).sum() - (z.astype(float) ** 2).sum()) / 2 + prices + OVERLAP_WEIGHT * shared


def test_the_descent_ends_at_a_minimum_of_the_stated_objective(planted):
    z, problem, obs, genes = planted
    state, n_steps = descend(problem, State(obs, genes + 0.3, np.arange(3)))
    assert 2 < n_steps < MAX_STEPS
    assert state.value == pytest.approx(written_out(z, state), rel=1e-4)
    assert np.array_equal(state.profiles > 0.1, genes > 0)
    rng = np.random.default_rng(1)
    for _ in range(10):
        a, w = (own * rng.uniform(0.9, 1.1, own.shape) for own in state[:2])
        assert written_out(z, state._replace(activity=a, profiles=w)) > state.value


def test_only_proposals_that_lower_the_objective_are_added(planted):
    z, problem, obs, genes = planted
    state = descend(problem, State(obs[:1], genes[:1], np.arange(1)))[0]
    noise = 1.0 * (np.arange(120) >= 100)
    proposed = np.array([genes[0], genes[1], genes[1], noise], np.float32)
    more = added(problem, state, candidates(problem, state, proposed), np.array([1, 2, 2, 3]))
    assert more.origin.tolist() == [0, 2]
    assert written_out(z, more) < state.value


def test_a_copy_is_merged_and_the_others_stay(planted):
    z, problem, obs, genes = planted
    state = descend(problem, State(obs, genes, np.arange(3)))[0]
    assert len(pruned(problem, state)[0].origin) == 3
    twice = state.take([0, 0, 1, 2])
    twice.activity[:2] /= 2
    merged = pruned(problem, twice._replace(value=written_out(z, twice)))[0]
    assert merged.origin.tolist() == [0, 1, 2]
    assert written_out(z, merged) == pytest.approx(state.value, rel=1e-3)


def test_the_kernel_is_the_soft_threshold_with_linear_weights(planted):
    _, problem, obs, genes = planted
    by_hooks = [Cut(weight=lambda scores: scores, has_linear_weight=False)]
    general = replace(problem, obs=replace(problem.obs, cuts=by_hooks), var=replace(problem.var, cuts=by_hooks))
    start = State(obs, genes + 0.3, np.arange(3))
    fast, slow = descend(problem, start)[0], descend(general, start)[0]
    np.testing.assert_allclose(slow.activity, fast.activity, atol=1e-3)
    np.testing.assert_allclose(slow.profiles, fast.profiles, atol=1e-4)


def test_the_hooks_give_a_profile_its_shape(planted):
    _, problem, obs, genes = planted

    def even_genes(scores, t, direction):
        return (scores > t) & (np.arange(120) % 2 == 0)

    cut = Cut(threshold=even_genes, weight=np.ones_like, has_default_threshold=False, has_linear_weight=False, t=5.0)
    problem = replace(problem, var=replace(problem.var, cuts=[cut]))
    state = descend(problem, State(obs, genes + 0.3, np.arange(3)))[0]
    expected = genes * (np.arange(120) % 2 == 0) / np.sqrt(10)
    np.testing.assert_allclose(state.profiles, expected, atol=1e-5)
