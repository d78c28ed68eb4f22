"""Files that stay on disk, in the library and in the command."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import samples
import scipy.sparse as sp
from distributed import LocalCluster

import isa_plugins as isa
from isa_plugins.cli import main
from isa_plugins.io.stores import anndata as _lazy

OPENERS = {"ours": lambda path: isa.io.read(path, lazy=True), "anndata's": ad.experimental.read_lazy}


def saved(adata, path):
    getattr(adata, f"write_{path.suffix[1:]}")(path)
    return path


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_a_result_works_when_opened_lazily(analysed, tmp_path, suffix):
    analysed.obs["batch"] = pd.Categorical(np.resize(["a", "b"], 400))
    isa.tl.isa(analysed, batch_key="batch", mask_var=np.arange(500) > 3, priors={"unknown": ["gene1"]})
    isa.tl.contrast(analysed, "state", sample="batch")
    isa.tl.enrich(analysed, samples.gene_sets(analysed))
    isa.tl.associate(analysed, "state")
    lazy = ad.experimental.read_lazy(saved(analysed, tmp_path / f"a.{suffix}"))
    for name in sorted(set(isa.get.__all__) - {"activity_adata", "params", "plugins", "reference", "to_csv", "to_gmt"}):
        assert getattr(isa.get, name)(lazy).to_csv(index_label="") == getattr(isa.get, name)(analysed).to_csv(
            index_label=""
        ), name
    assert str(isa.get.params(lazy)) == str(isa.get.params(analysed))
    assert isa.get.activity_adata(lazy, gene_symbols="symbol").obsm["X_umap"].shape == (400, 2)
    isa.pl.genes(lazy, show=False), isa.pl.overlap(lazy, show=False), isa.pl.enrichment(lazy, show=False)
    isa.report(lazy, tmp_path / "a.html", gene_symbols="symbol")
    assert isa.get.reference(lazy).n_obs == 0
    query = isa.tl.score(samples.bare(analysed), lazy, copy=True)
    np.testing.assert_allclose(query.obsm["isa_activity"], analysed.obsm["isa_activity"], atol=1e-3)
    query.write_h5ad(tmp_path / "query.h5ad")


@pytest.mark.parametrize(
    ("opener", "source", "target"),
    [
        *((opener, "a.h5ad", "a.h5ad") for opener in [*OPENERS, "backed"]),
        ("ours", "a.h5ad", "b.zarr"),
        ("backed", "a.h5ad", "b.zarr"),
        ("anndata's", "a.zarr", "b.h5ad"),
    ],
)
def test_a_lazy_run_is_saved_with_all_that_the_file_held(analysed, tmp_path, opener, source, target):
    analysed.raw, analysed.layers["dense"], analysed.obsp["graph"] = analysed, analysed.X.toarray(), sp.eye(400).tocsr()
    path = saved(analysed, tmp_path / source)
    adata = OPENERS.get(opener, lambda path: ad.read_h5ad(path, backed="r"))(path)
    isa.tl.isa(adata, key_added="new")
    isa.io.write(adata, tmp_path / "small.h5ad", matrices=False)
    isa.io.write(adata, tmp_path / target)
    whole, small = isa.io.read(tmp_path / target), isa.io.read(tmp_path / "small.h5ad")
    for matrix in (whole.X.toarray(), whole.raw.X.toarray(), whole.layers["dense"]):
        np.testing.assert_array_equal(matrix, analysed.layers["dense"])
    assert whole.obsp["graph"].nnz == 400
    assert small.X is None
    for stored in (whole, small):
        assert stored.obs.to_csv() == analysed.obs.to_csv()
        assert isa.get.genes(stored, key="new").equals(isa.get.genes(analysed))
        assert isa.get.genes(stored).equals(isa.get.genes(analysed))


@pytest.mark.parametrize("opener", OPENERS)
def test_a_large_matrix_by_columns_gets_a_warning_with_the_fix(cells, tmp_path, opener):
    cells.X = cells.X.tocsc()
    adata = OPENERS[opener](saved(cells, tmp_path / "a.h5ad"))
    with pytest.warns(isa.IsaWarning, match=r"CSC.*tocsr"):
        isa.tl.isa(adata, sample_size=300)
    isa.tl.isa(adata)
    assert adata.varm["isa"].shape[1] == 3


@pytest.mark.parametrize(
    ("source", "dense", "how"),
    [("in.h5ad", False, "by size"), ("in.zarr", False, "scheduler"), ("in.h5ad", True, "scheduler")],
)
def test_the_command_gives_the_same_lazily(tmp_path, monkeypatch, capsys, source, dense, how):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_lazy, "BLOCK_ENTRIES", 30_000)
    counts = samples.cells(n_obs=900, log_normalize=False)
    counts.X = counts.X.toarray() if dense else counts.X
    saved(counts, tmp_path / source)
    line = ["run", source, "--preprocess", "--n-top-genes", "400", "--sample-size", "500", "-o"]
    assert main([*line, "loaded.h5ad"]) == 0
    assert "stay on disk" not in capsys.readouterr().err
    if how == "by size":
        monkeypatch.setattr("isa_plugins.cli._large.free_memory", lambda: 10**5)
        assert main([*line, "lazy.h5ad", "--report", "a.html"]) == 0
        assert "stay on disk" in capsys.readouterr().err
    else:
        options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(n_workers=1, **options) as cluster:
            assert main([*line, "lazy.h5ad", "--scheduler", cluster.scheduler_address]) == 0
            assert cluster.scheduler.n_tasks > 10
    loaded, lazy = isa.io.read("loaded.h5ad"), isa.io.read("lazy.h5ad")
    assert lazy.var["isa_variable"].equals(loaded.var["isa_variable"])
    assert abs(lazy.X - counts.X).max() == abs(lazy.layers["isa_log1p"] - loaded.layers["isa_log1p"]).max() == 0
    np.testing.assert_allclose(lazy.obsm["isa_activity"], loaded.obsm["isa_activity"], atol=0.01)


def test_a_table_cannot_be_lazy(tmp_path):
    (tmp_path / "a.tsv").write_text("gene\ta\tb\nx\t1\t2\n")
    with pytest.raises(ValueError, match="only h5ad files and zarr"):
        isa.io.read(tmp_path / "a.tsv", lazy=True)
