import numpy as np
import pandas as pd
import pytest
import samples

import isa_plugins as isa


def rescored(reference, adata, key="isa"):
    return isa.get.activity(isa.tl.score(samples.bare(adata), reference, key=key, copy=True), key=key)


def test_names_work_everywhere(analysed, reloaded, tmp_path):
    isa.tl.enrich(analysed, samples.gene_sets(analysed))
    isa.tl.associate(analysed, "state")
    genes, terms = isa.get.genes(analysed, "M1")["gene"], isa.get.enrichment(analysed, "M1")["term"]
    isa.tl.edit(analysed, rename={"M1": (name := "=T/NK <b> $x"), "M0": "M2", "M2": "M0"})
    adata = reloaded(analysed)
    assert list(isa.get.modules(adata).index) == list(rescored(adata, adata)) == ["M2", name, "M0"]
    assert list(isa.get.genes(adata, name)["gene"]) == list(genes)
    assert list(isa.get.enrichment(adata, name)["term"]) == list(terms)
    assert len(isa.get.associations(adata, name)) == 2
    isa.get.to_csv(adata, tmp_path)
    assert pd.read_csv(tmp_path / "modules.csv")["module"][1] == f"'{name}"
    isa.report(adata, tmp_path / "a.html")
    assert "=T/NK &lt;b&gt; $x" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_dropping_changes_no_other_score(analysed):
    isa.tl.associate(analysed, "state")
    less = isa.tl.edit(analysed, drop="M1", copy=True)
    for activity in (isa.get.activity(less), rescored(less, analysed)):
        pd.testing.assert_frame_equal(activity, isa.get.activity(analysed, ["M0", "M2"]), atol=1e-4, check_dtype=False)
    assert set(less.uns["isa"]["associations"]["module"]) == {"M0", "M2"}
    assert less.varm["isa_confidence"].shape[1] == 2
    assert not len(isa.get.modules(isa.tl.edit(less, drop=[0, 1], copy=True)))


@pytest.mark.parametrize("refinement", ["joint", "none"])
@pytest.mark.parametrize("batch_key", [None, "batch"])
def test_a_merged_module_is_the_union_and_scores_as_stored(cells, reloaded, refinement, batch_key):
    cells.obs["batch"] = np.resize(["a", "b"], cells.n_obs)
    isa.tl.isa(cells, refinement=refinement, batch_key=batch_key)
    merged = reloaded(isa.tl.edit(cells, merge={"both": ["M0", "M2"]}, copy=True))
    table = isa.get.modules(merged)
    assert list(table.index) == ["both", "M1"]
    for slot, size in (("varm", "n_vars"), ("obsm", "n_obs")):
        union = getattr(cells, slot)["isa"][:, [0, 2]].any(1)
        assert np.array_equal(getattr(merged, slot)["isa"][:, 0] != 0, union)
        assert table[size].iloc[0] == union.sum()
    assert np.isnan(table["stability"].iloc[0])
    assert merged.obsm["isa_activity"][:, 0].std() == pytest.approx(1, abs=1e-3)
    for source in (merged, isa.get.reference(merged)):
        np.testing.assert_allclose(rescored(source, cells), merged.obsm["isa_activity"], atol=1e-3)
    if batch_key:
        isa.pl.batches(merged, show=False)


def test_comodules_are_edited_on_both_sides(comodules):
    isa.tl.edit(comodules, rename={"M0": "first"}, merge={"rest": [1, 2]})
    table, genes = isa.get.modules(comodules), isa.get.genes(comodules)
    assert table["n_vars"].to_dict() == genes["module"].value_counts().to_dict()
    side = comodules["other"]
    np.testing.assert_allclose(rescored(side, side, "comodules"), side.obsm["comodules_activity"], atol=1e-3)


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ({"rename": {"M0": "M1"}}, "Two modules would be named M1"),
        ({"rename": {"M0": "a\tb"}}, "one line"),
        ({"rename": {"M0": "fine"}, "drop": "M9"}, "no module 'M9'"),
        ({"merge": {"one": ["M0", "M0"]}}, "needs two modules"),
        ({"merge": {"both": [0, 1]}, "drop": 1}, "only once"),
        ({"rename": ["a", "b", "c"]}, "Pass mappings"),
    ],
)
def test_a_wrong_edit_leaves_the_object_whole(analysed, edits, message):
    before = isa.get.modules(analysed)
    with pytest.raises((ValueError, KeyError, TypeError), match=message):
        isa.tl.edit(analysed, **edits)
    pd.testing.assert_frame_equal(isa.get.modules(analysed), before)
