import numpy as np
import pytest
from scipy.optimize import minimize

import isa_plugins as isa
from isa_plugins.core.fit.transform import offsets


@pytest.mark.parametrize("nonnegative", [True, False])
def test_activities_minimize_the_stated_objective(nonnegative):
    rng = np.random.default_rng(0)
    W, d, b, z = rng.random((30, 4)), rng.random(30), rng.normal(size=30), rng.normal(1, 3, 30)
    penalty = rng.random(4) * nonnegative
    fit = isa.Fit(profiles=W, var_weight=d, baseline=b, penalty=penalty, ridge=0.3, nonnegative=nonnegative)

    def objective(a):
        return np.sum((d * z - b - W @ a) ** 2) / 2 + penalty @ a + 0.3 * a @ a / 2

    best = minimize(objective, np.zeros(4), bounds=[(0 if nonnegative else None, None)] * 4, tol=1e-12).x
    np.testing.assert_allclose(fit.solve((z @ (d[:, None] * W))[None])[0], best, atol=1e-4)


def test_cells_in_which_a_module_is_off_keep_an_order(analysed):
    for on, activity in zip(analysed.obsm["isa"].T != 0, analysed.obsm["isa_activity"].T, strict=True):
        assert len(np.unique(activity)) > 0.98 * len(activity)
        assert np.ptp(np.sort(activity)[:40]) < 0.1 * activity[on].mean()


def test_an_observations_activities_do_not_depend_on_its_neighbours():
    rng = np.random.default_rng(0)
    fit = isa.Fit(profiles=rng.random((30, 7)), var_weight=np.ones(30), baseline=np.zeros(30), penalty=np.zeros(7))
    projections = rng.normal(3, 3, (1100, 30)) @ fit.profiles
    np.testing.assert_allclose(fit.solve(projections[::-13]), fit.solve(projections)[::-13], atol=1e-6)


def test_offsets_are_the_same_a_few_batches_at_a_time(monkeypatch):
    rng = np.random.default_rng(0)
    fit = isa.Fit(profiles=np.eye(3), var_weight=np.ones(3), baseline=np.zeros(3), penalty=np.zeros(3))
    batches, truth = rng.choice(5, 3000, p=[0.05, 0.05, 0.1, 0.1, 0.7]), rng.normal(0, 0.5, (5, 3))
    projections = 6 * (rng.random((3000, 3)) < 0.3) + truth[batches] + rng.normal(0, 0.2, (3000, 3))
    typical = offsets.learn(fit, projections, batches)[0]
    whole = typical.offsets(fit, projections, batches)
    monkeypatch.setattr(offsets, "_AT_ONCE", 500)
    parts = typical.offsets(fit, projections, batches)
    np.testing.assert_allclose(parts[:4], whole[:4], atol=1e-5)
    np.testing.assert_allclose(parts - parts[0], truth - truth[0], atol=0.1)
