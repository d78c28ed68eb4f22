"""Regions of cortex beside Hotspot and BANKSY, what the coordinates add, false modules, and time and memory."""

import time
import tracemalloc
from importlib.util import find_spec

import anndata as ad
import common
import league
import numpy as np
import pandas as pd
import scanpy as sc
import scipy.sparse as sp

import isa_plugins as isa

SECTIONS = ("starmap", "pancreatic_tumour", "olfactory_bulb")
_SHUFFLES = 30


def ours(adata):
    yield "defaults", isa.tl.isa(adata, spatial_key="spatial", library_key="donor", copy=True).obsm["isa_activity"]


def hotspot(adata):
    from hotspot import Hotspot

    for k in (30, 100):
        own = Hotspot(adata, layer_key="counts", latent_obsm_key="apart", umi_counts_obs_key="total_counts")
        own.create_knn_graph(weighted_graph=False, n_neighbors=k)
        genes = own.compute_autocorrelations(jobs=1).query("FDR < 0.05").index
        own.compute_local_correlations(genes, jobs=1)
        own.create_modules(min_gene_threshold=5, core_only=True, fdr_threshold=0.05)
        yield f"{k} neighbours", own.calculate_module_scores().to_numpy()


def banksy(adata):
    """Its features for domains, less each section's mean as ours are, with k-means told the number of layers."""
    from banksy.embed_banksy import generate_banksy_matrix
    from banksy.initialize_banksy import initialize_banksy
    from sklearn.cluster import KMeans

    for k in (15, 30, 60):
        own = ad.AnnData(adata.X.toarray(), adata.obs.copy(), obsm={"apart": adata.obsm["apart"]})
        own.obs[["x", "y"]] = own.obsm["apart"]
        plots = dict.fromkeys(["plt_edge_hist", "plt_nbr_weights", "plt_agf_angles", "plt_theta"], False)
        graphs = initialize_banksy(own, ("x", "y", "apart"), k, nbr_weight_decay="scaled_gaussian", max_m=1, **plots)
        features = generate_banksy_matrix(own, graphs, [0.8], 1)[1].to_df()
        scores = sc.pp.pca((features - features.groupby(own.obs["donor"].to_numpy()).transform("mean")).to_numpy(), 20)
        yield f"{k} neighbours, 4 clusters", np.eye(4)[KMeans(4, n_init=10, random_state=0).fit_predict(scores)]


def peers(folder):
    real = common.counts(folder, "starmap")
    adata = common.log_normalized(real)
    adata.obsm["spatial"] = places = np.asarray(real[adata.obs_names].obsm["spatial"], float)
    adata.obsm["apart"] = places + 3 * np.ptp(places) * pd.factorize(adata.obs["donor"])[0][:, None]
    adata.layers["counts"] = sp.csc_matrix(adata.layers["counts"])
    for method in (ours, *(own for own in (hotspot, banksy) if find_spec(own.__name__))):
        next(method(adata))  # to compile
        start = time.perf_counter()
        for setting, activity in method(adata):
            took, match = time.perf_counter() - start, common.label_correlation(adata.obs["domain"], activity)
            yield {
                "method": method.__name__,
                "setting": setting,
                "modules": activity.shape[1],
                "layers": match,
                "s": took,
            }
            start = time.perf_counter()


def without_coordinates(folder):
    for name in SECTIONS:
        adata = league.cells(folder, name)
        isa.tl.isa(adata)
        yield {"data": name, "regions": common.label_correlation(adata.obs["domain"], adata.obsm["isa_activity"])}


def shuffled(folder):
    """The cells or spots change places at random, so that any module is false."""
    for name in SECTIONS:
        adata = league.cells(folder, name)
        places = np.asarray(adata.obsm["spatial"])
        n_false = 0
        for seed in range(_SHUFFLES):
            adata.obsm["spatial"] = np.random.default_rng(seed).permutation(places)
            isa.tl.isa(adata, spatial_key="spatial")
            n_false += adata.varm["isa"].shape[1] > 0
        yield {"data": name, "runs": _SHUFFLES, "with a module": n_false}


def scale(folder):
    for n in (50_000, 500_000):
        rng = np.random.default_rng(0)
        layers = ((places := rng.random((n, 2)))[:, :1] * 4).astype(int) == np.arange(4)
        rates = 0.2 * 1.6 ** (np.arange(300) // 20 == layers.argmax(1)[:, None]).astype(np.float32)
        adata = ad.AnnData(sp.csr_matrix(np.log1p(rng.poisson(rates), dtype=np.float32)), obsm={"spatial": places})
        took = common.seconds(lambda adata=adata: isa.tl.isa(adata, spatial_key="spatial"))
        tracemalloc.start()
        isa.tl.isa(adata, spatial_key="spatial")
        peak = tracemalloc.get_traced_memory()[1] / 2**30
        tracemalloc.stop()
        match = common.label_correlation(pd.Series(layers.argmax(1)), adata.obsm["isa_activity"])
        yield {"cells": n, "seconds": took, "GiB allocated": peak, "layers": match}


PARTS = {"peers": peers, "plain": without_coordinates, "shuffled": shuffled, "scale": scale}

if __name__ == "__main__":
    args = common.arguments(__doc__, PARTS)
    for name in args.only:
        common.show(name, list(PARTS[name](args.data)))
