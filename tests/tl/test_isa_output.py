import _thread
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import anndata as ad
import numpy as np
import oracle
import pandas as pd
import pytest
import samples
import scanpy as sc
from samples import PLAIN

import isa_plugins as isa


def assert_same(a, b):
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        for key in a:
            assert_same(a[key], b[key])
    elif isinstance(a, pd.DataFrame):
        pd.testing.assert_frame_equal(a, b, check_dtype=False, check_index_type=False, check_column_type=False)
    else:
        np.testing.assert_array_equal(a, b)


def result(adata):
    return {"varm": dict(adata.varm), "obsm": dict(adata.obsm), "uns": dict(adata.uns)}


def test_layout(analysed):
    table = analysed.uns["isa"]["modules"]
    assert analysed.uns["isa"]["format_version"] == 4
    assert {m.dtype for m in (analysed.varm["isa"], analysed.obsm["isa"], analysed.obsm["isa_activity"])} == {
        np.dtype("float32")
    }
    assert (analysed.varm["isa_loadings"].dtype, analysed.varm["isa_loadings"].shape) == ("float32", (500, 3))
    assert table["n_vars"].tolist() == np.count_nonzero(analysed.varm["isa"], axis=0).tolist()
    assert table["n_obs"].tolist() == np.count_nonzero(analysed.obsm["isa"], axis=0).tolist()
    assert table["z"].is_monotonic_decreasing
    assert (table["n_seeds"] > 0).all()
    np.testing.assert_array_equal(
        analysed.obsm["isa_activity"] > table["obs_threshold"].to_numpy(), analysed.obsm["isa"] != 0
    )


@pytest.mark.parametrize("fusion", ["programs", "correlation", "agglomerative", "none"])
@pytest.mark.parametrize("weight", ["linear", "binary", "sign", "abs"])
@pytest.mark.parametrize("direction", ["up", "both"])
def test_every_module_is_a_fixed_point(bulk, fusion, weight, direction):
    options = {"fusion": fusion, "weight": weight, "direction": direction, "var_threshold": [1.2, 1.6]}
    isa.tl.isa(bulk, **PLAIN | options, normalizer="standard")
    oracle.assert_fixed_points(bulk)
    assert set(bulk.uns["isa"]["modules"]["var_threshold"]) <= {1.2, 1.6}
    assert sum(bulk.uns["isa"]["seeds"].values()) == 2 * PLAIN["n_seeds"]


def test_down_finds_what_is_down(bulk):
    bulk.X = -bulk.X
    isa.tl.isa(bulk, direction="down")
    assert min(samples.scores(bulk)) > 0.9
    assert isa.datasets.recovery(bulk.obsm["truth"], bulk.obsm["isa"]) > 0.9


@pytest.mark.parametrize("fusion", ["none", "correlation"])
def test_mirror_images_are_one_module(bulk, fusion):
    def both_signs(context, n_seeds, rng):
        return bulk.varm["truth"][:, [3, 3]] * [-1, 1]

    isa.tl.isa(bulk, **PLAIN | {"seeding": both_signs, "fusion": fusion}, direction="both")
    assert bulk.uns["isa"]["modules"]["n_seeds"].tolist() == [2]
    assert bulk.varm["isa"].max() == 1


@pytest.mark.parametrize("n_modules", [0, 1, 4])
@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_round_trip_and_repeat(bulk, tmp_path, suffix, n_modules):
    sets = [bulk.var_names[column] for column in bulk.varm["truth"].T[: n_modules or 1]]
    options = PLAIN | {"seeding": isa.builtin.GeneSeeds(sets), "rng": 2**100, "mask_obs": np.arange(90) > 0}
    if n_modules:
        isa.tl.isa(bulk, **options)
    else:
        with pytest.warns(isa.IsaWarning, match="lower thresholds"):
            isa.tl.isa(bulk, **options | {"var_threshold": 50})
    assert bulk.varm["isa"].shape == (200, n_modules)
    getattr(bulk, f"write_{suffix}")(tmp_path / f"a.{suffix}")
    loaded = getattr(ad, f"read_{suffix}")(tmp_path / f"a.{suffix}")
    assert_same(result(bulk), result(loaded))
    assert len(isa.get.modules(loaded)) == isa.get.genes(loaded)["module"].nunique() == n_modules
    if n_modules:
        assert_same(result(isa.tl.isa(loaded, **isa.get.params(loaded), copy=True)), result(bulk))


def test_defaults_can_be_repeated_from_params(analysed):
    assert_same(result(isa.tl.isa(analysed, **isa.get.params(analysed), copy=True)), result(analysed))


def test_same_result_for_any_n_jobs_and_from_two_threads(analysed):
    with ThreadPoolExecutor(2) as pool:
        for other in pool.map(lambda n_jobs: isa.tl.isa(analysed, n_jobs=n_jobs, copy=True), [1, 3]):
            assert_same(result(other), result(analysed))


def test_copy_and_second_run(bulk):
    assert "isa" in isa.tl.isa(bulk, copy=True, **PLAIN).uns
    assert "isa" not in bulk.uns
    isa.tl.isa(bulk, **PLAIN)
    bulk.uns["isa"]["enrichment"] = pd.DataFrame()
    assert isa.tl.isa(bulk, **PLAIN) is None
    assert "enrichment" not in bulk.uns["isa"]


@pytest.fixture
def _interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


@pytest.mark.usefixtures("_interruptible")
def test_interrupt_stops_the_workers_and_changes_nothing(analysed):
    before, calls, lock = result(analysed.copy()), [], threading.Lock()

    def weight(scores):
        with lock:
            calls.append(None)
            if len(calls) == 40:
                _thread.interrupt_main()
        return scores

    with pytest.raises(KeyboardInterrupt):
        isa.tl.isa(analysed, weight=weight, seeding="random", n_seeds=20_000, n_jobs=2)
    assert len(calls) < 1000  # the whole run makes over 100,000
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("isa")]
    assert_same(result(analysed), before)


def test_depth_correlation_exposes_a_depth_module():
    adata = samples.cells(programs=())
    isa.tl.isa(adata, **PLAIN, normalizer="none")
    assert adata.uns["isa"]["modules"]["depth_correlation"].abs().max() > 0.7


def test_logging_follows_scanpy(bulk, tmp_path):

    verbosity, logfile = sc.settings.verbosity, sc.settings.logfile
    try:
        with (tmp_path / "log").open("w") as sc.settings.logfile:
            for sc.settings.verbosity in ("warning", "info"):
                isa.tl.isa(bulk, **PLAIN)
    finally:
        sc.settings.verbosity, sc.settings.logfile = verbosity, logfile
    assert (tmp_path / "log").read_text().count(
        "kind of data: continuous, as from bulk samples or arrays (inferred"
    ) == 1
