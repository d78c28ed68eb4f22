"""Studies of several samples."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import samples
from samples import bare

import isa_plugins as isa
from isa_plugins.cli import main


@pytest.fixture(scope="module")
def _study():
    return isa.tl.isa(samples.study(), batch_key="batch", copy=True)


@pytest.fixture
def study(_study):
    return _study.copy()


def in_planted_order(adata, reference=None):
    reference = adata if reference is None else reference
    return (reference.varm["truth"].T @ reference.varm["isa"]).argmax(1)


def correlations(adata, order):
    return np.diag(np.corrcoef(adata.obsm["truth"].T, adata.obsm["isa_activity"][:, order].T)[:4, 4:])


def test_programs_are_found_as_well_as_without_batches(study):
    alike = isa.tl.isa(samples.study(effect=0), copy=True)
    assert np.all(np.array(samples.scores(study)) > np.array(samples.scores(alike)) - 0.05)
    assert correlations(study, in_planted_order(study)).min() > 0.9
    assert samples.scores(isa.tl.isa(bare_with_truth(study), copy=True))[1] < 0.7  # the batches do matter


def bare_with_truth(adata):
    return ad.AnnData(adata.X, adata.obs, adata.var, varm={"truth": adata.varm["truth"]})


@pytest.mark.parametrize("n_batches", [2, 5, 60])
def test_batches_alone_give_no_module(n_batches):
    adata = samples.study(n_batches, planted=False, effect=1, n_batches=n_batches)
    with pytest.warns(isa.IsaWarning, match="No module"):
        isa.tl.isa(adata, batch_key="batch")
    assert len(isa.get.batches(adata)) == 0
    assert isa.get.batch_effects(adata)["size"].median() > 0.05


@pytest.mark.parametrize("planted", [True, False])
def test_continuous_data(planted):
    rng, adata = np.random.default_rng(0), samples.bulk(n_obs=120)
    batch = adata.obs["batch"] = np.arange(120) % 3
    X = adata.X if planted else rng.normal(0, 0.4, adata.shape)
    adata.X = X * rng.uniform(0.7, 1.4, (3, 200))[batch] + rng.normal(0, 1, (3, 200))[batch]
    if planted:
        assert min(samples.scores(isa.tl.isa(adata, batch_key="batch", copy=True))) > 0.95
    else:
        with pytest.warns(isa.IsaWarning, match="No module"):
            isa.tl.isa(adata, batch_key="batch")


def test_the_table_shows_which_batch_lacks_a_type(study, reloaded):
    study, order = reloaded(study), in_planted_order(study)
    table = isa.get.batches(study, order[0]).set_index("batch")
    assert table["holds"].tolist() == [False, True, True, True]
    truth = pd.Series(study.obsm["truth"][:, 0]).groupby(study.obs["batch"].to_numpy(str))
    np.testing.assert_allclose(table["share"], truth.mean(), atol=0.03)
    assert table["n_obs"].tolist() == truth.size().tolist()
    assert isa.get.modules(study)["n_batches"].iloc[order].tolist() == [3, 4, 4, 4]
    panel = isa.pl.batches(study, order[:2].tolist(), show=False)
    assert len(panel.collections[0].get_offsets()) == 7
    np.testing.assert_allclose(panel.images[0].get_array()[0], table["activity"])
    assert isa.get.params(study)["batch_key"] == "batch"


def test_what_is_set_aside_is_the_batch_and_not_its_cell_types():
    adata = samples.study(effect=0)
    X, first = adata.X.toarray(), (adata.obs["batch"] == "b0").to_numpy()
    raised = np.argsort(-X.mean(0) * ~adata.varm["truth"].any(1))[:3]
    X[np.ix_(first, raised)] += 1
    adata.X = X
    row = isa.get.batch_effects(isa.tl.isa(adata, batch_key="batch", copy=True)).loc["b0"]
    assert set(row["higher"].split(", ")) == set(adata.var_names[raised])
    assert row["lower"] == ""


@pytest.mark.parametrize("dense", [True, False])
def test_genes_that_a_batch_lacks(dense):
    whole = samples.study(effect=0)
    whole.X = whole.X.toarray() if dense else whole.X
    adata = ad.concat({"a": whole[:600], "b": whole[600:, :420]}, join="outer", label="study")[
        :, whole.var_names
    ].copy()
    adata.varm["truth"] = whole.varm["truth"]
    with pytest.warns(isa.IsaWarning, match="180 of 600 genes .* outer concat"):
        isa.tl.isa(adata, **samples.PLAIN)
    isa.tl.isa(adata, batch_key="study")
    assert min(samples.scores(adata)) > 0.9
    assert isa.tl.associate(adata, "study")["p_adj"].min() > 0.01
    assert isa.get.batch_effects(adata)["n_missing"].tolist() == [0, 180]
    for on, activity in zip(adata.obsm["truth"].T, adata.obsm["isa_activity"].T[in_planted_order(adata)], strict=True):
        assert activity[:600][on[:600]].mean() == pytest.approx(activity[600:][on[600:]].mean(), rel=0.15)
    del adata.obs["study"]
    with pytest.warns(isa.IsaWarning, match="in a run of observations"):
        isa.tl.isa(adata, **samples.PLAIN)


def test_a_mask_with_gaps_names_their_cause(cells):
    cells.var["highly_variable"] = np.where(np.arange(500) < 400, np.array(True, object), np.nan)
    with pytest.raises(ValueError, match="outer concat"):
        isa.tl.isa(cells)


@pytest.mark.parametrize(
    ("refinement", "reloaded"), [("joint", "h5ad"), ("joint", "zarr"), ("none", "h5ad")], indirect=["reloaded"]
)
def test_known_batches_score_as_they_did(study, reloaded, refinement):
    if refinement == "none":
        isa.tl.isa(study, batch_key="batch", refinement=refinement)
    query = isa.tl.score(bare(study[:7]), reloaded(study), [2, 0], copy=True)
    np.testing.assert_allclose(query.obsm["isa_activity"], study.obsm["isa_activity"][:7, [2, 0]], atol=1e-3)
    again = isa.tl.score(bare(query), reloaded(query), 1, copy=True)
    np.testing.assert_allclose(again.obsm["isa_activity"], query.obsm["isa_activity"][:, [1]], atol=1e-3)


def test_a_new_batch_is_aligned_and_keeps_its_own_mix(study):
    new = (study.obs["batch"] == "b0").to_numpy()
    reference = isa.tl.isa(bare_with_truth(study)[~new].copy(), batch_key="batch", copy=True)
    query, order = bare(study[new]), in_planted_order(reference)
    query.X = query.X.toarray() + 0.8 * study.varm["truth"][:, 3]  # as though the program were on everywhere
    isa.tl.score(query, reference)
    own, theirs = query.obsm["isa_activity"][:, order], reference.obsm["isa_activity"][:, order]
    for k, (here, there) in enumerate(zip(study.obsm["truth"][new].T, study.obsm["truth"][~new].T, strict=True)):
        assert own[~here, k].mean() == pytest.approx(theirs[~there, k].mean(), abs=0.35)
        assert not here.any() or own[here, k].mean() > theirs[there, k].mean() - 0.7
    query.obs.columns = ["donor"]
    for options in ({}, {"batch_key": "donor"}):
        np.testing.assert_array_equal(
            isa.tl.score(query, reference, **options, copy=True).obsm["isa_activity"][:, order], own
        )
    with pytest.warns(isa.IsaWarning, match="too few"):
        isa.tl.score(bare(query[:3]), reference)


@pytest.mark.parametrize("refinement", ["joint", "none"])
def test_lazy_data_is_sampled_with_its_small_batches(study, refinement):
    rows = (study.obs["batch"] != "b3").to_numpy() | (np.cumsum(study.obs["batch"] == "b3") <= 40)
    adata = bare_with_truth(study)[rows].copy()
    options = {"batch_key": "batch", "sample_size": 500, "refinement": refinement}
    expected = isa.tl.isa(adata, **options, copy=True)
    adata.X = da.from_array(adata.X, chunks=(100, -1), asarray=False)
    isa.tl.isa(adata, **options)
    assert min(samples.scores(adata)) > 0.85
    np.testing.assert_allclose(adata.obsm["isa_activity"], expected.obsm["isa_activity"], atol=0.01)
    assert adata.uns["isa"]["model"]["batches"]["sampled"][3] == 40
    assert isa.get.batches(adata).query("batch == 'b3'")["holds"].any()


def test_a_level_of_a_hierarchy_keeps_its_batches(study):
    isa.tl.hierarchy(study, batch_key="batch", var_threshold=[2, 2.5], obs_threshold=1, n_seeds=60)
    isa.tl.level(study, 2.5)
    assert len(isa.get.batches(study, key="isa_level")) == 4 * len(isa.get.modules(study, key="isa_level")) > 0
    query = isa.tl.score(bare(study), study, key="isa_level", copy=True)
    np.testing.assert_allclose(query.obsm["isa_level_activity"], study.obsm["isa_level_activity"], atol=1e-3)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (None, "not a column of obs. Choose from: other"),
        (["a", "b", None, "a"] * 100, "missing for 100 observations"),
        (["a", "b", " ", "a"] * 100, "missing for 100 observations"),
        (np.linspace(0, 1, 400), "continuous"),
        (np.arange(400) // 3, "looks continuous"),
        (np.arange(400).astype(str), "like an id"),
    ],
)
def test_columns_that_are_no_batches(cells, values, message):
    cells.obs["other" if values is None else "batch"] = values
    with pytest.raises(ValueError, match=message):
        isa.tl.isa(cells, batch_key="batch")
    assert "isa" not in cells.uns


def test_a_batch_of_one_warns_and_masked_cells_need_no_label(cells):
    cells.obs["batch"] = [np.nan, 7.0] + [0.0, 1.0] * 199
    with pytest.warns(isa.IsaWarning, match="one observation each.*: 7. "):
        isa.tl.isa(cells, batch_key="batch", mask_obs=np.arange(400) > 0)
    assert isa.get.batch_effects(cells)["n_obs"].to_dict() == {"0": 199, "1": 199, "7": 1}
    assert min(samples.scores(cells)) > 0.9


def test_a_single_batch_changes_no_gene(cells, analysed):
    cells.obs["batch"] = "only"
    with_key = isa.tl.isa(cells, batch_key="batch", copy=True)
    np.testing.assert_array_equal(with_key.varm["isa"], analysed.varm["isa"])
    assert isa.get.batches(with_key)["holds"].all()
    with pytest.raises(KeyError, match="batch_key"):
        isa.get.batches(isa.tl.isa(with_key, copy=True))


def test_the_command_and_its_report(study, tmp_path):
    adata = bare(study)
    adata.obs["batch"] = adata.obs["batch"].replace({"b0": "=<b>0"})
    adata.write_h5ad(tmp_path / "in.h5ad")
    outputs = ["-o", tmp_path / "out.h5ad", "--report", tmp_path / "a.html", "--tables", tmp_path]
    assert not main(["run", str(tmp_path / "in.h5ad"), "--batch-key", "batch", *map(str, outputs)])
    page = (tmp_path / "a.html").read_text()
    assert "<td>=&lt;b&gt;0<td" in page
    assert ">3 of 4<" in page
    for name in ("batches", "batch_effects"):
        assert pd.read_csv(tmp_path / f"{name}.csv")["batch"][0] == "'=<b>0"
