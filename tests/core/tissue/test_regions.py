"""Which modules a tissue gives, and at which scale."""

import anndata as ad
import numpy as np
import pytest
import scipy.sparse as sp

import isa_plugins as isa
from isa_plugins.core.tissue import graph
from isa_plugins.core.tissue.autocorrelation import spatial_p_values
from isa_plugins.core.tissue.scales import Neighbourhoods


def section(places, active, depth=300, n_vars=150):
    """Log-normalized counts in which each column of ``active`` is the log fold change of 15 genes."""
    rng = np.random.default_rng(0)
    genes = np.arange(n_vars)[:, None] // 15 == np.arange(active.shape[1])
    rates = rng.lognormal(0, 0.7, n_vars) * np.exp(active @ genes.T)
    counts = rng.poisson(rates * (depth * rng.lognormal(0, 0.3, len(rates)) / rates.sum(1))[:, None])
    X = sp.csr_matrix(np.log1p(counts / counts.sum(1, keepdims=True) * 1e4), dtype=np.float32)
    adata = ad.AnnData(X, obsm={"spatial": places}, varm={"truth": genes})
    adata.var_names = "g" + adata.var_names
    return adata


def scattered(n_obs):
    return np.random.default_rng(1).random((n_obs, 2))


def hexagonal(side):
    row, column = np.divmod(np.arange(side * side), side)
    return np.column_stack([column + row % 2 / 2, row * 3**0.5 / 2])


def best(truth, adata):
    """The row of the module that follows ``truth`` best, and that correlation."""
    correlations = np.corrcoef(truth, adata.obsm["isa_activity"].T)[0, 1:]
    return isa.get.modules(adata).iloc[correlations.argmax()], correlations.max()


def test_each_module_has_its_own_scale_and_a_scattered_type_none():
    places = hexagonal(36)
    line = np.arange(len(places)) // 36 % 12 == 5
    half = places[:, 0] < 15
    random = np.random.default_rng(2).random(len(places)) < 0.2
    adata = section(places, np.column_stack([1.6 * line, 0.3 * half, 1.6 * random]))
    isa.tl.isa(adata, spatial_key="spatial")
    thin, of_thin = best(line, adata)
    faint, of_faint = best(half, adata)
    assert len(isa.get.modules(adata)) == 2
    assert of_thin > 0.85
    assert of_faint > 0.85
    assert thin["n_neighbours"] < 4
    assert faint["n_neighbours"] > 30
    assert isa.get.modules(adata)["morans_i"].between(0.1, 0.4).all()
    assert (isa.get.modules(adata)["spatial_p_value"] < 1e-3).all()
    assert not adata.varm["isa"][adata.varm["truth"][:, 2]].any()


def test_a_region_of_deeper_cells_is_found():
    places = scattered(1200)
    inside = places[:, 0] < 0.3
    adata = section(places, 1.4 * inside[:, None], depth=150 * np.where(inside, 3, 1))
    isa.tl.isa(adata, spatial_key="spatial")
    assert best(inside, adata)[1] > 0.9


def test_a_gradient_of_depth_gives_nothing_though_types_differ_in_depth():
    places = scattered(2000)
    types = np.eye(3)[np.arange(2000) % 3]
    adata = section(places, 1.5 * types, depth=80 * 6 ** places[:, 0] * (types @ [1, 1.5, 2.5]))
    with pytest.warns(isa.IsaWarning, match="No module varies in space"):
        isa.tl.isa(adata, spatial_key="spatial")


@pytest.mark.parametrize("batch_key", [None, "section"])
def test_a_region_that_grows_has_more_activity_in_its_sections(batch_key):
    places = scattered(1600)
    labels = np.arange(1600) // 400
    inside = places[:, 0] < np.where(labels < 2, 0.4, 0.9)
    adata = section(places, 1.2 * inside[:, None])
    adata.obs["section"] = labels.astype(str)
    isa.tl.isa(adata, spatial_key="spatial", library_key="section", batch_key=batch_key)
    module, correlation = best(inside, adata)
    means = isa.get.activity(adata)[module.name].groupby(labels).mean()
    assert correlation > 0.9
    assert means[2:].min() > means[:2].max() + 0.5


