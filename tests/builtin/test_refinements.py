import anndata as ad
import numpy as np
import oracle
import pytest
import samples
import scipy.sparse as sp
from scipy.optimize import minimize

import isa_plugins as isa


def bare(adata):
    return ad.AnnData(adata.X.copy(), adata.obs.copy(), adata.var.copy())


@pytest.fixture(scope="module")
def responding():
    """Three types, and in half of all cells a response in genes that the first type expresses most."""
    rng = np.random.default_rng(0)
    kind, on = rng.choice(3, 900, p=[0.25, 0.35, 0.4]), rng.random(900) < 0.5
    rates = np.tile(rng.lognormal(-1.5, 1, 600), (900, 1))
    for k in range(3):
        rates[np.ix_(kind == k, np.arange(40) + 40 * k)] *= 8
    rates[:, 120:145] = np.outer(np.where(on, 0.4, 0.04) * np.where(kind == 0, 5, 1), rng.lognormal(0, 0.5, 25))
    X = rng.poisson(rates * rng.lognormal(0, 0.3, (900, 1)))
    return ad.AnnData(
        sp.csr_matrix(np.log1p(X / X.sum(1, keepdims=True) * 1e3), dtype=np.float32), {"kind": kind, "on": on}
    )


def test_a_program_across_types_comes_free_of_the_type_that_expresses_it(responding):
    truth, others = (np.arange(600) // 120 == 1) & (np.arange(600) < 145), responding.obs["kind"].to_numpy() > 0
    isa.tl.isa(responding)
    assert isa.datasets.recovery(truth[:, None], responding.varm["isa"]) > 0.9
    activity = responding.obsm["isa_activity"][:, responding.varm["isa"][truth].sum(0).argmax()]
    assert np.corrcoef(activity[others], responding.obs["on"][others])[0, 1] > 0.8
    assert responding.varm["isa"].shape[1] == 4


@pytest.mark.parametrize("n_obs", [6, 8, 12])
def test_few_samples_in_two_equal_groups(n_obs):
    rng, truth = np.random.default_rng(n_obs), np.arange(800)[:, None] // 60 == [0, 1]
    X = rng.normal(5, 2, 800) + rng.normal(0, 0.3, (n_obs, 800)) + np.outer(np.arange(n_obs) % 2, truth @ [2, -2])
    assert isa.datasets.recovery(truth, isa.tl.isa(ad.AnnData(X), copy=True).varm["isa"]) > 0.9


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "joint"),
        ({"weight": "binary"}, "joint"),
        ({"fusion": "programs"}, "none"),
        ({"threshold": "zscore"}, "none"),
        ({"var_threshold": 1.5}, "none"),
        ({"obs_threshold": 1}, "none"),
        ({"obs_threshold": 1, "refinement": "joint"}, "joint"),
    ],
)
def test_who_sets_a_threshold_or_fusion_gets_fixed_points(bulk, options, expected):
    isa.tl.isa(bulk, **options)
    assert bulk.uns["isa"]["params"]["refinement"] == expected
    assert ("fit" in bulk.uns["isa"]["model"]) == (expected == "joint")
    if expected == "none":
        oracle.assert_fixed_points(bulk)


def test_a_hierarchy_takes_no_refinement(bulk):
    with pytest.raises(ValueError, match="no refinement"):
        isa.tl.hierarchy(bulk, refinement="joint")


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


@pytest.mark.parametrize("kind", ["bulk", "cells"])
@pytest.mark.parametrize("normalizer", ["genes_first", "standard", "none"])
def test_scoring_the_reference_gives_its_activities(request, reloaded, kind, normalizer):
    adata = request.getfixturevalue(kind)
    if kind == "bulk":
        adata.X[1, :40] = np.nan
    isa.tl.isa(adata, normalizer=normalizer)
    query = isa.tl.score(bare(adata[::-3]), reloaded(adata), ["M1", "M0"], copy=True)
    np.testing.assert_allclose(query.obsm["isa_activity"], adata.obsm["isa_activity"][::-3, [1, 0]], atol=1e-3)
    again = isa.tl.score(bare(query), reloaded(query), "M0", copy=True)
    np.testing.assert_allclose(again.obsm["isa_activity"], query.obsm["isa_activity"][:, [1]], atol=1e-3)


def test_missing_values_do_not_shrink_an_activity(bulk):
    isa.tl.isa(bulk)
    on, query = bulk.obsm["isa"][:, 0] > 0, bare(bulk)
    query.X[:, ::2] = np.nan
    isa.tl.score(query, bulk)
    assert query.obsm["isa_activity"][on, 0].mean() == pytest.approx(bulk.obsm["isa_activity"][on, 0].mean(), rel=0.2)


@pytest.mark.parametrize("refinement", ["joint", "none"])
@pytest.mark.parametrize("dense", [False, True])
def test_loadings_reach_genes_outside_the_mask(cells, tmp_path, refinement, dense):
    members = np.flatnonzero(cells.varm["truth"][:, 0])
    hidden, odd = (
        members[np.argsort(-cells.X[:, members].mean(0).A1)[:4]],
        np.flatnonzero(~cells.varm["truth"].any(1))[:3],
    )
    X = cells.X.toarray()
    X[:, odd[0]], X[5, odd[1]], X[::2, hidden[0]], X[:, odd[2]] = 0, np.inf, np.nan, np.nan
    cells.X, cells.var["highly_variable"] = X if dense else sp.csr_matrix(X), ~np.isin(np.arange(500), [*hidden, *odd])
    isa.tl.isa(cells, refinement=refinement)
    module, names = int(cells.varm["isa"][members].sum(0).argmax()), set(cells.var_names[hidden])
    assert not cells.varm["isa"][hidden].any()
    assert np.isfinite(cells.varm["isa_loadings"]).all()
    assert not cells.varm["isa_loadings"][odd[[0, 2]]].any()
    assert names <= set(isa.get.genes(cells, module, loadings=True, n_top=len(members))["gene"])
    panel = isa.pl.genes(cells, module, loadings=True, n_genes=len(members), show=False)
    assert names <= {label.get_text() for label in panel.get_yticklabels()}
    table = isa.tl.enrich(cells, {"hidden": names}, module, n_loadings=len(members))
    assert table[["n_overlap", "n_module"]].to_numpy().tolist() == [[4, len(members)]]
    cells.X = None
    isa.report(cells, tmp_path / "a.html")
    assert all(f">{name}<" in (tmp_path / "a.html").read_text() for name in names)


def test_loadings_go_with_their_result(analysed):
    with pytest.raises(ValueError, match="share a place"):
        isa.tl.isa(analysed, key_added="isa_loadings")
    query = isa.tl.isa(analysed, **samples.PLAIN, copy=True)
    with pytest.warns(isa.IsaWarning, match="own result"):
        isa.tl.score(query, analysed)
    with pytest.raises(KeyError, match="no loadings"):
        isa.get.genes(query, loadings=True)
