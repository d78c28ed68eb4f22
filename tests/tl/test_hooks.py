"""Each hook reaches the result, and no option is ignored without a word."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import samples
import scanpy as sc
import scipy.sparse as sp

import isa_plugins as isa


def above(scores, t, direction):
    z = (scores - scores.mean(1, keepdims=True)) / (scores.std(1, keepdims=True) + 1e-30)
    return {"up": z, "down": -z, "both": np.abs(z)}[direction] > t


def sizes(scores):
    return set(np.abs(scores[scores != 0]).round(5))


@pytest.fixture
def logged(tmp_path):
    """Gives what was logged since it was last called."""
    before = sc.settings.verbosity, sc.settings.logfile
    sc.settings.verbosity = "info"
    with (tmp_path / "log").open("w") as sc.settings.logfile, (tmp_path / "log").open() as reader:
        yield reader.read
    sc.settings.verbosity, sc.settings.logfile = before


@pytest.mark.parametrize("make", [samples.cells, samples.bulk])
@pytest.mark.parametrize("weight", ["binary", "sign"])
def test_the_stored_scores_are_the_weight_functions(make, weight):
    adata = isa.tl.isa(make(), weight=weight, copy=True)
    assert adata.uns["isa"]["params"]["refinement"] == "joint"
    assert sizes(adata.varm["isa"]) == sizes(adata.obsm["isa"]) == {1}
    assert min(samples.scores(adata)) > 0.8


def test_weights_shape_the_fit_itself(analysed, cells):
    isa.tl.isa(cells, weight="binary")
    assert cells.uns["isa"]["params"]["fit_objective"] > analysed.uns["isa"]["params"]["fit_objective"]


@pytest.mark.parametrize("sample_size", [800, 500])
def test_a_gene_that_the_threshold_forbids_is_in_no_module(sample_size):
    cells = samples.cells(n_obs=800)
    cells = cells[:, (cells.X > 0).sum(0).A1 >= 10].copy()
    is_even = np.arange(cells.n_vars) % 2 == 0

    def even_genes(scores, t, direction):
        return above(scores, t, direction) & (is_even if scores.shape[1] == cells.n_vars else True)

    isa.tl.isa(cells, threshold=even_genes, weight="binary", refinement="joint", sample_size=sample_size)
    assert not cells.varm["isa"][~is_even].any()
    assert sizes(cells.varm["isa"]) == {1}
    assert isa.datasets.recovery(cells.varm["truth"] & is_even[:, None], cells.varm["isa"]) > 0.8


def test_a_threshold_on_a_scale_of_its_own_sets_the_size_of_fitted_modules(bulk):
    def top(scores, t, direction):
        return (-scores).argsort(1).argsort(1) < t

    isa.tl.isa(bulk, threshold=top, var_threshold=12, obs_threshold=9, direction="up", refinement="joint")
    table = isa.get.modules(bulk)
    assert len(table) >= 4
    assert set(table["n_vars"]) == {12}
    assert set(table["n_obs"]) == {9}


def test_a_copy_of_the_soft_threshold_gives_the_default_fit(analysed, cells):
    def soft(scores, t, direction):
        limit = t * np.sqrt(np.mean(scores**2, axis=1, keepdims=True))
        return np.clip(1 - limit / np.maximum(scores, 1e-20), 0, 1)

    isa.tl.isa(cells, threshold=soft, refinement="joint")
    objectives = [own.uns["isa"]["params"]["fit_objective"] for own in (cells, analysed)]
    assert objectives[0] == pytest.approx(objectives[1], rel=0.01)
    assert cells.uns["isa"]["params"]["fit_threshold"] == "soft"


def log_of_shares(data):
    factor = 250 / np.ravel(data.X.sum(1))
    moments = data.moments(None, np.log1p, factor)
    recipe = {"obs_factor": factor, "transform": np.log1p, "var_center": moments.mean, "var_scale": moments.std}
    return isa.Scaling(**recipe, standardize_obs=True), isa.Scaling(**recipe)


def counts():
    adata = samples.cells()
    adata.X = sp.csr_matrix(np.round(np.expm1(adata.X.toarray()) / 40))
    return adata


@pytest.mark.parametrize("sample_size", [400, 300])
def test_all_that_follows_a_normalizer_sees_its_values(sample_size):
    by_plugin = counts()
    before = by_plugin.copy()
    sc.pp.normalize_total(before, target_sum=250)
    sc.pp.log1p(before)
    isa.tl.isa(by_plugin, normalizer=log_of_shares, sample_size=sample_size)
    isa.tl.isa(before, sample_size=sample_size)
    for name in ("isa", "isa_loadings", "isa_confidence"):
        np.testing.assert_allclose(by_plugin.varm[name], before.varm[name], atol=0.02)
    np.testing.assert_allclose(by_plugin.obsm["isa_activity"], before.obsm["isa_activity"], atol=0.05)


@dataclass(frozen=True)
class FromLayer:
    needs = {"layers": ["logged"]}  # noqa: RUF012

    def __call__(self, data):
        values = data.layers["logged"].toarray()
        z = (values - values.mean(0)) / values.std(0)
        return (z - z.mean(1, keepdims=True)) / z.std(1, keepdims=True), z


@pytest.mark.filterwarnings("ignore:.*turns sparse data into a dense matrix")
def test_a_normalizer_gets_the_layers_that_it_needs(cells):
    cells.layers["logged"] = cells.X
    cells.X = cells.X[np.random.default_rng(0).permutation(cells.n_obs)]
    chosen = np.arange(cells.n_vars) % 4 > 0
    isa.tl.isa(cells, normalizer=FromLayer, mask_var=chosen, mask_obs=np.arange(cells.n_obs) > 10)
    truth = cells.obsm["truth"][11:]
    assert (np.corrcoef(truth.T, cells.obsm["isa_activity"][11:].T)[:3, 3:].max(1) > 0.7).all()
    assert (cells.varm["isa_loadings"][cells.varm["isa"] != 0] > 0).all()
    del cells.layers["logged"]
    with pytest.raises(KeyError, match=r"needs .layers\['logged'\], which is missing"):
        isa.tl.isa(cells, normalizer=FromLayer)


def test_a_refinement_may_return_its_own_activities(cells):
    noise = np.random.default_rng(0).random((cells.n_obs, 2))
    own = np.column_stack([noise[:, 0], cells.obsm["truth"], noise[:, 1]])
    isa.tl.isa(cells, refinement=lambda modules, context: context.from_activities(own))
    assert cells.varm["isa"].shape[1] == 3
    assert min(samples.scores(cells)) > 0.85
    assert np.corrcoef(own[:, 1:4].T, cells.obsm["isa_activity"].T)[:3, 3:].max(1) == pytest.approx(1)


@pytest.mark.parametrize(
    ("activities", "message"),
    [(np.ones((7, 2)), "must be 400 observations by factors"), (np.full((400, 2), np.nan), "NaN or infinity")],
)
def test_faulty_activities_are_blamed_on_their_plugin(cells, activities, message):
    with pytest.raises(isa.PluginError, match=message):
        isa.tl.isa(cells, refinement=lambda modules, context: context.from_activities(activities))


@pytest.mark.parametrize("option", [{"threshold": "zscore"}, {"threshold": "soft"}, {"fusion": "programs"}])
def test_naming_a_default_warns_that_it_turns_the_fit_off(bulk, option):
    with pytest.warns(isa.IsaWarning, match="plain fixed points.*refinement='joint'"):
        isa.tl.isa(bulk, **option)
    assert bulk.uns["isa"]["params"]["refinement"] == "none"


def test_naming_the_defaults_beside_the_fit_changes_nothing(bulk, analysed_bulk):
    isa.tl.isa(bulk, threshold="zscore", fusion="programs", weight="linear", refinement="joint")
    assert np.array_equal(bulk.varm["isa"], analysed_bulk.varm["isa"])


def test_the_log_tells_what_turns_the_fit_or_its_search_off(bulk, logged):
    isa.tl.isa(bulk, var_threshold=2)
    assert "With var_threshold, the modules are plain fixed points" in logged()
    isa.tl.isa(bulk, seeding="random")
    assert "the joint fit does not search on" in logged()
    isa.tl.isa(bulk)
    assert not {"plain", "adaptive,"} & set(logged().split())


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"max_rounds": 3}, "max_rounds"),
        ({"max_rounds": 3, "seeding": "random", "refinement": "none"}, "max_rounds"),
        ({"null_model": "shuffle", "n_permutations": 0}, "null_model"),
    ],
)
def test_an_option_without_effect_gets_a_warning_and_no_record(bulk, options, name):
    with pytest.warns(isa.IsaWarning, match=f"{name} has no effect"):
        isa.tl.isa(bulk, **options)
    params = bulk.uns["isa"]["params"]
    assert name not in params
    assert name not in set(params["plugins"]["stage"])
    with warnings.catch_warnings(action="error", category=isa.IsaWarning):
        again = isa.tl.isa(bulk, **isa.get.params(bulk), copy=True)
    assert np.array_equal(again.varm["isa"], bulk.varm["isa"])


def test_a_null_model_that_counts_do_not_need_gets_a_warning(cells):
    with pytest.warns(isa.IsaWarning, match="null_model has no effect"):
        isa.tl.isa(cells, null_model="shuffle")
