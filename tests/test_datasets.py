import numpy as np
import pytest
import scipy.sparse as sp

from isa_plugins import datasets


def test_values_are_the_factors_plus_noise():
    adata = datasets.many_modules(n_obs=100, n_vars=200, n_modules=7, n_factors=3, noise=0.25)
    assert {*adata.varm["truth"].sum(1), *adata.obsm["truth"].sum(1)} == {3}
    assert 0.24 < np.abs(adata.X - 1.0 * adata.obsm["truth"] @ adata.varm["truth"].T).max() <= 0.2501


def test_two_modules_have_the_papers_sizes_and_can_be_rescaled():
    adata = datasets.two_modules()
    assert (adata.varm["truth"].sum(0).tolist(), adata.obsm["truth"].sum(0).tolist()) == ([250, 250], [50, 50])
    assert adata.varm["truth"].all(1).sum() == 100
    assert np.linalg.matrix_rank(datasets.rescale(adata).X[:30, :250], tol=1e-4) == 1


def test_cells_are_sparse_seeded_counts_with_raised_modules():
    adata, again = (datasets.cells(n_obs=500, log_normalize=False) for _ in range(2))
    assert sp.issparse(adata.X)
    assert not (adata.X != again.X).nnz
    on, totals = adata.obsm["truth"][:, 10], np.ravel(adata.X[:, adata.varm["truth"][:, 10]].sum(1))
    assert totals[on].mean() > 2 * totals[~on].mean()


def test_recovery_and_relevance():
    truth, found = np.array([[1, 1, 0, 0], [0, 0, 1, 1]]).T, np.array([[0.5, -1, 1, 0]]).T
    assert datasets.recovery(truth, found) == pytest.approx((2 / 3 + 1 / 4) / 2)
    assert datasets.relevance(truth, found) == pytest.approx(2 / 3)
    assert datasets.recovery(truth, found[:, :0]) == 0
