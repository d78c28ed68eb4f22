"""A matrix larger than the combined memory limit of two Dask workers, read lazily from h5ad."""

import tempfile
import time
from pathlib import Path

import anndata as ad
import common
from distributed import Client, LocalCluster

import isa_plugins as isa
from isa_plugins.core.matrix import rows

N_OBS, LIMIT = 500_000, 2**30


def beyond_memory(path):
    adata, passes, on_dask = ad.experimental.read_lazy(path), [], rows._on_dask

    def timed(*job):
        start, result = time.perf_counter(), on_dask(*job)
        passes.append(time.perf_counter() - start)
        return result

    rows._on_dask = timed
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=LIMIT, host="127.0.0.1") as cluster,
        Client(cluster),
    ):
        took = common.seconds(lambda: isa.tl.isa(adata))
    return adata.varm["isa"], {"seconds": took, "passes": len(passes), "in passes": sum(passes)}


if __name__ == "__main__":
    common.arguments(__doc__, [], data=False)
    cells = isa.datasets.cells(n_obs=N_OBS)
    size, truth = cells.X.data.nbytes + cells.X.indices.nbytes, cells.varm["truth"]
    with tempfile.TemporaryDirectory() as folder:
        cells.write_h5ad(Path(folder, "cells.h5ad"))
        found, row = beyond_memory(Path(folder, "cells.h5ad"))
    row |= {"entries": cells.X.nnz, "matrix GiB": size / 2**30, "workers' limit GiB": 2 * LIMIT / 2**30}
    row |= {"in memory, s": common.seconds(lambda: isa.tl.isa(cells))}
    row |= {"recovery": isa.datasets.recovery(truth, found), "Jaccard": isa.datasets.recovery(cells.varm["isa"], found)}
    common.show(f"{N_OBS:,} cells", [row])
