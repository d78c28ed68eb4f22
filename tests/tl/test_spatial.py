from pathlib import Path

import anndata as ad
import numpy as np
import pytest
import samples
import scipy.sparse as sp
from scipy.spatial import KDTree

import isa_plugins as isa
from isa_plugins.builtin.refinements import Spatial
from isa_plugins.cli import main


def tissue(rng=0, n_obs=1600):
    """Two sections of three layers, whose programs are faint. Types are mixed at random, and the sections differ."""
    rng, genes = np.random.default_rng(rng), np.arange(200)[:, None] // 12 == np.arange(7)
    places, section = rng.random((n_obs, 2)), np.arange(n_obs) % 2
    layers = (places[:, :1] * 3).astype(int) == np.arange(3)
    active = np.column_stack([0.5 * layers, 1.5 * np.eye(3)[rng.integers(3, size=n_obs)], section])
    X = np.log1p(rng.poisson(np.exp(active @ genes.T + rng.normal(0, 0.1, (n_obs, 1))))).astype(np.float32)
    adata = ad.AnnData(X, obsm={"spatial": places, "truth": layers}, varm={"truth": genes[:, :3]})
    adata.obs["section"], adata.var_names = np.array(["a", "b"])[section], [f"g{j}" for j in range(200)]
    return adata


KEYS = {"spatial_key": "spatial", "library_key": "section"}


def layer_correlation(adata):
    return np.corrcoef(adata.obsm["truth"].T, adata.obsm["isa_activity"].T)[:3, 3:].max(1).min()


@pytest.fixture(scope="module")
def found():
    return isa.tl.isa(tissue(), **KEYS, copy=True)


def test_only_the_layers_are_found(found):
    assert found.varm["isa"].shape[1] == 3
    assert min(samples.scores(found)) > 0.85
    assert layer_correlation(found) > 0.85
    assert np.array_equal(found.varm["isa_confidence"] > 0.5, found.varm["isa"] != 0)
    again = isa.tl.isa(found, **isa.get.params(found), copy=True)
    np.testing.assert_array_equal(again.obsm["isa_activity"], found.obsm["isa_activity"])


def test_shuffled_places_give_nothing():
    adata = tissue()
    adata.obsm["spatial"] = np.random.default_rng(0).permutation(adata.obsm["spatial"])
    with pytest.warns(isa.IsaWarning, match="No module varies in space"):
        isa.tl.isa(adata, **KEYS)
    assert not len(isa.get.modules(adata))


def test_another_section_is_scored(found, reloaded):
    reference = reloaded(isa.get.reference(found))
    same = isa.tl.score(tissue(), reference, copy=True)
    np.testing.assert_allclose(same.obsm["isa_activity"], found.obsm["isa_activity"], atol=1e-3)
    other = tissue(1)[::2, 5:].copy()
    other.obsm["xy"] = other.obsm.pop("spatial")
    del other.obs["section"]
    with pytest.raises(KeyError, match="spatial_key='spatial' is in neither"):
        isa.tl.score(other, reference)
    with pytest.warns(isa.IsaWarning, match="query lacks"):
        assert layer_correlation(isa.tl.score(other, reference, spatial_key="xy", copy=True)) > 0.8


@pytest.mark.parametrize("form", ["graph", "three dimensions", "sample", "batches", "odd places"])
def test_other_forms(form):
    adata, options = tissue(n_obs=3000 if form == "sample" else 1600), dict(KEYS)
    places = adata.obsm["spatial"]
    if form == "graph":  # it crosses the sections
        near = KDTree(places).query(places, 15)[1]
        adata.obsp["spatial_connectivities"] = sp.csr_matrix((np.ones(near.size), near.ravel(), 15 * np.arange(1601)))
        del adata.obsm["spatial"]
    elif form == "three dimensions":
        adata.obsm["spatial"] = np.column_stack([places, 0.01 * (np.arange(1600) % 3)])
    elif form == "odd places":
        places[10:20] = places[10]
        adata.obs.loc[adata.obs_names[:3], "section"] = ["c", "d", "d"]
    options |= {"sample": {"sample_size": 1500}, "batches": {"batch_key": "section"}}.get(form, {})
    isa.tl.isa(adata, **options)
    assert layer_correlation(adata) > 0.8
    if form != "graph":
        scored = isa.tl.score(adata, adata, key_added="again", copy=True)
        np.testing.assert_allclose(scored.obsm["again_activity"], adata.obsm["isa_activity"], atol=5e-3)


