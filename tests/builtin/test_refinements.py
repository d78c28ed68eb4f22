import anndata as ad
import numpy as np
import oracle
import pytest
import samples
import scipy.sparse as sp
from samples import bare

import isa_plugins as isa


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
        ({"fusion": {"name": "programs", "min_genes": 4}}, "none"),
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


def test_missing_values_do_not_shrink_an_activity(analysed_bulk):
    bulk = analysed_bulk
    on, query = bulk.obsm["isa"][:, 0] > 0, bare(bulk)
    query.X[:, ::2] = np.nan
    isa.tl.score(query, bulk)
    assert query.obsm["isa_activity"][on, 0].mean() == pytest.approx(bulk.obsm["isa_activity"][on, 0].mean(), rel=0.2)


@pytest.mark.xfail(strict=True, reason="The fit's gene threshold is too high for modules this faint.")
def test_faint_modules_get_better_members_than_their_fixed_points():
    adata = isa.datasets.many_modules(n_obs=300, n_vars=600, n_modules=12, noise=2.4)
    plain, joint = (isa.tl.isa(adata, refinement=name, copy=True) for name in ("none", "joint"))
    assert joint.uns["isa"]["modules"]["strength"].median() < 1.2
    assert samples.scores(joint)[1] > samples.scores(plain)[1] + 0.01


@pytest.mark.parametrize(("refinement", "once"), [("joint", True), ("none", False)])
def test_a_fit_that_searches_on_takes_over_after_one_round(cells, refinement, once):
    rounds = []

    def fusion(candidates, context):
        rounds.append(len(context.found))
        return isa.builtin.Programs()(candidates, context)

    isa.tl.isa(cells, fusion=fusion, refinement=refinement)
    assert (rounds == [0]) == once


def test_the_fit_says_how_it_ended(analysed):
    params = analysed.uns["isa"]["params"]
    assert params["fit_converged"]
    assert params["fit_steps"] > 1
    assert params["fit_objective"] < 0


def test_a_limit_that_ends_the_fit_is_told():
    adata = isa.datasets.many_modules(n_obs=200, n_vars=400, n_modules=12)
    with pytest.warns(isa.IsaWarning, match="still improving"):
        isa.tl.isa(adata, n_seeds=4, refinement={"name": "joint", "max_rounds": 1})
    assert not adata.uns["isa"]["params"]["fit_converged"]
