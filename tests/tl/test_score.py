from dataclasses import replace

import anndata as ad
import numpy as np
import pytest
import samples
import scipy.sparse as sp
from samples import bare

import isa_plugins as isa


def scored(query, reference, **options):
    return isa.tl.score(query, reference, copy=True, **options).obsm["isa_activity"]


def square_roots(data):
    return [replace(s, transform=lambda b: abs(b) ** 0.5) for s in isa.builtin.normalizers.standard(data)]


@pytest.mark.parametrize("normalizer", ["genes_first", "standard", "none", "roots"])
def test_the_reference_gets_its_own_activities_back(bulk, reloaded, normalizer):
    @isa.hookimpl
    def isa_normalizers():
        return {"roots": square_roots}

    bulk.X[0], bulk.X[1, :9], bulk.layers["values"] = 0, np.nan, bulk.X
    bulk.X, bulk.var["highly_variable"] = -bulk.X, np.arange(200) % 7 > 0
    with isa.register(isa_normalizers):
        isa.tl.isa(bulk, layer="values", normalizer=normalizer, **samples.PLAIN)
        reference = reloaded(bulk)
        isa.tl.score(reference, reference)
    np.testing.assert_allclose(reference.obsm["isa_activity"], bulk.obsm["isa_activity"], atol=1e-4)
    np.testing.assert_array_equal(reference.obsm["isa"], bulk.obsm["isa"])


def test_order_company_and_form_do_not_matter(analysed):
    query = bare(analysed[[7, 3], np.random.default_rng(0).permutation(500)])
    expected = analysed.obsm["isa_activity"][[7, 3]]
    np.testing.assert_allclose(scored(query, analysed), expected, atol=1e-4)
    query.X = query.X.toarray()
    np.testing.assert_allclose(scored(query[:1].copy(), analysed[:5, 100:].copy()), expected[:1], atol=1e-4)
    query.var_names = query.var.pop("symbol").tolist()
    np.testing.assert_allclose(scored(query, analysed, module="M2", gene_symbols="symbol"), expected[:, [2]], atol=1e-4)


@samples.in_both_formats
def test_missing_genes_are_reported_and_made_up_for(analysed, reloaded):
    gone = np.flatnonzero(analysed.varm["isa"][:, 0])[::2]
    query = bare(analysed[:, np.setdiff1d(np.arange(500), gone)])
    with pytest.warns(isa.IsaWarning, match=r"lacks: M0 5\d%"):
        isa.tl.score(query, analysed)
    query, on = reloaded(query), analysed.obsm["isa"][:, 0] > 0
    assert isa.get.modules(query)["missing_share"]["M0"] == len(gone) / analysed.uns["isa"]["modules"]["n_vars"]["M0"]
    assert query.obsm["isa_activity"][on, 0].mean() == pytest.approx(
        analysed.obsm["isa_activity"][on, 0].mean(), rel=0.15
    )
    assert isa.tl.associate(query, "state", "M0")["group"][0] == "on"


def test_a_stale_result_in_the_query_goes_with_a_warning(analysed):
    query = isa.tl.isa(analysed, **samples.PLAIN, copy=True)
    with pytest.warns(isa.IsaWarning, match="own result"):
        isa.tl.score(query, analysed)
    assert query.obsm["isa"].shape[1] == len(isa.get.modules(query)) == 3


def test_names_that_do_not_match(analysed):
    query = bare(analysed)
    query.var_names = query.var_names.str.upper()
    with pytest.raises(ValueError, match="letter case"):
        isa.tl.score(query, analysed)
    assert not query.uns


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("cells", lambda X: (X - X.mean(0)) / np.maximum(X.std(0), 1e-9), "has negative values"),
        ("cells", lambda X: np.log1p(100 * np.expm1(X)), "typical value"),
        ("cells", np.expm1, "raw counts"),
        ("levels", lambda X: X / np.log(2), "typical value"),
        ("bulk", lambda X: X + 8, "no negative values"),
        ("bulk", lambda X: X * 10, "typical value"),
    ],
)
def test_a_query_on_another_scale(analysed, bulk, kind, change, message):
    bulk.X += 6 * (kind == "levels")
    reference = analysed if kind == "cells" else isa.tl.isa(bulk, copy=True)
    query = bare(reference)
    query.X = change(query.X.toarray() if kind == "cells" else query.X)
    with pytest.warns(isa.IsaWarning, match=message):
        isa.tl.score(query, reference)


def test_genes_that_match_only_by_their_numbers(cells):
    cells.var_names = np.arange(500).astype(str)
    isa.tl.isa(cells)
    with pytest.warns(isa.IsaWarning, match="running numbers"):
        isa.tl.score(ad.AnnData(cells.X), cells)
    cells.var_names = (np.arange(500) * 997 + 1).astype(str)  # like Entrez ids
    isa.tl.score(bare(cells), isa.tl.isa(cells, copy=True))


def capped(data, remember=True):
    """Scales each cell to the median total, and caps each gene."""
    totals = np.ravel(data.X.sum(1))
    target, cap = data.state.get("target", np.median(totals)), data.state.get("cap", data.moments().mean + 1)
    steps = {"obs_factor": target / totals, "transform": lambda b: np.minimum(sp.csr_array(b).toarray(), cap)}
    moments = data.moments(**steps)
    state = {"state": {"target": target}, "var_state": {"cap": cap}} if remember else {}
    return (isa.Scaling(**steps, **state, var_center=moments.mean, var_scale=moments.std),) * 2


@pytest.mark.parametrize(
    ("remember", "reloaded"), [(True, "h5ad"), (True, "zarr"), (False, "h5ad")], indirect=["reloaded"]
)
def test_a_fitted_normalizer_must_keep_its_state(cells, reloaded, remember):
    @isa.hookimpl
    def isa_normalizers():
        return {"capped": lambda data: capped(data, remember)}

    with isa.register(isa_normalizers):
        reference = reloaded(isa.tl.isa(cells, normalizer="capped", copy=True))
        on = reference.obsm["isa"][:, 0] > 0
        query = bare(reference[on].copy()[:, np.arange(500)[::-1]])
        if remember:
            isa.testing.check_normalizer("capped")
            np.testing.assert_allclose(scored(query, reference), reference.obsm["isa_activity"][on], atol=1e-3)
            return
        with pytest.raises(isa.PluginError, match="fitted anew"):
            isa.tl.score(query, reference)
        with pytest.raises(AssertionError, match=r"anew.*data\.state"):
            isa.testing.check_normalizer("capped")