@pytest.mark.parametrize(
    ("places", "options", "message"),
    [
        (np.full((1600, 2), np.nan), KEYS, "1600 observations have no coordinates"),
        (np.zeros((1600, 2)), KEYS, "share their coordinates"),
        (np.eye(1600), KEYS, "two or three columns"),
        (np.zeros((1600, 2)), KEYS | {"library_key": "slide"}, r"needs .obs\['slide'\]"),
        (np.zeros((1600, 2)), {"library_key": "section"}, "needs spatial_key"),
    ],
)
def test_wrong_places(places, options, message):
    adata = tissue()
    adata.obsm["spatial"] = places
    with pytest.raises((ValueError, KeyError, isa.PluginError), match=message):
        isa.tl.isa(adata, **options)
    assert "isa" not in adata.uns


def test_a_plugin_reads_what_it_needs_for_the_analysed_observations(cells):
    cells.obsm["where"], cells.obsm["other"] = np.arange(400.0)[:, None], np.zeros((400, 1))
    cells.obsp["links"], seen = sp.diags(np.arange(400.0)).tocsr(), []

    def seeding(context, n_seeds, rng):
        seen.append(context.data)
        return isa.builtin.RandomSeeds()(context, n_seeds, rng)

    seeding.needs = {"obsm": ["where"], "obsp": ["links"]}
    isa.tl.isa(cells, **samples.PLAIN | {"seeding": seeding}, mask_obs=np.arange(400) >= 50, sample_size=200)
    data = seen[0]
    assert list(data.obsm) == ["where"]
    assert list(cells.obs_names[data.obsm["where"][:, 0].astype(int)]) == list(data.obs.index)
    np.testing.assert_array_equal(data.obsp["links"].diagonal(), data.obsm["where"][:, 0])
    with pytest.raises(ValueError, match="read-only"):
        data.obsm["where"][0] = 0


def test_the_plot_the_command_and_the_report(found, tmp_path, monkeypatch):
    panels = isa.pl.spatial(found, show=False)
    assert [len(panel.collections[0].get_offsets()) for panel in panels] == [800] * 6
    assert {panel.get_aspect() for panel in panels} == {1}
    assert all(panel.yaxis_inverted() for panel in panels)
    monkeypatch.chdir(tmp_path)
    tissue().write_h5ad("in.h5ad")
    line = "run in.h5ad -o out.h5ad --spatial-key spatial --library-key section --report a.html"
    assert main(line.split()) == 0
    assert (tmp_path / "a.html").read_text(encoding="utf-8").count('alt="Tissue"') == 3


def test_the_hooks_reach_the_regions():
    adata = tissue()
    allowed = np.arange(adata.n_vars) % 2 == 0

    def every_other(scores, t, direction):
        passes = scores > scores.mean(1, keepdims=True) + t * scores.std(1, keepdims=True)
        return passes & (allowed if scores.shape[1] == len(allowed) else True)

    isa.tl.isa(adata, **KEYS, weight="binary", threshold=every_other)
    assert isa.get.modules(adata)["broad"].any()
    assert set(np.unique(adata.varm["isa"])) == set(np.unique(adata.obsm["isa"])) == {0, 1}
    assert not adata.varm["isa"][~allowed].any()


def test_a_refinement_with_neighbours_alone_is_called_without_a_search():
    adata = tissue()
    layers = adata.varm["truth"].astype(float)

    def refinement(modules, context):
        assert not len(modules)
        fit = isa.Fit(
            profiles=layers, var_weight=np.ones(200), baseline=np.zeros(200), penalty=np.zeros(3), smoothing=8
        )
        return context.test(layers), fit

    refinement.needs = {"obsm": ["spatial"], "obs": ["section"]}
    refinement.neighbours = Spatial(library_key="section").neighbours
    with pytest.warns(isa.IsaWarning, match="null_model has no effect"):
        isa.tl.isa(adata, refinement=refinement, null_model="shuffle")
    assert layer_correlation(adata) > 0.85
    assert not {"null_model", "fusion", "n_permutations"} & set(adata.uns["isa"]["params"])


@pytest.mark.parametrize("version", [3, 4])
def test_a_stored_result_scores_as_it_did(version):
    stored = isa.io.read(Path(__file__).parents[1] / f"stored/format_{version}_tissue.h5ad")
    assert stored.uns["isa"]["format_version"] == version
    scored = isa.tl.score(stored, stored, key_added="again", copy=True)
    np.testing.assert_allclose(scored.obsm["again_activity"], stored.obsm["isa_activity"], atol=1e-3)


def test_merged_modules_are_scored_as_they_are_stored(found):
    edited = isa.tl.edit(found, merge={"both": list(isa.get.modules(found).index[[0, -1]])}, copy=True)
    assert np.isnan(isa.get.modules(edited).loc["both", "morans_i"])
    scored = isa.tl.score(tissue(), edited, copy=True)
    np.testing.assert_allclose(scored.obsm["isa_activity"], edited.obsm["isa_activity"], atol=1e-3)
