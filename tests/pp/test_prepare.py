"""From raw values to those that tl.isa takes."""

import anndata as ad
import dask.array as da
import numpy as np
import pytest
import samples
import scanpy as sc
import scipy.sparse as sp

import isa_plugins as isa


def named(X):
    adata = ad.AnnData(X.astype(np.float32))
    adata.var_names = "g" + adata.var_names
    return adata


def cells():
    return samples.cells(log_normalize=False)


def libraries(n_obs=12, level=6):
    rng = np.random.default_rng(0)
    means = np.outer(rng.lognormal(0, 0.4, n_obs), rng.lognormal(level, 1.5, 2500))
    means[::2, :50] *= 4
    return named(rng.poisson(rng.gamma(30, means / 30)))


def intensities():
    rng = np.random.default_rng(0)
    X = rng.lognormal(16, 2, 400) * rng.lognormal(0, 0.2, (16, 400)) * rng.lognormal(0, 0.5, (16, 1))
    X[::2, :30] *= 4
    X[rng.random(X.shape) < 0.1] = 0
    X[3:, -1] = 0
    return named(X)


def dense(X):
    return X.toarray() if sp.issparse(X) else np.asarray(X)


def test_cells_get_scanpys_recipe_and_keep_their_counts():
    adata, expected = cells(), cells()
    isa.pp.prepare(adata, n_top_genes=200)
    assert (adata.layers["counts"] != expected.X).nnz == 0
    seen = expected.X.getnnz(0) >= 3
    sc.pp.normalize_total(expected, target_sum=1e4)
    sc.pp.log1p(expected)
    candidates = expected[:, seen].copy()
    sc.pp.highly_variable_genes(candidates, n_top_genes=200)
    assert type(adata.X) is type(expected.X)
    np.testing.assert_allclose(dense(adata.X), dense(expected.X), rtol=1e-5)
    assert list(adata.var_names[adata.var["highly_variable"]]) == list(candidates.var.query("highly_variable").index)
    assert adata.uns["isa_prepared"]["assay"] == "cells"


@pytest.mark.parametrize("fraction", [1, 0.93])
def test_bulk_counts_are_scaled_by_median_ratios_and_logged(fraction):
    adata = libraries()
    adata.X *= fraction
    adata.X[::2, 0] = adata.X[::2].sum(1)  # one gene takes half of these libraries
    counts = adata.X.copy()
    isa.pp.prepare(adata)
    factors = (2**adata.X - 1).sum(1, keepdims=True) / counts.sum(1, keepdims=True)
    np.testing.assert_allclose(adata.X, np.log2(1 + counts * factors), rtol=1e-3)
    assert abs(adata.X[::2, 50:].mean() - adata.X[1::2, 50:].mean()) < 0.03
    assert 0.5e6 < np.median((2**adata.X - 1).sum(1)) < 2e6
    assert adata.var["highly_variable"].sum() == 2000
    assert adata.var["highly_variable"].iloc[:50].mean() > 0.9


def test_zeros_among_intensities_are_missing():
    adata = intensities()
    isa.pp.prepare(adata)
    assert np.array_equal(np.isnan(adata.X), adata.layers["counts"] == 0)
    assert np.ptp(np.nanmedian(adata.X[:, 30:] - np.nanmean(adata.X[:, 30:], 0), axis=1)) < 0.2
    assert list(adata.var["highly_variable"]) == [True] * 399 + [False]
    isa.tl.isa(adata)
    assert isa.datasets.recovery((np.arange(400) < 30)[:, None], adata.varm["isa"]) > 0.8


def test_antibody_counts_get_centred_log_ratios_and_stay_sparse():
    counts = np.random.default_rng(0).poisson([0.5, 3, 40, 200], (100, 4))
    adata = named(sp.csr_matrix(counts))
    isa.pp.prepare(adata, "proteins")
    expected = np.log1p(counts / np.exp(np.log1p(counts).mean(1, keepdims=True)))
    np.testing.assert_allclose(adata.X.toarray(), expected, rtol=1e-5)


def test_peaks_and_spots_are_told_and_get_their_own_features():
    counts = sp.csr_matrix(np.random.default_rng(0).poisson(0.3, (60, 2400)))
    peaks, spots = named(counts), named(counts)
    peaks.var_names = [f"chr1:{1000 * i + 100}-{1000 * i + 600}" for i in range(2400)]
    spots.obsm["spatial"] = np.zeros((60, 2))
    for adata, assay, n_features in ((peaks, "peaks", 2400), (spots, "spots", 2000)):
        isa.pp.prepare(adata)
        assert (adata.uns["isa_prepared"]["assay"], adata.var["highly_variable"].sum()) == (assay, n_features)


def test_other_kinds_of_features_in_a_10x_file_do_not_count():
    adata = cells()
    adata.var["feature_types"] = ["Antibody Capture"] * 5 + ["Gene Expression"] * 495
    isa.pp.prepare(adata)
    np.testing.assert_allclose(adata.X[:, 5:].expm1().sum(1), 1e4, rtol=1e-4)
    assert not adata.var["highly_variable"].iloc[:5].any()


