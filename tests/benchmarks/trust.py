"""Whether modules stay put, and whether their confidence and stability are true. It redraws the manual's figure."""

from pathlib import Path

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.stats import spearmanr

import isa_plugins as isa

CELLS, BULK, SEEDS = ("pbmc3k", "citeseq", "pancreas", "brain"), ("yeast", "bsubtilis"), (0, 1, 2)
FIGURE = Path(__file__).parents[2] / "docs/_static/calibration.png"


def load(folder, name):
    adata = common.counts(folder, name)
    return adata if name in BULK else common.log_normalized(adata)


def jaccard(first, second):
    first, second = first != 0, second != 0
    shared = first.T.astype(float) @ second
    return shared / (first.sum(0)[:, None] + second.sum(0) - shared)


def agreement(first, second):
    overlap = jaccard(first, second)
    return np.append(overlap.max(0), overlap.max(1)).mean()


def steady(folder):
    for name in CELLS + BULK:
        adata, rng = load(folder, name), np.random.default_rng(0)
        found, (rows, columns) = isa.tl.isa(adata, copy=True).varm["isa"], map(rng.permutation, adata.shape)
        moved, thinned = adata[rows][:, columns].copy(), adata[rng.random(adata.n_obs) > 0.05].copy()
        values = moved.X.data if sp.issparse(moved.X) else moved.X
        values *= 1 + np.float32(2**-23) * rng.integers(-1, 2, values.shape).astype(np.float32)
        moved, thinned = (isa.tl.isa(other, copy=True).varm["isa"] for other in (moved, thinned))
        yield {"data": name, "reordered": agreement(found[columns], moved), "5% left out": agreement(found, thinned)}


def planted():
    for seed in SEEDS:
        for adata in (isa.datasets.many_modules(noise=2.5, rng=seed), isa.datasets.cells(n_obs=500, rng=seed)):
            isa.tl.isa(adata)
            truth = adata.varm["truth"][:, jaccard(adata.varm["isa"], adata.varm["truth"]).argmax(1)]
            yield pd.DataFrame({"said": adata.varm["isa_confidence"].ravel(), "seen": truth.ravel()})


def halves(folder):
    for name in CELLS + BULK:
        adata, kind = load(folder, name), "samples" if name in BULK else "cells"
        for seed in SEEDS:
            order = np.random.default_rng(seed).permutation(adata.n_obs)
            parts = [isa.tl.isa(adata[np.sort(order[i::2])].copy(), copy=True) for i in (0, 1)]
            for one, other in (parts, parts[::-1]):
                overlap = jaccard(one.varm["isa"], other.varm["isa"])
                again = other.varm["isa"][:, overlap.argmax(1)] != 0
                yield (
                    pd.DataFrame({"kind": kind, "said": one.varm["isa_confidence"].ravel(), "seen": again.ravel()}),
                    pd.DataFrame({"kind": kind, "said": isa.get.modules(one)["stability"], "seen": overlap.max(1)}),
                )


def calibration(folder):
    genes, modules = map(pd.concat, zip(*halves(folder), strict=True))
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharex=True, sharey=True, layout="constrained")
    for ax, table in zip(axes, (pd.concat(planted()).assign(kind="planted"), genes), strict=False):
        for kind, own in table.groupby("kind"):
            bins = own[["said", "seen"]].groupby(np.digitize(own["said"], [0.1, 0.3, 0.5, 0.7, 0.9])).mean()
            ax.plot(bins["said"], bins["seen"], "o-", label=kind, color="black" if kind == "planted" else None)
    for kind, own in modules.groupby("kind"):
        axes[2].scatter(own["said"], own["seen"], 5, alpha=0.6, label=kind, linewidths=0, zorder=-len(own))
        sure = genes[(genes["kind"] == kind) & (genes["said"] >= 0.9)]
        yield {
            "data": kind,
            "mean Jaccard": own["seen"].mean(),
            "stability: rank correlation": spearmanr(own["said"], own["seen"])[0],
            "bias": (own["said"] - own["seen"]).mean(),
            "sure genes found again": sure["seen"].mean(),
        }
    labels = {"share of true members": "confidence", "share found in the other half": "confidence"}
    for ax, (y, x) in zip(axes, (labels | {"Jaccard index with the other half": "stability"}).items(), strict=True):
        ax.axline((0, 0), slope=1, color="0.7", linewidth=1, zorder=0)
        ax.set(xlabel=x, ylabel=y, xlim=(0, 1.02), ylim=(0, 1.02))
        ax.legend(frameon=False, loc="lower right", markerscale=3 if x == "stability" else 1)
    figure.savefig(FIGURE, dpi=110, metadata={"Software": None})


PARTS = {"steady": steady, "calibration": calibration}

if __name__ == "__main__":
    args = common.arguments(__doc__, PARTS)
    for name in args.only:
        common.show(name, list(PARTS[name](args.data)))
