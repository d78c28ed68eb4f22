"""All that reads modules reads co-modules."""

import re
from itertools import product
from pathlib import Path

import anndata as ad
import mudata
import numpy as np
import pandas as pd
import pytest
import samples

import isa_plugins as isa
from isa_plugins.results.layout import FORMAT_VERSION


def test_accessors_give_both_sides(comodules):
    genes = isa.get.genes(comodules, ["M1", "M0"])
    assert genes[["module", "mod"]].drop_duplicates().to_numpy().tolist() == [
        [module, mod] for module in ("M1", "M0") for mod in ("rna", "other")
    ]
    for mod, side in comodules.mod.items():
        own = genes[(genes["mod"] == mod) & (genes["module"] == "M0")]
        assert set(own["gene"]) == set(side.var_names[side.varm["comodules"][:, 0] != 0])
    assert re.fullmatch(
        r"SYM\d+ \| feature\d+", isa.get.modules(comodules, n_top=1, gene_symbols="symbol")["top_genes"].iloc[0]
    )
    with pytest.raises(KeyError, match="no column 'name'"):
        isa.get.genes(comodules, gene_symbols="name")
    assert len(isa.get.network(comodules)) == isa.get.modules(comodules)["n_vars"].sum()
    assert len(isa.get.obs(comodules)) == isa.get.modules(comodules)["n_obs"].sum()
    assert isa.get.overlap(comodules).to_numpy()[~np.eye(3, dtype=bool)].max() < 0.2
    wrapped = isa.get.activity_adata(comodules)
    assert {"state", "rna:state"} <= set(wrapped.obs)
    np.testing.assert_array_equal(wrapped.obsm["X_umap"], comodules["rna"].obsm["X_umap"])


def test_enrichment_tests_the_sides_that_the_sets_are_about(comodules):
    rna, other = (samples.gene_sets(side) for side in comodules.mod.values())
    best = isa.tl.enrich(comodules, other).groupby("module").head(1)
    assert (set(best["mod"]), set(best["n_background"]), set(best["term"])) == ({"other"}, {120}, set(other))
    isa.tl.enrich(comodules, {term: [*rna[term], *other[term]] for term in rna})
    assert set(isa.get.enrichment(comodules, "M0").query("p_adj < 1e-4")["mod"]) == {"rna", "other"}
    with pytest.raises(ValueError, match="Only 0 of the 1 genes"):
        isa.tl.enrich(comodules, {"none": ["absent"]})


@pytest.mark.parametrize("column", ["state", "rna:state"])
def test_association_takes_a_modalitys_column(comodules, column):
    assert (isa.tl.associate(comodules, column).query("group == 'on'")["effect"] > 0.95).sum() == 1


def test_one_side_is_scored_alone(comodules):
    for side in comodules.mod.values():
        for reference, options in ((comodules, {}), (side, {"key": "comodules"})):
            query = isa.tl.score(samples.bare(side[::-2, ::-1]), reference, **options, copy=True)
            np.testing.assert_allclose(
                query.obsm["comodules_activity"], side.obsm["comodules_activity"][::-2], atol=1e-4
            )
        assert (np.mean(side.obsm["comodules_activity"] * comodules.obsm["comodules_activity"], axis=0) > 0.85).all()
    with pytest.raises(ValueError, match="features of both"):
        isa.tl.score(ad.concat(list(map(samples.bare, comodules.mod.values())), axis=1), comodules)


def test_a_heatmap_shows_both_sides_in_the_same_observations(comodules):
    ax = isa.pl.heatmap(comodules, "M0", n_genes=8, show=False)
    names, values = [text.get_text() for text in ax.get_yticklabels()], np.asarray(ax.images[0].get_array())
    top = isa.get.genes(comodules, "M0", n_top=4)["gene"]
    members = values[[names.index(name) for name in top], : isa.get.modules(comodules).loc["M0", "n_obs"]]
    assert members.mean(1).min() > 0.6
    assert [text.get_text() for text in ax.texts] == ["rna", "other"]
    assert [text.get_text() for text in isa.pl.genes(comodules, 0, n_genes=8, show=False).get_yticklabels()] == list(
        top
    )


