"""Files beyond a memory limit: on two Dask workers, and through the command."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import anndata as ad
import common
import dask.array as da
import psutil
from distributed import Client, LocalCluster

import isa_plugins as isa
from isa_plugins.core.blocks import rows

N_OBS, LIMIT = 500_000, 2**30


def beyond_memory(path):
    adata = isa.io.read(path, lazy=True)
    passes = []
    compute = rows._compute

    def timed(results):
        start = time.perf_counter()
        values = compute(results)
        passes.append(time.perf_counter() - start)
        return values

    rows._compute = timed
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=LIMIT, host="127.0.0.1") as cluster,
        Client(cluster),
    ):
        took = common.seconds(lambda: isa.tl.isa(adata))
    return adata.varm["isa"], {"seconds": took, "passes": len(passes), "in passes": sum(passes)}


def cluster():
    cells = isa.datasets.cells(n_obs=N_OBS)
    size, truth = cells.X.data.nbytes + cells.X.indices.nbytes, cells.varm["truth"]
    isa.tl.isa(cells[:2000].copy())
    with tempfile.TemporaryDirectory() as folder:
        cells.write_h5ad(Path(folder, "cells.h5ad"))
        found, row = beyond_memory(Path(folder, "cells.h5ad"))
    row |= {"entries": cells.X.nnz, "matrix GiB": size / 2**30, "workers' limit GiB": 2 * LIMIT / 2**30}
    row |= {"in memory, s": common.seconds(lambda: isa.tl.isa(cells))}
    row |= {"recovery": isa.datasets.recovery(truth, found), "Jaccard": isa.datasets.recovery(cells.varm["isa"], found)}
    return row


def command():
    """Raw counts go through ``--preprocess`` under a limit of 3 GiB. They are 50,000 cells, repeated twelve times."""
    counts = isa.datasets.cells(n_obs=50_000, log_normalize=False)
    block = da.from_array(counts.X, (10_000, -1), asarray=False, name=False)
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.h5ad"), Path(folder, "out.h5ad")
        isa.io.write(ad.AnnData(da.concatenate([block] * 12)), source)
        line, start = ["-m", "isa_plugins", "run", source, "-o", target, "--preprocess"], time.perf_counter()
        process, peak = psutil.Popen([sys.executable, *line], env=os.environ | {"ISA_PLUGINS_MEMORY": "3G"}), 0
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.05)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, line)
        row = {
            "file GiB": source.stat().st_size / 2**30,
            "peak GiB": peak / 2**30,
            "seconds": time.perf_counter() - start,
        }
        return row | {
            "recovery": isa.datasets.recovery(counts.varm["truth"], isa.io.read(target, lazy=True).varm["isa"])
        }


PARTS = {"cluster": cluster, "command": command}

if __name__ == "__main__":
    for name in common.arguments(__doc__, PARTS, data=False).only:
        common.show(name, [PARTS[name]()])
