import tracemalloc

import anndata as ad
import numpy as np
import pytest
import samples
import scipy.sparse as sp
from samples import PLAIN

import isa_plugins as isa


def run(X, **options):
    adata = ad.AnnData(X)
    isa.tl.isa(adata, **PLAIN | options)
    assert adata.varm["isa"].shape[1]
    return adata


def read_only(X):
    X = X.toarray()
    X.flags.writeable = False
    return X


def wide_indices(X):
    X = sp.csr_array(X, copy=True)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


def unsorted_duplicates(X):
    order = np.concatenate([np.tile(np.arange(a, b)[::-1], 2) for a, b in zip(X.indptr, X.indptr[1:], strict=False)])
    return sp.csr_matrix((X.data[order] / 2, X.indices[order], 2 * X.indptr), X.shape)


FORMS = {
    "C": lambda X: X.toarray(),
    "Fortran": lambda X: X.toarray("F"),
    "float64": lambda X: X.toarray().astype(float),
    "read-only": read_only,
    "csr_array": sp.csr_array,
    "csc_matrix": sp.csc_matrix,
    "csc_array": sp.csc_array,
    "int64": wide_indices,
    "duplicates": unsorted_duplicates,
}


@pytest.mark.parametrize("depth", [130, 600], ids=["sparse kernel", "dense kernel"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_modules_and_is_left_alone(form, depth):
    X = samples.cells(depth=depth).X
    other = FORMS[form](X)
    before = other.copy()
    np.testing.assert_array_equal(run(other, n_permutations=1).varm["isa"], run(X, n_permutations=1).varm["isa"])
    for name in ("data", "indices") if sp.issparse(other) else ("real",):
        np.testing.assert_array_equal(getattr(other, name), getattr(before, name))


def test_sparse_data_is_never_densified():
    X = sp.random_array((6000, 6000), density=0.004, format="csr", dtype=np.float32, random_state=0)
    run(X[:300])
    tracemalloc.start()
    run(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000 * 6000  # a quarter of the dense matrix


def test_constant_and_missing_rows_and_columns_score_zero(bulk, monkeypatch):
    lines = []
    monkeypatch.setattr("isa_plugins.host.log.info", lines.append)
    X = np.pad(bulk.X, ((0, 2), (0, 3)))
    X[:, -1], X[:-2, -2], X[-1] = np.nan, 7, np.nan
    padded = run(X, var_threshold=-0.5, direction="both")
    plain = run(bulk.X, var_threshold=-0.5, direction="both")
    assert sum("3 genes and 2 observations" in line for line in lines) == 1
    np.testing.assert_array_equal(padded.varm["isa"], np.pad(plain.varm["isa"], ((0, 3), (0, 0))))
    for key in ("isa", "isa_activity"):
        np.testing.assert_array_equal(padded.obsm[key], np.pad(plain.obsm[key], ((0, 2), (0, 0))))


def test_nan_is_missing_and_not_zero(bulk):
    bulk.X = np.where(np.random.default_rng(0).random(bulk.shape) < 0.1, np.nan, bulk.X + 100)
    isa.tl.isa(bulk)
    assert min(samples.scores(bulk)) > 0.9


def test_large_mean_and_small_spread(bulk):
    X = np.round(bulk.X * 64) / 64  # exact in float32 after the shift
    np.testing.assert_allclose(run(X + np.float32(1e5)).varm["isa"], run(X).varm["isa"], atol=1e-4)


def test_masks_equal_subsetting(bulk):
    bulk.var["highly_variable"], keep = np.arange(200) % 5 > 0, np.arange(90) > 9
    isa.tl.isa(bulk, mask_obs=keep, **PLAIN)
    part = run(bulk.X[keep][:, bulk.var["highly_variable"]])
    np.testing.assert_array_equal(bulk.varm["isa"][bulk.var["highly_variable"]], part.varm["isa"])
    np.testing.assert_array_equal(bulk.obsm["isa"][keep], part.obsm["isa"])
    assert not bulk.varm["isa"][::5].any()
    assert not bulk.obsm["isa_activity"][~keep].any()
    isa.tl.isa(bulk, mask_var=None, **PLAIN)
    assert bulk.varm["isa"][::5].any()


def test_layer_is_read_and_raw_is_not(bulk):
    expected = run(bulk.X).varm["isa"]
    bulk.raw = samples.bulk(rng=5)
    bulk.layers["values"], bulk.X = bulk.X, None
    with pytest.raises(ValueError, match=r"X is None.*values"):
        isa.tl.isa(bulk)
    isa.tl.isa(bulk, layer="values", **PLAIN)
    np.testing.assert_array_equal(bulk.varm["isa"], expected)


@pytest.mark.filterwarnings("ignore::anndata.ImplicitModificationWarning")
def test_a_view_leaves_its_parent_alone(bulk):
    view = bulk[:80]
    isa.tl.isa(view, **PLAIN)
    assert view.obsm["isa"].shape[0] == 80
    assert "isa" not in {*bulk.uns, *bulk.varm, *bulk.obsm}


def test_raw_counts_get_a_warning():
    with pytest.warns(isa.IsaWarning, match="normalize_total"):
        isa.tl.isa(samples.cells(log_normalize=False), **PLAIN)


@pytest.mark.parametrize("value", [np.inf, -np.inf])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix])
def test_infinity(bulk, value, form):
    bulk.X[3, 4] = value
    bulk.X = form(bulk.X)
    with pytest.raises(ValueError, match=r"infinite.*gene4.*NaN"):
        isa.tl.isa(bulk)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask_var": np.zeros(200, bool)}, "mask_var is all False"),
        ({"mask_var": np.ones(7, bool)}, "mask_var has the wrong length"),
        ({"mask_obs": np.ones(90)}, "mask_obs must be boolean"),
        ({"mask_obs": "nope"}, "not a column of .obs"),
        ({"mask_obs": np.arange(90) < 2}, "Too little data"),
        ({"mask_var": np.arange(200) < 2}, "Too little data"),
        ({"layer": "nope"}, "The layers are: other\\.$"),
        ({"weight": "nope"}, "Choose from: abs, binary, linear, "),
        ({"key_added": "a/b"}, "'/'"),
        ({"key_added": "x_activity"}, "must not end in"),
        ({"var_threshold": []}, "var_threshold"),
        ({"obs_threshold": np.nan}, "obs_threshold"),
        ({"n_seeds": 0}, "n_seeds"),
        ({"n_permutations": -1}, "n_permutations"),
        ({"tol": 0}, "tol"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"rng": "a"}, "rng"),
        ({"seeding": []}, "seeding is empty"),
        ({"seeding": "genes"}, "Its options are: genes"),
        ({"fusion": {"name": "correlation", "min_correlation": 2}}, "min_correlation"),
    ],
)
def test_bad_options_change_nothing(bulk, options, message):
    bulk.layers["other"] = bulk.X
    with pytest.raises(ValueError, match=message):
        isa.tl.isa(bulk, **options)
    assert "isa" not in {*bulk.uns, *bulk.varm, *bulk.obsm}
