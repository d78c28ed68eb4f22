import numpy as np
import pytest

from isa_plugins import theory

MODULE = {"n_genes": 6000, "module_size": 60}


@pytest.mark.parametrize(("threshold", "expected"), [(None, 0), (2, 7.53), (4, 7.68), (6.2, 0)])
def test_fixed_points_of_an_independent_solution(threshold, expected):
    assert theory.fixed_point_snr(**MODULE, snr=1, threshold=threshold) == pytest.approx(expected, abs=0.005)


def test_critical_values():
    assert theory.critical_snr(**MODULE) == pytest.approx(1.29, abs=0.005)
    assert theory.critical_noise(**MODULE) == 0.6
    small = {"n_genes": 10, "module_size": 3, "exact": True}
    critical = theory.critical_snr(**small)
    assert (
        theory.fixed_point_snr(**small, snr=0.99 * critical) == 0 < theory.fixed_point_snr(**small, snr=1.01 * critical)
    )


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("threshold", [None, 1, 3])
@pytest.mark.parametrize("snr", [0.2, 1, 2])
def test_the_recursion_ends_at_the_fixed_point(snr, threshold, exact):
    model = MODULE | {"snr": snr, "threshold": threshold, "exact": exact}
    assert theory.noise_recursion(**model, start=20, n_steps=200)[-1] == pytest.approx(
        theory.fixed_point_snr(**model), abs=1e-6
    )


def test_threshold_range():
    low, high = theory.threshold_range(**MODULE, snr=1)
    assert 6.0 < high < 6.2
    assert theory.fixed_point_snr(**MODULE, snr=1, threshold=low - 0.01) == 0
    assert theory.fixed_point_snr(**MODULE, snr=1, threshold=low + 0.01) > 0
    assert theory.threshold_range(**MODULE, snr=2)[0] == -np.inf
    assert theory.threshold_range(**MODULE, snr=0.3) is None
    rho = theory.fixed_point_snr(**MODULE, snr=1, threshold=high)
    scores = np.random.default_rng(0).normal(size=(6000, 100)) + rho * (np.arange(6000) < 60)[:, None]
    converted = theory.threshold_range(**MODULE, snr=1, as_var_threshold=True)[1]
    assert converted == pytest.approx((high - scores.mean()) / scores.std(), rel=0.01)
    with pytest.raises(ValueError, match="module_size"):
        theory.threshold_range(n_genes=10, module_size=20, snr=1)
