import numpy as np
import oracle
import pytest
import scipy.sparse as sp

import isa_plugins as isa


@pytest.fixture
def job(pair):
    first, second = (side.X for side in pair.mod.values())
    return first, second, pair["rna"].varm["truth"] & (np.arange(300)[:, None] % 2 == 0)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("max_iter", [1, 200])
def test_it_is_the_plain_loop(job, form, max_iter):
    first, second, seeds = job
    ends = isa.iterate_pair(first, form(second), seeds, var_threshold=(2.2, 1.8), obs_threshold=1.4, max_iter=max_iter)
    maps = [oracle.normalize(X, "standard") for X in (first, second)]
    assert ends.converged.all() == (max_iter > 1)
    for k, seed in enumerate(seeds.T):
        expected = oracle.ping_pong(maps, seed, (2.2, 1.8), 1.4, max_iter)
        for got, own in zip((*ends.var_scores, ends.obs_scores), expected, strict=True):
            np.testing.assert_allclose(got[:, k], own, atol=1e-4)


def test_a_side_may_go_down(job):
    first, second, seeds = job
    up, down = isa.iterate_pair(first, second, seeds), isa.iterate_pair(first, -second, seeds, direction=("up", "down"))
    assert up.var_scores[1].any(0).all()
    np.testing.assert_allclose(down.var_scores[1], -up.var_scores[1], atol=1e-5)
    np.testing.assert_allclose(down.obs_scores, up.obs_scores, atol=1e-5)


def test_a_row_that_one_side_lacks_scores_zero(job):
    first, second, seeds = job
    expected = isa.iterate_pair(first[9:], second[9:], seeds)
    first[:4], second[4:9] = np.nan, 1
    ends = isa.iterate_pair(first, second, seeds)
    assert not ends.obs_scores[:9].any()
    np.testing.assert_allclose(ends.obs_scores[9:], expected.obs_scores, atol=1e-5)


def test_empty_seeds_die_and_none_give_nothing(job):
    first, second, seeds = job
    assert list(isa.iterate_pair(first, second, 0 * seeds).outcome) == ["died"] * 3
    assert [own.shape for own in isa.iterate_pair(first, second, seeds[:, :0]).var_scores] == [(300, 0), (120, 0)]


def test_bad_shapes_are_refused(job):
    first, second, seeds = job
    with pytest.raises(ValueError, match="same observations"):
        isa.iterate_pair(first, second[1:], seeds)
    with pytest.raises(ValueError, match="120 rows"):
        isa.iterate_pair(second, first, seeds)
