"""How well the defaults and three other methods find planted and known modules."""

from functools import partial

import anndata as ad
import common
import numpy as np
import pandas as pd
import peers

import isa_plugins as isa

SEEDS = (0, 1, 2)
PLANTED = {
    **{f"noise {noise}": partial(isa.datasets.many_modules, noise=noise) for noise in (1, 2, 3)},
    **{f"overlap {n}": partial(isa.datasets.many_modules, noise=0.5, n_factors=n) for n in (3, 6)},
    "cells": isa.datasets.cells,
}
NOISE = {
    "Gaussian": lambda rng: ad.AnnData(np.random.default_rng(rng).standard_normal((300, 2000), np.float32)),
    "counts": partial(isa.datasets.cells, n_obs=2000, n_types=0, programs=()),
}


def ours(adata, seed=0):
    result = isa.tl.isa(adata, rng=seed, copy=True)
    return result.varm["isa"] != 0, result.obsm["isa_activity"]


def rivals(k):
    """The factorizations are told the number of modules."""
    methods = {"isa2": peers.isa2} if peers.has_isa2() else {}
    return methods | {"FastICA": partial(peers.ica, k=k), "NMF": partial(peers.nmf, k=k)}


def planted(folder):
    def scores(adata, method):
        truth, found = adata.varm["truth"], method(adata)[0]
        return f"{isa.datasets.recovery(truth, found):.2f} / {isa.datasets.relevance(truth, found):.2f}"

    for name, make in PLANTED.items():
        row = {f"seed {seed}": scores(make(rng=seed), partial(ours, seed=seed)) for seed in SEEDS}
        adata = make(rng=0)
        methods = rivals(adata.varm["truth"].shape[1])
        yield {"recovery / relevance": name, **row, **{rival: scores(adata, m) for rival, m in methods.items()}}


def noise(folder):
    for name, make in NOISE.items():
        row = {"noise": name, "modules in 20 runs": sum(ours(make(rng=seed), seed)[0].shape[1] for seed in range(20))}
        yield row | ({"isa2, in one run": peers.isa2(make(rng=0))[0].shape[1]} if peers.has_isa2() else {})


def each_method(adata, k):
    yield from ((f"seed {seed}", *ours(adata, seed)) for seed in SEEDS)
    yield from ((name, *method(adata)[:2]) for name, method in rivals(k).items())


def pbmc3k(folder):
    adata, first = common.pbmc3k(folder), None
    types = pd.get_dummies(adata.obs["cell_type"]).to_numpy(float)
    for name, genes, activity in each_method(adata, 10):
        first = genes if first is None else first
        best = np.corrcoef(types.T, activity.T)[: types.shape[1], types.shape[1] :].max(1)
        row = {"method": name, "modules": genes.shape[1], "cell-type correlation": best.mean()}
        yield row | {"agreement with seed 0": isa.datasets.recovery(first, genes)}


def yeast(folder):
    adata, sets = common.yeast(folder), isa.io.read_gmt(folder / "yeast_go_slim.gmt")
    for name, genes, _ in each_method(adata, 50):
        markers = common.yeast_markers(adata, genes[:, genes.sum(0) <= 400]).max().to_dict()
        yield {"method": name, "modules": genes.shape[1], **markers, "GO terms": common.terms_found(adata, genes, sets)}


def halves(folder):
    """Modules of one half of the cells: do the other half's agree, and do they mark the same types there?"""
    adata = common.pbmc3k(folder)
    side = np.random.default_rng(0).random(adata.n_obs) < 0.5
    first, second = adata[side].copy(), adata[~side].copy()
    isa.tl.isa(first)
    other = ours(second)[0]
    overlaps = [isa.datasets.recovery(genes[:, None], other) for genes in first.varm["isa"].T]
    isa.tl.score(second, first)
    tops = [
        isa.tl.associate(half, "cell_type").groupby("module", sort=False)["group"].first() for half in (first, second)
    ]
    table = isa.get.modules(first, n_top=3)[["n_vars", "top_genes"]]
    return table.assign(jaccard=overlaps, learnt=tops[0], scored=tops[1]).to_dict("records")


PARTS = {"planted": planted, "noise": noise, "pbmc3k": pbmc3k, "yeast": yeast, "halves": halves}

if __name__ == "__main__":
    args = common.arguments(__doc__, PARTS)
    for name in args.only:
        common.show(name, list(PARTS[name](args.data)))
