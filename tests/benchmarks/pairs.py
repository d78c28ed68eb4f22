"""Co-modules: their quality and time beside isa2's ppa and mofapy2, and how often there are false ones."""

import time
import warnings
from functools import partial

import anndata as ad
import common
import mudata
import numpy as np
import peers
import scipy.sparse as sp

import isa_plugins as isa

#: ppa's default job: 100 seeds at each of 125 triples of thresholds. It stops when successive vectors correlate at 0.9.
SAME_WORK = common.SAME_WORK | {
    "var_threshold": (common.SAME_WORK["var_threshold"],) * 2,
    "obs_direction": "up",
    "tol": (0.1 / 1.9) ** 0.5,
    "max_iter": 100,
}
#: Model-chosen markers of the cells that carry each protein.
MARKERS = {"CD19": "MS4A1", "CD14": "S100A8", "CD56": "GNLY", "CD8a": "CD8B", "CD16": "FCGR3A"}


def citeseq(folder):
    """Variable genes, and the log counts of ten proteins about each cell's mean."""
    genes = common.log_normalized(common.counts(folder, "citeseq"))
    proteins = common.counts(folder, "citeseq_protein")[genes.obs_names].copy()
    logged = np.log1p(common.dense(proteins.X).astype(np.float32))
    proteins.X = logged - logged.mean(1, keepdims=True)
    return genes, proteins


def nci60(folder):
    return common.counts(folder, "nci60"), common.counts(folder, "nci60_drugs")


def ours(first, second, **options):
    mdata = mudata.MuData({"first": first, "second": second})
    isa.tl.comodules(mdata, **options)
    return [side.varm["comodules"] != 0 for side in (first, second)], mdata.obsm["comodules_activity"]


def timed(method, *sides):
    start = time.perf_counter()
    return *method(*sides), time.perf_counter() - start


def judged(first, second, members, activity):
    """Planted sides count by the worse of the two. Cells count by markers beside their protein, and by their labels."""
    if "truth" in first.varm:
        overlap = np.minimum(
            *(_jaccard(side.varm["truth"], own) for side, own in zip((first, second), members, strict=True))
        )
        return f"{overlap.max(1).mean():.2f} / {overlap.max(0).mean():.2f}"
    small = members[0].sum(0) <= 200
    together = sum(
        (members[0][first.var_names.get_loc(gene)] & members[1][second.var_names.get_loc(protein)] & small).any()
        for protein, gene in MARKERS.items()
    )
    return f"{together} pairs, {common.label_correlation(first.obs['cell_type'], activity):.2f}"


def _jaccard(truth, found):
    shared = truth.T.astype(float) @ found
    return shared / (truth.sum(0)[:, None] + found.sum(0) - shared)


def against_peers(folder):
    for name, sides in {"planted": isa.datasets.two_sides(), "citeseq": citeseq(folder)}.items():
        jobs = {"defaults": partial(ours, *sides), "same work as ppa": partial(ours, *sides, **SAME_WORK)}
        runs = {method: (*job(), common.seconds(job, 5)) for method, job in jobs.items()}
        if peers.has_isa2():
            runs["ppa"] = peers.ppa(*sides)
        for k in (6, 12, 20) * peers.has_mofa():
            runs[f"mofapy2, {k} factors"] = timed(partial(peers.mofa, k=k), *sides)
        for method, (members, activity, took) in runs.items():
            quality = judged(*sides, members, activity)
            yield {"data": name, "method": method, "co-modules": activity.shape[1], "quality": quality, "s": took}


def false_ones(folder):
    """Runs with any co-module, where the observations are paired at random."""
    genes, drugs = nci60(folder)
    variable = genes[:, np.argsort(-genes.X.std(0))[:2000]].copy()
    cases = {"planted": isa.datasets.two_sides(), "citeseq": citeseq(folder), "nci60, 2,000 probes": (variable, drugs)}
    for name, (first, second) in cases.items():
        found = []
        for seed in range(20):
            second.X = second.X[np.random.default_rng(seed).permutation(second.n_obs)]
            found.append(ours(first, second, rng=seed)[1].shape[1])
        yield {"data": name, "runs": len(found), "with a co-module": np.count_nonzero(found), "co-modules": sum(found)}


def wide(folder):
    """3,000 simulated cells, with 50,000 peaks of which 3% are open. Each module opens 300 more often."""
    genes, rng = isa.datasets.cells(n_types=4, programs=(0.1, 0.05)), np.random.default_rng(0)
    truth, base = rng.random((50_000, 6)).argsort(0) < 300, rng.lognormal(-4, 1, 50_000).astype(np.float32)
    depth = np.ravel((genes.X > 0).sum(1)) / genes.X.nnz * genes.n_obs
    rows = [
        rng.poisson(d * base * (1 + 9 * truth[:, on].any(1))) for d, on in zip(depth, genes.obsm["truth"], strict=True)
    ]
    X = sp.vstack([sp.csr_matrix(np.log1p(row / row.sum() * 1e4), dtype=np.float32) for row in rows], "csr")
    peaks = ad.AnnData(X, genes.obs, varm={"truth": truth})
    members, activity, took = timed(ours, genes, peaks)
    recovered = [
        isa.datasets.recovery(side.varm["truth"], own) for side, own in zip((genes, peaks), members, strict=True)
    ]
    yield {"co-modules": activity.shape[1], "genes recovered": recovered[0], "peaks recovered": recovered[1], "s": took}


PARTS = {"peers": against_peers, "false": false_ones, "wide": wide}

if __name__ == "__main__":
    args = common.arguments(__doc__, PARTS)
    warnings.filterwarnings("ignore", module="mudata")
    for name in args.only:
        common.show(name, list(PARTS[name](args.data)))
