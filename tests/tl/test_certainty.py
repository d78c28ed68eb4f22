"""Confidence, stability, explained variance and kind."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import samples
import scipy.sparse as sp

import isa_plugins as isa


def jaccard(first, second):
    first, second = first != 0, second != 0
    shared = first.T.astype(float) @ second
    return shared / (first.sum(0)[:, None] + second.sum(0) - shared)


def test_members_are_the_genes_that_more_likely_belong_than_not(analysed, analysed_bulk, comodules):
    for adata, key in [(analysed, "isa"), (analysed_bulk, "isa"), *((s, "comodules") for s in comodules.mod.values())]:
        confidence = adata.varm[f"{key}_confidence"]
        assert confidence.dtype == np.float32
        assert 0 <= confidence.min() < 0.01 < 0.99 < confidence.max() <= 1
        assert np.array_equal(confidence > 0.5, adata.varm[key] != 0)
    assert isa.get.modules(comodules)["stability"].between(0.6, 1).all()


@pytest.mark.parametrize("refinement", ["joint", "none"])
@pytest.mark.parametrize("make", [samples.cells, samples.bulk])
def test_genes_outside_the_mask_get_a_true_confidence(make, refinement):
    adata = make()
    outside = np.arange(adata.n_vars) % 4 == 0
    isa.tl.isa(adata, mask_var=~outside, refinement=refinement)
    truth = adata.varm["truth"][:, jaccard(adata.varm["isa"], adata.varm["truth"]).argmax(1)][outside]
    assert not adata.varm["isa"][outside].any()
    likely = adata.varm["isa_confidence"][outside] > 0.5
    assert (likely & truth).sum() / (likely | truth).sum() > 0.75
    sure = isa.get.genes(adata, min_confidence=0.9)
    assert sure["confidence"].min() >= 0.9
    assert sure["gene"].isin(adata.var_names[outside]).any()
    table = isa.tl.enrich(adata, samples.gene_sets(adata), min_confidence=0.9)
    assert table["n_background"].min() > (~outside).sum()


def test_confidence_is_calibrated_and_stability_foretells_a_fresh_sample():
    adata = isa.datasets.cells(n_obs=800, n_vars=1000, n_types=5, programs=(0.2, 0.1, 0.05, 0.03), depth=500)
    one, other = (isa.tl.isa(adata[i::2].copy(), copy=True) for i in (0, 1))
    said = one.varm["isa_confidence"]
    true = one.varm["truth"][:, jaccard(one.varm["isa"], one.varm["truth"]).argmax(1)]
    for low, high in [(0, 0.1), (0.1, 0.9), (0.9, 1)]:
        chosen = (low <= said) & (said <= high)
        assert said[chosen].mean() == pytest.approx(true[chosen].mean(), abs=0.15)
    stability, seen = isa.get.modules(one)["stability"], jaccard(one.varm["isa"], other.varm["isa"]).max(1)
    # Planted modules never split or merge, as real ones do, so here it errs on the safe side.
    assert 0 < seen.mean() - stability.mean() < 0.2
    assert np.corrcoef(stability, seen)[0, 1] > 0.6


def test_explained_variance_is_that_of_a_regression(analysed_bulk):
    X, activity = analysed_bulk.X - analysed_bulk.X.mean(0), analysed_bulk.obsm["isa_activity"]
    n, k = activity.shape

    def left(columns):
        return np.linalg.lstsq(columns, X, rcond=None)[1].sum() / (X**2).sum()

    chance = left(activity) / (n - 1 - k)
    assert analysed_bulk.uns["isa"]["variance_explained"] == pytest.approx(1 - chance * (n - 1), abs=1e-4)
    each = [left(np.delete(activity, i, axis=1)) - left(activity) - chance for i in range(k)]
    np.testing.assert_allclose(isa.get.modules(analysed_bulk)["variance_explained"], each, atol=1e-4)


@pytest.mark.parametrize(
    ("names", "column", "expected"),
    [
        ("MT-ND1 MT-ND2 MT-ND4 MT-CO1 MT-CO2 MT-CO3 MT-ATP6 MT-CYB", None, "technical"),
        ("Rpl3 Rpl13a Rps2 Rps4x Rps27a Rplp0 Rpsa Rps18", "symbol", "technical"),
        ("MT1A MT2A MTOR MTHFR RPS6KA1 RPS6KB1 RPA1 MTCH2", None, "other"),
    ],
)
def test_kinds(names, column, expected):
    adata = isa.datasets.cells(n_obs=900, n_vars=500, n_types=3, programs=(0.2,), module_size=(20, 30))
    rng = np.random.default_rng(0)
    more = np.log1p(7 * rng.poisson(np.outer(rng.lognormal(0, 0.8, adata.n_obs), np.full(8, 4)))).astype(np.float32)
    truth, var = np.pad(adata.varm["truth"], ((0, 8), (0, 1))), pd.DataFrame(index=[*adata.var_names, *names.split()])
    truth[-8:, -1] = True
    if column:
        var = pd.DataFrame({column: pd.Categorical(var.index)}, index=[f"ID{j}" for j in range(len(var))])
    adata = ad.AnnData(sp.hstack([adata.X, more], format="csr"), var=var)
    isa.tl.isa(adata)
    kinds = isa.get.modules(adata)["kind"].iloc[jaccard(truth, adata.varm["isa"]).argmax(1)]
    assert list(kinds)[:4] == ["identity"] * 3 + ["state"]
    assert (kinds.iloc[4] == "technical") == (expected == "technical")


def test_samples_have_no_identity(analysed_bulk):
    assert set(isa.get.modules(analysed_bulk)["kind"]) == {""}


def test_the_brief_table_fits_a_terminal(analysed):
    table = isa.get.modules(analysed, brief=True, n_top=3)
    assert list(table)[:3] == list(isa.get.modules(analysed))[:3] == ["kind", "stability", "variance_explained"]
    assert max(map(len, table.to_string().splitlines())) <= 100


@pytest.mark.parametrize("value", [0, 90, True, "0.9"])
def test_a_wrong_confidence_is_refused(analysed, value):
    with pytest.raises(ValueError, match="min_confidence must be"):
        isa.get.genes(analysed, min_confidence=value)


def test_no_result_takes_the_place_of_the_confidence(analysed):
    with pytest.raises(ValueError, match="share a place"):
        isa.tl.isa(analysed, key_added="isa_confidence")


def test_doubtful_genes_are_pale(analysed, tmp_path):
    top = isa.get.genes(analysed, 0)["gene"][0]
    analysed.varm["isa_confidence"][analysed.var_names.get_loc(top), 0] = 0.6
    assert [bar.get_alpha() < 1 for bar in isa.pl.genes(analysed, 0, n_genes=2, show=False).patches] == [True, False]
    isa.report(analysed, tmp_path / "a.html")
    assert f'confidence 0.60" class="unsure">{top}<' in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_a_type_is_no_state_and_has_no_state_for_a_parent():
    """Of four types, one has respiration in all its cells, as half of the others do. A rare one has some doublets."""
    rng = np.random.default_rng(0)
    kind = rng.choice(4, 1500, p=[0.4, 0.35, 0.2, 0.05])
    on = np.column_stack([kind[:, None] == np.arange(4), (kind == 2) | (rng.random(1500) < 0.5)])
    on[np.flatnonzero(kind == 3)[:20], np.arange(20) % 2] = True
    genes = np.arange(500)[:, None] // 25 == np.arange(5)
    counts = rng.poisson(rng.lognormal(0, 0.5, 500) * np.exp(1.6 * on @ genes.T) * rng.lognormal(0, 0.4, (1500, 1)))
    adata = ad.AnnData(sp.csr_matrix(np.log1p(counts / counts.sum(1, keepdims=True) * 1e3), dtype=np.float32))
    isa.tl.isa(adata)
    table = isa.get.modules(adata).iloc[jaccard(genes, adata.varm["isa"]).argmax(1)]
    assert table.index.is_unique
    assert "state" not in list(table["kind"][:4])
    assert list(table["kind"][:2]) == ["identity"] * 2
    assert table["kind"].iloc[4] != "identity"
    assert table.index[4] not in list(table["parent"])
