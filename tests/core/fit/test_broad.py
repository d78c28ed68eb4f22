"""Broad modules stand beside the narrow ones that the fit prefers."""

import anndata as ad
import numpy as np
import pytest
import scipy.sparse as sp

import isa_plugins as isa
from isa_plugins.core.fit.broad.adding import with_projections
from isa_plugins.core.fit.broad.baseline import _are_types
from isa_plugins.core.fit.broad.module import Broad
from isa_plugins.core.isa.modules import unmeasured


def named(X):
    adata = ad.AnnData(X)
    adata.var_names = "g" + adata.var_names
    return adata


def counted(active, genes, rng, fold=5):
    """Log-normalized counts in which each active module raises its genes."""
    rate = rng.lognormal(0, 0.5, len(genes)) * fold ** (1.0 * active @ genes.T)
    counts = rng.poisson(rate / rate.sum(1, keepdims=True) * rng.lognormal(np.log(500), 0.3, (len(rate), 1)))
    X = np.log1p(counts / counts.sum(1, keepdims=True) * 1e4).astype(np.float32)
    return named(sp.csr_matrix(X))


def best_match(truth, adata):
    """For each column of ``truth``: the module whose activity follows it best, and that correlation."""
    n = truth.shape[1]
    correlations = np.corrcoef(truth.T, adata.obsm["isa_activity"].T)[:n, n:]
    return correlations.argmax(1), correlations.max(1)


@pytest.fixture(scope="module")
def patients():
    """Six patients with 60 genes each, of whom three and three share 20 more."""
    patient = np.arange(900) // 150
    active = np.column_stack([np.eye(6)[patient], patient < 3, patient >= 3])
    genes = np.repeat(np.arange(9), [60] * 6 + [20, 20, 600])[:, None] == np.arange(8)
    adata = counted(active, genes, np.random.default_rng(0))
    isa.tl.isa(adata)
    return adata, active, genes


