"""The layouts that spare a copy of the data give what the plain NumPy matrices do."""

import numpy as np
import pytest
import scipy.sparse as sp

import isa_plugins as isa
from isa_plugins.builtin import normalizers
from isa_plugins.core.matrix.data import DENSE_FROM, Data
from isa_plugins.core.matrix.scaling import checked
from isa_plugins.core.noise.standardized import Standardized
from isa_plugins.core.operators import dense, derived, layouts
from isa_plugins.core.operators.dense import DenseProjection
from isa_plugins.core.operators.layouts import MixedProjection, SparseProjection
from isa_plugins.core.operators.projections import View, in_memory
from isa_plugins.core.operators.squares import Squares

#: For each layout: the rates of 150 genes' counts, and the type of the matrix.
LAYOUTS = {
    DenseProjection: (np.full(150, 1.0), np.asarray),
    MixedProjection: (np.repeat([1.0, 0.02], 75), sp.csr_array),
    SparseProjection: (np.full(150, 0.025), sp.csr_array),
}


@pytest.fixture(autouse=True)
def small_strips(monkeypatch):
    monkeypatch.setattr(dense, "_STRIP_ENTRIES", 1)
    monkeypatch.setattr(layouts, "_SMALL_MATRIX", 0)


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
def test_products_with_the_z_scores_and_their_squares(layout, normalizer):
    rates, stored_as = LAYOUTS[layout]
    X = counts(rates)
    _, view = views(stored_as(X), normalizer)
    assert isinstance(view.laid_out.projection, layout)
    z = (X - X.mean(0)) / X.std(0)
    squares = Squares(view)
    rng = np.random.default_rng(1)
    for multiply, matrix in ((squares.onto_obs, z.T), (squares.onto_var, z)):
        rows = rng.normal(size=(70, len(matrix))) * (rng.random((70, len(matrix))) < 0.3)
        weights = np.abs(np.sin(rows))
        linear, of_squares, weighted = multiply(rows, weights)
        np.testing.assert_allclose(of_squares, rows**2 @ matrix**2, rtol=1e-3)
        np.testing.assert_allclose(weighted, weights @ matrix**2, rtol=1e-3)
        if matrix is z:
            linear -= rows.sum(1, keepdims=True) * squares.means(sp.csc_array(np.ones((len(z), 1))))
        else:
            linear -= linear.mean(1, keepdims=True)
        np.testing.assert_allclose(linear, rows @ matrix, atol=2e-3)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("n_genes", [40, 150], ids=["some genes", "all genes"])
def test_cross_products_are_a_step_without_thresholds(layout, n_genes, monkeypatch):
    monkeypatch.setattr(derived, "_PANELS_PER_STRIP", 2)
    rates, stored_as = LAYOUTS[layout]
    maps = in_memory(*views(stored_as(counts(rates)), normalizers.genes_first))
    rng = np.random.default_rng(1)
    genes = rng.permutation(150)[:n_genes]
    covariates = np.linalg.qr(rng.normal(size=(700, 3)))[0].astype(np.float32)
    scores = maps.to_obs.of_dense(np.eye(150, dtype=np.float32)[genes])
    expected = maps.to_var.of_dense(scores - scores @ covariates @ covariates.T)
    np.testing.assert_allclose(maps.cross(genes, covariates), expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("batch_key", [None, "batch"])
def test_the_layout_of_sparse_cells_does_not_change_their_modules(batch_key, monkeypatch):
    adata = isa.datasets.cells(n_obs=900, n_vars=800, n_types=3, programs=[0.2], depth=150)
    adata.obs["batch"] = np.arange(adata.n_obs) % 3
    assert adata.X.nnz < DENSE_FROM * np.prod(adata.shape)
    mixed = isa.tl.isa(adata, batch_key=batch_key, copy=True)
    monkeypatch.setattr(layouts, "_SMALL_MATRIX", np.inf)
    isa.tl.isa(adata, batch_key=batch_key)
    assert adata.varm["isa"].shape[1] >= 3
    np.testing.assert_allclose(mixed.varm["isa"], adata.varm["isa"], atol=0.01)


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


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("n_batches", [1, 3])
def test_both_kinds_of_residual_maps_regress_out_batches_and_covariates(layout, n_batches):
    rates, stored_as = LAYOUTS[layout]
    X = counts(rates)
    rng = np.random.default_rng(1)
    batches = np.arange(len(X)) % n_batches
    design = np.column_stack([np.eye(n_batches)[batches], rng.normal(size=len(X))])
    basis = np.linalg.qr(design)[0]
    covariates = np.column_stack([np.full(len(X), len(X) ** -0.5), basis[:, -1]]).astype(np.float32)
    z = (X - X.mean(0)) / X.std(0)
    residual = z - basis @ (basis.T @ z)

    maps = in_memory(*views(stored_as(X), normalizers.genes_first))
    standardized = Standardized(Data(stored_as(X), batches=batches), [maps], [slice(0, 150)], lambda: covariates)
    plain_maps = standardized.residual_maps()
    fast_maps = standardized.residual_maps_with_squares()
    for plain, fast, matrix in zip(plain_maps, fast_maps, (residual.T, residual), strict=True):
        rows = rng.random((5, len(matrix)), np.float32) * (rng.random((5, len(matrix))) < 0.3)
        np.testing.assert_allclose(plain(rows), rows @ matrix, atol=2e-3)
        np.testing.assert_allclose(fast(rows, rows)[0], rows @ matrix, atol=2e-3)
