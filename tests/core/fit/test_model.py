import numpy as np
import pytest
from scipy.optimize import minimize

import isa_plugins as isa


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
