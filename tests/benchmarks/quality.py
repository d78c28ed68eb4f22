"""How well the defaults and other methods find planted and known modules."""

from functools import partial

import anndata as ad
import common
import numpy as np
import pandas as pd
import peers

import isa_plugins as isa

SEEDS = (0, 1, 2)
CELLS = ("pbmc3k", "citeseq", "pancreas", "brain", "cell_lines", "merfish")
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


def labels(folder):
    """Each peer is run at several k, and the labels choose its best."""
    methods = {"NMF": peers.nmf, "FastICA": peers.ica} | ({"cNMF": peers.cnmf} if peers.has_cnmf() else {})
    for name in CELLS:
        adata = common.log_normalized(common.counts(folder, name))
        score = partial(common.label_correlation, adata.obs["cell_type"])
        genes, activity = ours(adata)
        row = {"data": name, "ours": f"{score(activity):.2f} ({genes.shape[1]})"}
        for peer, method in methods.items():
            row[peer] = "{:.2f} ({})".format(*max((score(method(adata, k)[1]), k) for k in (6, 10, 20)))
        yield row


def batches(folder):
    adata = common.log_normalized(common.counts(folder, "cell_lines"))
    for key in (None, "batch"):
        activity = isa.tl.isa(adata, batch_key=key, copy=True).obsm["isa_activity"]
        designs = (
            pd.get_dummies(adata.obs[names]).to_numpy(float) for names in (["cell_type"], ["cell_type", "batch"])
        )
        by_type, by_both = ((x @ np.linalg.lstsq(x, activity)[0]).var(0) for x in designs)
        row = {"batch_key": key, "modules": activity.shape[1], "largest batch share": (by_both - by_type).max()}
        yield row | {"label correlation": common.label_correlation(adata.obs["cell_type"], activity)}


def yeast(folder):
    adata, sets = common.yeast(folder), isa.io.read_gmt(folder / "yeast_go_slim.gmt")
    for name, genes, _ in each_method(adata, 50):
        markers = common.yeast_markers(adata, genes[:, genes.sum(0) <= 400]).max().to_dict()
        yield {"method": name, "modules": genes.shape[1], **markers, "GO terms": common.terms_found(adata, genes, sets)}


PARTS = {"planted": planted, "noise": noise, "labels": labels, "batches": batches, "yeast": yeast}

if __name__ == "__main__":
    args = common.arguments(__doc__, PARTS)
    for name in args.only:
        common.show(name, list(PARTS[name](args.data)))
