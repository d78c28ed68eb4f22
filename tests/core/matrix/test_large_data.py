"""Data that is larger than the sample: in memory, backed, and on Dask workers."""

import os
import signal
import tracemalloc
from dataclasses import replace

import anndata as ad
import dask
import dask.array as da
import numpy as np
import oracle
import pytest
import samples
import scipy.sparse as sp
from distributed import Client, LocalCluster

import isa_plugins as isa
from isa_plugins.core.blocks import rows
from isa_plugins.core.compute import limits
from isa_plugins.core.matrix import memory

SAMPLED = {"sample_size": 500}


@pytest.fixture(scope="module")
def large():
    adata = samples.cells(n_obs=3000, depth=400)
    isa.tl.isa(adata, **SAMPLED)
    return adata


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster) as client:
        yield client


def chunked(adata, *, dense=False):
    return ad.AnnData(da.from_array(adata.X.toarray() if dense else adata.X, (700, -1)), adata.obs, adata.var)


def assert_matches(adata, large):
    assert isa.datasets.recovery(large.varm["isa"], adata.varm["isa"]) >= 0.95
    np.testing.assert_allclose(adata.obsm["isa_activity"], large.obsm["isa_activity"], atol=0.02)
    np.testing.assert_allclose(adata.varm["isa_loadings"], large.varm["isa_loadings"], atol=0.02)


@pytest.fixture(scope="module")
def plain(large):
    return isa.tl.isa(large, refinement="none", **SAMPLED, copy=True)


def test_modules_of_a_sample_hold_on_all_cells(large, plain):
    for adata in (large, plain):
        assert min(samples.scores(adata)) > 0.9
        assert isa.datasets.recovery(adata.obsm["truth"], adata.obsm["isa"]) > 0.8
    oracle.assert_fixed_points(plain)


@pytest.mark.parametrize("dense", [False, True])
def test_lazy_data_is_scored_and_iterated_like_data_in_memory(client, large, plain, dense):
    query = isa.tl.score(chunked(large, dense=dense), large, copy=True)
    np.testing.assert_allclose(query.obsm["isa_activity"], large.obsm["isa_activity"], atol=1e-3)
    assert_matches(isa.tl.isa(chunked(large, dense=dense), refinement="none", **SAMPLED, copy=True), plain)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(("refinement", "cached"), [("joint", False), ("none", False), ("none", True)])
def test_many_blocks_equal_one(large, plain, monkeypatch, dense, refinement, cached):
    monkeypatch.setattr(rows, "BLOCK_ENTRIES", 100_000)
    monkeypatch.setattr(memory, "can_cache_normalized", lambda data: cached)
    adata = ad.AnnData(large.X.toarray() if dense else large.X)
    isa.tl.isa(adata, refinement=refinement, **SAMPLED)
    assert_matches(adata, plain if refinement == "none" else large)


def test_genes_that_are_constant_in_the_sample_and_seeds_outside_it(large):
    lone = sp.csr_matrix(([1.5] * 5, (range(5), range(5))), (large.n_obs, 5), dtype=np.float32)
    adata = ad.AnnData(sp.hstack([lone, large.X], format="csr"), large.obs)
    cells = list(large.obs_names[large.obsm["truth"][:, 1]])
    isa.tl.isa(adata, seeding={"name": "obs", "obs": cells}, **SAMPLED)
    assert isa.datasets.recovery(large.varm["truth"][:, [1]], adata.varm["isa"][5:]) > 0.9


@pytest.mark.parametrize("dense", [False, True])
def test_backed(large, tmp_path, dense):
    ad.AnnData(large.X.toarray() if dense else large.X).write_h5ad(tmp_path / "a.h5ad")
    adata = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    isa.tl.isa(adata, **SAMPLED)
    assert_matches(adata, large)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.filterwarnings("ignore:Some observations are duplicates")  # one block is repeated
def test_the_client_holds_less_than_the_data(client, dense):
    """The blocks are made on the workers, so whatever this process allocates has been sent to it."""
    base = samples.cells(n_obs=2000, n_vars=1500, depth=1500).X
    base, n_blocks = base.toarray() if dense else base, 16
    size = n_blocks * (base.nbytes if dense else 8 * base.nnz)
    block = da.from_delayed(dask.delayed(client.scatter(base, broadcast=True)), base.shape, meta=base[:0])
    adata = ad.AnnData(da.concatenate([block] * n_blocks))
    tracemalloc.start()
    try:
        isa.tl.isa(adata, sample_size=400, n_jobs=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert adata.varm["isa"].shape[1] == 3
    assert peak < size / 2


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_read_lazily(client, large, tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    getattr(ad.AnnData(large.X, large.obs, large.var), f"write_{suffix}")(path)
    adata = ad.experimental.read_lazy(path)
    isa.tl.isa(adata, **SAMPLED)
    assert_matches(adata, large)
    assert len(isa.get.modules(adata)) == 3


def test_plugins_run_on_the_workers_and_one_may_die(client, large, tmp_path):
    home = os.getpid()

    def transform(block):
        if os.getpid() != home:
            (tmp_path / f"pid{os.getpid()}").touch()
            if len(list(tmp_path.glob("pid*"))) == 2 and not (tmp_path / "killed").exists():
                (tmp_path / "killed").mkdir()  # fails in the second of two workers that get here together
                os.kill(os.getpid(), signal.SIGKILL)
        return block

    def normalizer(data):
        return [replace(scaling, transform=safely) for scaling in isa.builtin.normalizers.genes_first(data)]

    def safely(block):
        try:
            return transform(block)
        except FileExistsError:
            return block

    adata = chunked(large)
    isa.tl.isa(adata, normalizer=normalizer, **SAMPLED)
    assert (tmp_path / "killed").exists()
    assert_matches(adata, large)


def test_a_normalizer_that_needs_the_whole_matrix_is_refused(large):
    with pytest.raises(isa.PluginError, match=r"never loaded whole.*to_memory"):
        isa.tl.isa(chunked(large), normalizer=lambda data: (data.X, data.X), **SAMPLED)


def test_what_cannot_fit_is_refused_with_the_estimate(bulk, monkeypatch):
    with pytest.raises(MemoryError, match=r"seeds.*needs about [\d,.]+ GiB.*Lower n_seeds"):
        isa.tl.isa(bulk, n_seeds=10**11)
    monkeypatch.setattr(limits, "free_memory", lambda: 2**30)
    with pytest.raises(MemoryError, match=r"20,000 observations by 30,000 genes needs about 15\.7 GiB.*mask_var"):
        isa.tl.isa(ad.AnnData(da.ones((50_000, 30_000), dtype="f4", chunks=(500, -1))))