def test_genes_that_patients_share_are_their_parent(patients):
    adata, active, genes = patients
    table = isa.get.modules(adata)
    modules, correlations = best_match(active, adata)
    assert len(table) == 8
    assert correlations.min() > 0.9
    assert list(table["broad"].iloc[modules]) == [False] * 6 + [True] * 2
    assert list(table["parent"].iloc[modules[:6]]) == list(table.index[np.repeat(modules[6:], 3)])
    assert all(modules[6 + child // 3] > modules[child] for child in range(6))
    assert isa.datasets.recovery(genes[:, 6:], adata.varm["isa"][:, modules[6:]]) > 0.85


def test_a_parent_leaves_its_children_their_loadings_and_is_scored_like_them(patients):
    adata, active, genes = patients
    modules, _ = best_match(active, adata)
    loadings = adata.varm["isa_loadings"][:, modules]
    assert (loadings[genes] > 0).all()
    assert np.median(loadings[genes[:, 0], 6]) < 0.3 * np.median(loadings[genes[:, 6], 6])
    query = isa.tl.score(adata[::3].copy(), isa.get.reference(adata), key_added="scored", copy=True)
    np.testing.assert_allclose(query.obsm["scored_activity"], query.obsm["isa_activity"], atol=1e-3)


def test_a_parent_s_genes_beyond_the_mask_are_shared_ones(patients):
    adata, active, genes = patients
    analysed = np.arange(adata.n_vars) % 4 > 0
    adata = isa.tl.isa(adata, mask_var=analysed, copy=True)
    modules, _ = best_match(active, adata)
    is_sure = adata.varm["isa_confidence"][~analysed][:, modules[6:]] > 0.5
    assert isa.datasets.recovery(genes[~analysed, 6:], is_sure) > 0.7


def test_a_common_type_without_markers_gets_a_module():
    rng = np.random.default_rng(0)
    active = np.eye(4)[rng.choice(4, 800, p=[0.15, 0.15, 0.15, 0.55])]
    genes = np.arange(600)[:, None] // 30 == np.arange(3)
    adata = counted(active[:, :3], genes, rng)
    isa.tl.isa(adata)
    assert adata.varm["isa"].shape[1] == 4
    assert best_match(active, adata)[1].min() > 0.9


def test_programs_that_do_not_exclude_each_other_leave_no_type(analysed):
    assert not isa.get.modules(analysed)["broad"].any()


def subtypes(rng, shares, shift, n_markers, diffuse):
    """Bulk samples with a few subtypes, as z-scores."""
    truth = rng.random((160, len(shares))) < shares
    genes = np.arange(2000)[:, None] // n_markers == np.arange(len(shares))
    X = shift * (1.0 * truth @ genes.T) + rng.normal(size=(160, 2000))
    X += diffuse * (rng.normal(size=(160, 40)) / np.arange(6, 46)) @ rng.normal(size=(40, 2000))
    return named(((X - X.mean(0)) / X.std(0)).astype(np.float32)), truth


@pytest.mark.parametrize(("shift", "n_markers", "diffuse"), [(4, 5, 0), (2.5, 60, 2)])
def test_the_members_of_a_subtype_of_any_size_are_one_of_its_two_groups(shift, n_markers, diffuse):
    adata, truth = subtypes(np.random.default_rng(0), [0.1, 0.5, 0.7], shift, n_markers, diffuse)
    isa.tl.isa(adata)
    modules, correlations = best_match(truth, adata)
    assert correlations.min() > 0.9
    directions = isa.get.modules(adata)["obs_direction"].to_numpy()[modules]
    assert (directions[0], directions[2]) == ("up", "down")
    expected = np.where(directions == "up", truth, ~truth)
    assert ((adata.obsm["isa"][:, modules] != 0) == expected).mean() > 0.98
    query = isa.tl.score(adata.copy(), isa.get.reference(adata), key_added="scored", copy=True)
    assert np.array_equal(query.obsm["scored"] != 0, adata.obsm["isa"] != 0)


def test_a_projection_beside_a_signed_fit_changes_none_of_its_activities():
    rng = np.random.default_rng(0)
    z, profiles, genes = rng.normal(size=(9, 30)), rng.normal(size=(30, 3)), rng.normal(size=30)
    weight = rng.uniform(0.5, 2, 30)
    options = {"var_weight": weight, "baseline": np.zeros(30), "ridge": 0.1, "nonnegative": False}
    fit = isa.Fit(profiles=profiles, penalty=np.zeros(3), **options)
    ones = np.ones(2)
    modules = unmeasured(sp.csc_array((30, 2)), sp.csc_array((9, 2)), ones, ones, n_seeds=1, n_iter=ones)
    _, both = with_projections(modules, fit, [Broad(modules[:1], genes)])

    def solved(fit):
        return fit.solve(z @ (weight[:, None] * fit.profiles))

    activities = solved(both) @ both.readout
    np.testing.assert_allclose(activities[:, :2], solved(fit)[:, :2], atol=1e-4)
    assert np.corrcoef(activities[:, 2], z @ genes)[0, 1] == pytest.approx(1)


def test_a_fit_that_may_not_search_asks_for_no_further_seeds():
    X = np.random.default_rng(0).normal(size=(100, 600))
    X[:20, :30] += 2
    calls = []

    def seeding(context, n_seeds, rng):
        calls.append(n_seeds)
        return 1.0 * (np.arange(600) < 30)[:, None]

    seeding.adaptive = True
    isa.tl.isa(named(X), refinement={"name": "joint", "max_rounds": 0}, seeding=seeding, max_rounds=1, n_permutations=0)
    assert len(calls) == 1


def test_programs_that_avoid_each_other_by_chance_are_no_types():
    on = np.random.default_rng(0).random((1000, 11)) < 0.1
    assert not _are_types(1.0 * on, alpha=0.05).any()
    on[np.flatnonzero(on[:, 0] & on[:, 1])[2:], 1] = False
    assert not _are_types(1.0 * on, alpha=0.05).any()
    on[:, :2] = np.eye(3, dtype=bool)[np.arange(1000) % 3, :2]
    assert list(np.flatnonzero(_are_types(1.0 * on, alpha=0.05))) == [0, 1]
