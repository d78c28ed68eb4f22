"""Where the method stops working, and what does not matter to it. The manual states these as its limits."""

import anndata as ad
import common
import numpy as np
import scipy.sparse as sp
from scipy.stats import spearmanr
from trust import jaccard

import isa_plugins as isa

SEEDS = (0, 1, 2)


def labelled_counts(folder, name):
    counts = common.counts(folder, name)
    return counts[counts.obs["cell_type"].notna()].copy()


def few_cells(folder):
    """One type is thinned to a few cells. It is found if an activity correlates with its label at 0.7."""
    for name, rare in {"pbmc3k": "B", "citeseq": "B", "pancreas": "delta"}.items():
        counts = labelled_counts(folder, name)
        is_rare = counts.obs["cell_type"].str.startswith(rare).to_numpy(bool)
        row = {"data": name, "type": counts.obs["cell_type"][is_rare].iloc[0]}
        for n_cells in (3, 5, 10, 20):
            n_found = 0
            for seed in SEEDS:
                is_kept = ~is_rare
                is_kept[np.random.default_rng(seed).choice(np.flatnonzero(is_rare), n_cells, replace=False)] = True
                adata = common.log_normalized(counts[is_kept])
                isa.tl.isa(adata)
                label = adata.obs["cell_type"].str.startswith(rare).to_numpy(float)
                n_found += np.corrcoef(label, adata.obsm["isa_activity"].T)[0, 1:].max() > 0.7
            row[f"{n_cells} cells"] = f"{n_found} of {len(SEEDS)}"
        yield row


def overlap(folder):
    for n_factors in (6, 7, 8, 9, 10, 12):
        row = {"of 25 modules, each gene is in": n_factors}
        for seed in SEEDS:
            adata = isa.datasets.many_modules(noise=0.5, n_factors=n_factors, rng=seed)
            isa.tl.isa(adata)
            row[f"recovery, seed {seed}"] = isa.datasets.recovery(adata.varm["truth"], adata.varm["isa"])
        yield row


def significance_level(folder):
    settings = {f"alpha {alpha}": {"alpha": alpha} for alpha in (1e-6, 0.05, 0.5)} | {"no test": {"n_permutations": 0}}
    data = {name: common.log_normalized(common.counts(folder, name)) for name in ("pbmc3k", "pancreas", "brain")}
    for name, adata in (data | {"yeast": common.yeast(folder)}).items():
        found = {label: isa.tl.isa(adata, **options, copy=True) for label, options in settings.items()}
        yield {"modules in": name} | {label: result.varm["isa"].shape[1] for label, result in found.items()}


def ambient(folder):
    """Half of the cells get 15% more counts, from the pool of all cells."""
    for name in ("pbmc3k", "pancreas"):
        counts = common.counts(folder, name)
        X = sp.csr_array(counts.X, dtype=float)
        rng = np.random.default_rng(0)
        counts.obs["contaminated"] = rng.random(counts.n_obs) < 0.5
        n_added = (0.15 * X.sum(1) * counts.obs["contaminated"].to_numpy()).astype(int)
        added = sp.csr_array(rng.multinomial(n_added, X.sum(0) / X.sum()))
        adata = common.log_normalized(ad.AnnData(X + added, counts.obs, counts.var))
        isa.tl.isa(adata)
        correlations = np.corrcoef(adata.obs["contaminated"], adata.obsm["isa_activity"].T)[0, 1:]
        yield {"data": name, "highest correlation of a module with the contamination": np.abs(correlations).max()}


def stability(folder):
    """Between two halves of small panels of genes, and of simulated data."""
    data = {name: common.log_normalized(common.counts(folder, name)) for name in ("merfish", "starmap")}
    data["simulated cells"] = isa.datasets.cells()
    data["simulated samples"] = isa.datasets.many_modules()
    for name, adata in data.items():
        predicted, seen = [], []
        for seed in SEEDS:
            order = np.random.default_rng(seed).permutation(adata.n_obs)
            halves = [isa.tl.isa(adata[np.sort(order[i::2])].copy(), copy=True) for i in (0, 1)]
            for one, other in (halves, halves[::-1]):
                predicted.extend(isa.get.modules(one)["stability"])
                seen.extend(jaccard(one.varm["isa"], other.varm["isa"]).max(1))
        bias = np.mean(predicted) - np.mean(seen)
        yield {"data": name, "genes": adata.n_vars, "rank correlation": spearmanr(predicted, seen)[0], "bias": bias}


PARTS = {
    "few-cells": few_cells,
    "overlap": overlap,
    "alpha": significance_level,
    "ambient": ambient,
    "stability": stability,
}

if __name__ == "__main__":
    args = common.arguments(__doc__, PARTS)
    for name in args.only:
        common.show(name, list(PARTS[name](args.data)))