def test_the_order_of_the_spots_on_a_grid_changes_nothing():
    places = hexagonal(24)
    adata = section(places, 0.6 * (places[:, :1] < 9))
    order = np.random.default_rng(0).permutation(adata.n_obs)
    shuffled = isa.tl.isa(adata[order], spatial_key="spatial", copy=True)
    isa.tl.isa(adata, spatial_key="spatial")
    np.testing.assert_allclose(shuffled.obsm["isa_activity"], adata.obsm["isa_activity"][order], atol=0.01)
    assert np.median(np.bincount(graph.nearest(places, np.zeros(len(places), int)).row)) == 7


@pytest.mark.parametrize("prevalence", [0.5, 0.01])
def test_spatial_p_values_of_random_places_are_no_smaller_than_they_should_be(prevalence):
    places = scattered(1000)
    one = np.zeros(1000, int)
    neighbourhoods = Neighbourhoods(graph.averaging(graph.nearest(places, one), one), places[:, 0])
    columns = (np.random.default_rng(0).random((1000, 1000)) < prevalence).astype(np.float32)
    p_values = spatial_p_values(columns, neighbourhoods)
    assert 0.005 < np.mean(p_values < 0.05) < 0.06
    assert np.mean(p_values < 0.002) < 0.006


def stacked():
    """Three sections, each with its region on another side."""
    places = scattered(1200)
    labels = np.arange(1200) // 400
    turn = 2 * np.pi * labels / 3
    inside = ((places - 0.5) * np.column_stack([np.cos(turn), np.sin(turn)])).sum(1) > 0.1
    adata = section(places, 1.5 * inside[:, None])
    adata.obs["origin"] = labels.astype(str)
    return adata


@pytest.mark.parametrize("form", ["in blocks", "shuffled", "numbered", "graph", "named"])
def test_stacked_sections_are_noticed(form):
    adata = stacked()
    if form != "in blocks":
        adata = adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()
    if form == "numbered":
        adata.obs["origin"] = adata.obs["origin"].astype(float) * 0.05
    if form == "named":
        adata.obs["slide"] = np.resize(["a", "b"], adata.n_obs)
        del adata.obs["origin"]
    if form == "graph":
        adata.obsp["spatial_connectivities"] = graph.nearest(adata.obsm.pop("spatial"), np.zeros(1200, int)).tocsr()
    with pytest.warns(isa.IsaWarning) as caught:
        isa.tl.isa(adata, spatial_key="spatial")
    assert any("on top of each other" in str(warning.message) for warning in caught)


def test_stacked_sections_are_noticed_in_a_query():
    reference = isa.tl.isa(stacked(), spatial_key="spatial", library_key="origin", copy=True)
    query = stacked()
    query.obs = query.obs.rename(columns={"origin": "mouse"})
    with pytest.warns(isa.IsaWarning, match=r"on top of each other.*'mouse'"):
        isa.tl.score(query, reference)


def test_labels_of_cells_are_not_taken_for_sections():
    places = scattered(1200)
    types = np.arange(1200) // 400  # in blocks, as sections would be
    adata = section(places, 1.5 * np.column_stack([places[:, 0] < 0.4, np.eye(3)[types]]))
    adata.obs["type"] = types.astype(str)
    adata.obs["phase"] = np.random.default_rng(0).choice(["G1", "S"], 1200)
    adata.obs["fov"] = (places * 3).astype(int) @ [1, 3]
    isa.tl.isa(adata, spatial_key="spatial")
    assert best(places[:, 0] < 0.4, adata)[1] > 0.9


def test_continuous_data_with_missing_values():
    places = scattered(600)
    inside = places[:, 0] < 0.4
    X = np.random.default_rng(0).normal(size=(600, 80))
    X[inside, :12] += 0.8
    X[::7, 5] = np.nan
    adata = ad.AnnData(X, obsm={"spatial": places})
    isa.tl.isa(adata, spatial_key="spatial")
    assert best(inside, adata)[1] > 0.85
    assert isa.datasets.recovery(inside[:, None], adata.obsm["isa"]) > 0.8
