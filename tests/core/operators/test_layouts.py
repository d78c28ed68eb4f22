"""The layouts that spare a copy of the data give what the plain NumPy matrices do."""

import numpy as np
import pytest
import scipy.sparse as sp

from isa_plugins.builtin import normalizers
from isa_plugins.core.matrix.data import Data
from isa_plugins.core.matrix.scaling import checked
from isa_plugins.core.operators import dense
from isa_plugins.core.operators.dense import DenseProjection
from isa_plugins.core.operators.layouts import MixedProjection, SparseProjection
from isa_plugins.core.operators.projections import View, in_memory
from isa_plugins.core.operators.squares import squares

#: For each layout: the rates of 150 genes' counts, and the type of the matrix.
LAYOUTS = {
    DenseProjection: (np.full(150, 1.0), np.asarray),
    MixedProjection: (np.repeat([1.0, 0.02], 75), sp.csr_array),
    SparseProjection: (np.full(150, 0.025), sp.csr_array),
}


@pytest.fixture(autouse=True)
def small_strips(monkeypatch):
    monkeypatch.setattr(dense, "_STRIP_ENTRIES", 1)


def views(X, normalizer):
    data = Data(X)
    return [View(data, checked(scaling, data.shape)) for scaling in normalizer(data)]


def counts(rates):
    return np.random.default_rng(0).poisson(rates, (700, len(rates))).astype(np.float32)


@pytest.mark.parametrize("shape", [(1, 1), (64, 128), (200, 70)])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_dense_layout_gives_back_its_rows_and_its_transpose(shape, order):
    rng = np.random.default_rng(0)
    matrix = np.asarray(rng.normal(size=shape), np.float32, order=order)
    shuffled = rng.permutation(len(matrix))
    laid_out = DenseProjection.of(matrix)
    np.testing.assert_array_equal(laid_out.rows(slice(None)), matrix)
    np.testing.assert_array_equal(laid_out.transposed().rows(slice(None)), matrix.T)
    np.testing.assert_array_equal(laid_out.transposed(shuffled).rows(slice(None)), matrix[shuffled].T)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("normalizer", [normalizers.genes_first, normalizers.none], ids=["centred", "not centred"])
def test_squared_z_scores(layout, normalizer):
    rates, stored_as = LAYOUTS[layout]
    X = counts(rates)
    _, view = views(stored_as(X), normalizer)
    assert isinstance(view.laid_out.projection, layout)
    expected = np.square((X - X.mean(0)) / X.std(0))
    rng = np.random.default_rng(1)
    over_obs = rng.random((X.shape[0], 70))
    over_genes = rng.random((X.shape[1], 70))
    operator = squares(view)
    np.testing.assert_allclose(operator @ over_genes, expected @ over_genes, rtol=1e-3)
    np.testing.assert_allclose(operator.T @ over_obs, expected.T @ over_obs, rtol=1e-3)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("has_missing", [False, True])
def test_the_default_maps_are_standardized_genes_and_then_standardized_rows(layout, has_missing):
    rates, stored_as = LAYOUTS[layout]
    X = counts(rates)
    if has_missing:
        X[3, 5] = np.nan
    maps = in_memory(*views(stored_as(X), normalizers.genes_first))

    def unit(values, axis):
        centred = values - np.nanmean(values, axis, keepdims=True)
        return centred / np.sqrt(np.nansum(centred**2, axis, keepdims=True))

    by_gene = unit(X.astype(float), 0)
    by_row = unit(by_gene, 1)
    n_obs, n_vars = X.shape
    np.testing.assert_allclose(maps.to_var.of_dense(np.eye(n_obs, dtype="f4")), np.nan_to_num(by_gene), atol=1e-5)
    np.testing.assert_allclose(maps.to_obs.of_dense(np.eye(n_vars, dtype="f4")), np.nan_to_num(by_row).T, atol=1e-5)
