import numpy as np
import pytest

import isa_plugins as isa


@pytest.mark.parametrize("form", [lambda X: X, lambda X: X.toarray()], ids=["sparse", "dense"])
def test_the_null_keeps_genes_and_depths_and_loses_modules(cells, form):
    data = isa.Data(form(cells.X))
    null = isa.builtin.null_models.matched(data, np.random.default_rng(0))
    assert isinstance(null, np.ndarray) == isinstance(data.X, np.ndarray)
    before, after = cells.X.toarray(), null if isinstance(null, np.ndarray) else null.toarray()
    np.testing.assert_array_equal(np.sort(before, 0), np.sort(after, 0))
    assert np.corrcoef((before > 0).sum(1), (after > 0).sum(1))[0, 1] > 0.85
    genes = cells.varm["truth"][:, 0]
    assert after[:, genes].sum(1).var() < before[:, genes].sum(1).var() / 3