def test_fractional_counts_of_cells_are_raw():
    adata = cells()
    adata.X = adata.X * 0.3
    isa.pp.prepare(adata)
    np.testing.assert_allclose(dense(adata.X), dense(samples.cells().X), atol=1e-4)


def test_it_asks_where_it_cannot_tell():
    adata = libraries(level=0.5)
    with pytest.raises(ValueError, match=r"unclear whether these are cells, bulk samples or proteins.*assay="):
        isa.pp.prepare(adata)
    isa.pp.prepare(adata, "bulk")
    assert adata.uns["isa_prepared"]["target"] == pytest.approx(np.median(adata.layers["counts"].sum(1)))


@pytest.mark.parametrize("assay", [None, "cells"])
@pytest.mark.parametrize("state", ["logged", "scaled", "scaled without centring", "log2 bulk", "prepared", "infinite"])
def test_what_is_not_raw_is_refused_and_stays_as_it_is(state, assay):
    adata = libraries() if state == "log2 bulk" else cells() if state in ("prepared", "infinite") else samples.cells()
    if state.startswith("scaled"):
        adata.X = dense(adata.X)
        sc.pp.scale(adata, zero_center=state == "scaled")
    elif state == "log2 bulk":
        adata.X = np.log2(adata.X + 1)
    elif state == "prepared":
        isa.pp.prepare(adata)
    elif state == "infinite":
        adata.X.data[0] = np.inf
    before = adata.copy()
    with pytest.raises(ValueError, match=r"not raw|prepared already|infinite"):
        isa.pp.prepare(adata, assay)
    np.testing.assert_array_equal(dense(adata.X), dense(before.X))
    assert (set(adata.layers), set(adata.uns), list(adata.var)) == (
        set(before.layers),
        set(before.uns),
        list(before.var),
    )


def test_no_layer_is_lost_and_restored_counts_are_prepared_again():
    adata = cells()
    adata.layers["counts"] = 2 * adata.X
    isa.pp.prepare(adata)
    assert (adata.layers["counts"] != 2 * adata.layers["isa_raw"]).nnz == 0
    adata.X = adata.layers["isa_raw"].copy()
    isa.pp.prepare(adata, "peaks")
    assert adata.uns["isa_prepared"]["assay"] == "peaks"


def test_a_view_leaves_its_original_alone():
    adata = libraries()
    view = adata[:8]
    isa.pp.prepare(view)
    np.testing.assert_array_equal(adata.X, libraries().X)
    assert view.X.max() < 20


@pytest.mark.parametrize("make", [cells, libraries, intensities])
def test_lazy_data_stays_lazy(make):
    adata, lazy = make(), make()
    lazy.X = da.from_array(lazy.X, (7 if lazy.n_obs < 50 else 150, -1))
    for own in (adata, lazy):
        isa.pp.prepare(own, n_top_genes=300)
    assert isinstance(lazy.X, da.Array)
    np.testing.assert_allclose(dense(lazy.X.compute()), dense(adata.X), rtol=1e-5)
    assert lazy.var["highly_variable"].equals(adata.var["highly_variable"])


@pytest.mark.parametrize("make", [cells, libraries, intensities])
def test_a_raw_query_is_prepared_as_the_reference_was(make, reloaded):
    adata = make()
    isa.pp.prepare(adata)
    isa.tl.isa(adata)
    reference = reloaded(isa.get.reference(adata))
    raw = make()[:8].copy()
    otherwise = raw.copy()
    isa.pp.prepare(otherwise, "proteins" if make is cells else "cells")
    for query in (raw, otherwise, samples.bare(adata[:8]), raw[:1].copy(), samples.bare(adata[:1])):
        isa.tl.score(query, reference)
        np.testing.assert_allclose(query.obsm["isa_activity"], adata.obsm["isa_activity"][: query.n_obs], atol=2e-3)
    np.testing.assert_array_equal(dense(raw.X), dense(make().X[:8]))


def test_rows_are_samples_in_bulk_data_and_not_in_cells(analysed):
    adata = libraries()
    adata.obs["group"] = ["treated", "control"] * 6
    adata.obs["name"] = adata.obs_names
    isa.pp.prepare(adata)
    isa.tl.isa(adata)
    by_name = isa.tl.contrast(adata, "group", sample="name")
    by_row = isa.tl.contrast(adata, "group")
    np.testing.assert_allclose(by_row["p_value"], by_name["p_value"])
    assert by_row["p_adj"].min() < 1e-6
    assert isa.pl.contrast(adata, show=False) is not None
    with pytest.raises(ValueError, match=r"no replicates.*sample="):
        isa.tl.contrast(analysed, "state")


def test_among_few_samples_a_noisy_gene_is_not_sure():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10, 3000)) * np.where(np.arange(3000) % 15 == 0, 1.0, 0.2)
    X[::2, :60] += 1.5
    adata = named(X + 8)
    isa.tl.isa(adata)
    module = adata.varm["isa"][:60].sum(0).argmax()
    is_sure = adata.varm["isa_confidence"][:, module] >= 0.9
    assert adata.varm["isa"][60:, module].any()
    assert is_sure[:60].sum() > 40
    assert is_sure[60:].sum() <= 1
