"""False discoveries of `tl.contrast`: in simulated studies, and in real data with random labels."""

import sys
from itertools import combinations
from pathlib import Path

import common
import numpy as np

import isa_plugins as isa

sys.path.insert(0, str(Path(__file__).parents[1]))
import samples


def simulated(folder):
    for sizes in ((2, 2), (2, 5), (3, 3), (3, 10), (5, 5), (20, 20)):
        row = {"samples": sizes}
        for paired in (False, True):
            tables = [
                isa.tl.contrast(samples.cohort(sizes, seed, paired=paired), "condition", sample="donor")
                for seed in range(300)
            ]
            name = "paired" if paired else "unpaired"
            row[f"{name}: p < 0.05"] = np.mean([table["p_value"] < 0.05 for table in tables])
            row[f"{name}: studies with a hit"] = np.mean([table["p_adj"].min() < 0.05 for table in tables])
        yield row


def has_hit(adata, **options):
    return isa.tl.contrast(adata, "state", **options)["p_adj"].min() < 0.05


def relabelled_samples(folder):
    """The share of 200 random studies with an adjusted p below 0.05. In the last design, 8 of 24 donors are paired."""
    for name in ("bsubtilis", "saureus", "yeast", "breast", "nci60"):
        adata = common.counts(folder, name)
        isa.tl.isa(adata)
        adata, rng, row = adata[:, :3].copy(), np.random.default_rng(0), {"data": name}
        for few, many in ((3, 3), (2, 10), (3, 27), (5, 50), (10, 10)):
            hits = []
            for _ in range(200):
                study = adata[rng.choice(adata.n_obs, few + many, replace=False)].copy()
                study.obs["state"] = np.arange(few + many) < few
                hits.append(has_hit(study))
            row[f"{few}, {many}"] = np.mean(hits)
        row["partly paired"] = np.mean([has_hit(partly_paired(adata, rng), sample="patient") for _ in range(200)])
        yield row


def partly_paired(adata, rng):
    """Each donor is a real sample, added to its own ones. Each module depends on the donor to its own degree."""
    rows = rng.permutation(adata.n_obs)
    patient = np.r_[np.arange(24), np.arange(8)]
    study = adata[rows[:32]].copy()
    scores = adata.obsm["isa_expression"]
    study.obsm["isa_expression"] += scores[rows[32:56]][patient] * rng.uniform(0, 3, scores.shape[1])
    study.obs["patient"], study.obs["state"] = patient, np.arange(32) < 24
    return study


def relabelled_donors(folder):
    """The same for the unstimulated blood cells of eight donors, within each cell type."""
    adata = common.counts(folder, "interferon")
    adata = common.log_normalized(adata[adata.obs["condition"] == "CTRL"].copy())
    isa.tl.isa(adata)
    donors, row = adata.obs["donor"].unique(), {}
    for few in (2, 3, 4):
        hits = []
        for cases in combinations(donors, few):
            adata.obs["state"] = adata.obs["donor"].isin(cases)
            hits.append(has_hit(adata, sample="donor", groupby="cell_type"))
        row[f"{few}, {8 - few}"] = np.mean(hits)
    yield row


PARTS = {"simulated": simulated, "samples": relabelled_samples, "donors": relabelled_donors}

if __name__ == "__main__":
    args = common.arguments(__doc__, PARTS)
    for name in args.only:
        common.show(name, list(PARTS[name](args.data)))