def test_the_other_plots(comodules):
    isa.tl.enrich(comodules, samples.gene_sets(comodules["rna"]))
    for basis in ("umap", "rna:umap", "rna:X_umap"):
        assert len(isa.pl.embedding(comodules, basis, show=False)) == 3
    for ax in (isa.pl.overview(comodules, show=False), isa.pl.activity(comodules, "state", show=False)):
        assert "|" in ax.get_yticklabels()[0].get_text()
    assert len(isa.pl.enrichment(comodules, show=False).get_xticks()) == len(
        isa.pl.overlap(comodules, show=False).get_xticks()
    )


def test_report_and_exports_keep_text_as_text(pair, tmp_path):
    pair["other"].var_names = "=<b>" + pair["other"].var_names
    mdata = isa.tl.comodules(mudata.MuData({"rna": pair["rna"], "<i>": pair["other"]}), copy=True)
    isa.report(mdata, tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "3 co-modules" in page
    assert page.count("Features of &lt;i&gt;, by score") == page.count('alt="Heatmap"') == 3
    assert "Agreement" in page
    assert not re.search("<[bi]>", page)
    isa.get.to_csv(mdata, tmp_path)
    assert pd.read_csv(tmp_path / "genes.csv").query("mod == '<i>'")["gene"].str.startswith("'=").all()
    isa.get.to_gmt(mdata, tmp_path / "a.gmt")
    assert list(map(len, isa.io.read_gmt(tmp_path / "a.gmt").values())) == list(isa.get.modules(mdata)["n_vars"])


@pytest.mark.parametrize(
    ("suffix", "how"),
    [*product(["h5mu"], ["own", "ours", "ours, without matrices", "empty"]), ("zarr", "ours"), ("zarr", "empty")],
)
def test_results_survive_saving(comodules, suffix, how, tmp_path):
    path = tmp_path / f"a.{suffix}"
    if how == "empty":
        with pytest.warns(isa.IsaWarning, match="No module"):
            isa.tl.comodules(comodules, alpha=1e-300)
    isa.tl.associate(comodules, "state")
    if how.startswith("ours"):
        isa.io.write(comodules, path, matrices=how == "ours")
    else:
        getattr(comodules, f"write_{suffix}")(path)
    back = isa.io.read(path)
    for accessor in (isa.get.modules, isa.get.genes, isa.get.activity, isa.get.associations):
        pd.testing.assert_frame_equal(*(accessor(x).astype(object) for x in (back, comodules)), check_index_type=False)
    assert isa.get.params(back) == isa.get.params(comodules)
    assert (back["rna"].X is None) == ("without" in how)
    if how in ("own", "ours"):
        assert isa.pl.heatmap(back, 0, show=False).images
    else:
        isa.report(back, tmp_path / "a.html")


def test_a_subset_still_reads_and_a_lost_side_is_named(comodules):
    part = comodules[::2]
    np.testing.assert_array_equal(isa.get.activity(part), comodules.obsm["comodules_activity"][::2])
    isa.tl.associate(part, "state")
    assert "associations" not in comodules.uns["comodules"]
    isa.tl.isa(comodules["other"], key_added="comodules")
    with pytest.raises(KeyError, match="'other' is gone, or no longer holds"):
        isa.get.genes(comodules)


@pytest.mark.parametrize("version", [2, 3, 4])
def test_the_stored_file_opens(version, tmp_path):
    mdata = mudata.read_h5mu(Path(__file__).parents[1] / "stored" / f"format_{version}.h5mu")
    found = {frozenset(genes) for _, genes in isa.get.genes(mdata).groupby(["module", "mod"], observed=True)["gene"]}
    assert found == {frozenset(genes) for side in mdata.mod.values() for genes in samples.gene_sets(side).values()}
    query = isa.tl.score(samples.bare(mdata["other"]), mdata, copy=True)
    np.testing.assert_allclose(query.obsm["comodules_activity"], mdata["other"].obsm["comodules_activity"], atol=1e-4)
    isa.report(mdata, tmp_path / "a.html")
    mdata.uns["comodules"]["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(ValueError, match="Upgrade"):
        isa.get.modules(mdata)
