"""Masks and layers as scanpy names them, the scale of the values, and the options of plugins."""

import anndata as ad
import numpy as np
import pytest
import samples
import scanpy as sc

import isa_plugins as isa


@pytest.fixture
def marked(bulk):
    bulk.var["chosen"], bulk.obs["kept"] = np.arange(200) % 5 > 0, np.arange(90) > 4
    bulk.var["highly_variable"], bulk.varm["masks"] = np.arange(200) < 150, bulk.var[["chosen", "chosen"]].to_numpy()
    bulk.layers["values"], bulk.X = bulk.X, bulk.X[::-1].copy()
    return bulk


def found(adata, **options):
    return isa.tl.isa(adata, **samples.PLAIN, **options, copy=True).obsm["isa_activity"]


def test_strings_and_arrays(marked):
    expected = found(marked, mask_var="chosen", layer="values")
    for mask in ("var.chosen", marked.var["chosen"].to_numpy()):
        np.testing.assert_array_equal(found(marked, mask=mask, use="layers.values"), expected)
    np.testing.assert_array_equal(found(marked, mask=None, use="X"), found(marked, mask_var=None))
    np.testing.assert_array_equal(found(marked, mask="obs.kept"), found(marked, mask_obs="kept"))
    isa.tl.isa(marked, mask="var.chosen", use="layers.values")
    assert [isa.get.params(marked)[name] for name in ("mask_var", "layer")] == ["chosen", "values"]
    query = ad.AnnData(marked.layers["values"], var=marked.var, layers={"values": marked.X})
    isa.tl.score(query, marked, use="X")
    np.testing.assert_allclose(query.obsm["isa_activity"], marked.obsm["isa_activity"], atol=1e-3)


def test_references(marked):
    A = pytest.importorskip("anndata.acc").A
    expected = found(marked, mask_var="chosen", mask_obs="kept", layer="values")
    for mask in (A.var["chosen"], A.varm["masks"][:, 1], "varm.masks.1"):
        np.testing.assert_array_equal(
            found(marked, mask=mask, mask_obs=A.obs["kept"], use=A.layers["values"]), expected
        )
    with pytest.raises(ValueError, match="values of genes"):
        isa.tl.isa(marked, use=A.obsm["truth"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": "chosen"}, "pass 'var.chosen'"),
        ({"mask": "var.nope"}, "not a column"),
        ({"mask": "var.chosen", "mask_var": "chosen"}, "not both"),
        ({"use": "layers.values", "layer": "values"}, "not both"),
        ({"use": "values"}, "layers.<name>"),
        ({"fusion": {"name": "programs", "min_genes": "ten"}}, "min_genes must be int; got 'ten'"),
        ({"seeding": {"name": "random", "sizes": ["a"]}}, "sizes must be"),
    ],
)
def test_mistakes(marked, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        isa.tl.isa(marked, **options)


def test_a_number_of_another_kind_only_warns(bulk):
    with pytest.warns(isa.IsaWarning, match="min_genes must be int"):
        isa.tl.isa(bulk, fusion={"name": "programs", "min_genes": 2.5})


def test_unlogged_values_warn_unless_the_normalizer_takes_counts():
    adata = samples.cells()
    adata.X = adata.X.expm1()
    with pytest.warns(isa.IsaWarning, match="not logged"):
        isa.tl.isa(adata, **samples.PLAIN)

    def logged(data):
        return (isa.Scaling(transform=np.log1p, var_center=data.moments(transform=np.log1p).mean),) * 2

    logged.takes_counts = True
    isa.tl.isa(adata, normalizer=logged, **samples.PLAIN)
    isa.tl.isa(ad.AnnData(np.random.default_rng(0).uniform(0, 100, (40, 100))), **samples.PLAIN)  # percentages


@pytest.mark.skipif(not hasattr(getattr(sc, "Preset", None), "ScanpyV2Preview"), reason="needs scanpy 1.13")
def test_plots_under_the_preview_of_scanpy_2(analysed, tmp_path):
    for needed in ("holoviews", "hv_anndata", "igraph", "illico", "skmisc"):
        pytest.importorskip(needed, reason="the preset needs scanpy's extra")
    with sc.settings.override(preset=sc.Preset.ScanpyV2Preview):
        assert len(isa.pl.embedding(analysed, module=0, show=False).collections[0].get_offsets()) == 400
        isa.report(analysed, tmp_path / "a.html")
