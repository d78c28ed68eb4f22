"""The defaults beside the best of many fits of NMF, FastICA and PCA, on real data with known labels."""

import warnings
from functools import partial

import common
import numpy as np
import pandas as pd
import scanpy as sc
import scipy.sparse as sp
from sklearn.decomposition import NMF, PCA, FastICA
from sklearn.neighbors import NearestNeighbors

import isa_plugins as isa

RANKS = (6, 12, 24)
TYPES = "pbmc3k citeseq pancreas brain cell_lines merfish cortex interferon endocrine oligodendrocytes intestine peaks"
MICROARRAYS = "alizadeh bhattacharjee chowdary golub lapointe singh su west"
#: The column of obs with the labels, for each data set of a division.
STATES = {"interferon": "condition", "glioblastoma": "condition", "cell_cycle": "phase"}
COHORTS = {f"cohorts/{name}": "subtype" for name in MICROARRAYS.split()}
COHORTS |= {"breast": "subtype", "nci60": "tissue", "colon": "subtype", "cerebellum": "sex"}


def cells(folder, name):
    """Log counts per 10,000. All genes stay, and the variable ones are marked."""
    adata = common.log_normalized(common.counts(folder, name), subset=False)
    if name == "peaks":
        del adata.var["highly_variable"]
    return adata


def samples(folder, name):
    """Log values. Of more than 3,000 genes, the 2,000 with the largest variance are marked."""
    adata = common.counts(folder, name)
    adata.X = common.dense(adata.X)
    if name in ("colon", "cerebellum"):
        sc.pp.normalize_total(adata, target_sum=1e6)
        adata = adata[:, np.count_nonzero(adata.X > 1, axis=0) > 3].copy()
        sc.pp.log1p(adata, base=2)
    if adata.n_vars > 3000:
        variance = adata.X.var(0)
        adata.var["highly_variable"] = variance >= np.sort(variance)[-2000]
    return adata


def searched_values(adata):
    """The peers get the genes that we search."""
    genes = adata.var.get("highly_variable", pd.Series(True, adata.var_names)).to_numpy()
    return np.asarray(common.dense(adata.X[:, genes]), np.float32)


def nmf_fits(X, ranks=RANKS):
    """For each rank: the usages and their shares, of the genes as they are and at a deviation of 1."""
    above_minimum = X - X.min(0)
    for values in (above_minimum, above_minimum / np.maximum(X.std(0), 1e-9)):
        is_sparse = np.count_nonzero(values) < 0.3 * values.size
        for rank in ranks:
            model = NMF(min(rank, len(X)), init="nndsvda", random_state=0)
            usages = model.fit_transform(sp.csr_array(values) if is_sparse else values)
            usages *= model.components_.sum(1)
            yield f"NMF {rank}", usages
            yield f"NMF {rank}", usages / np.maximum(usages.sum(1, keepdims=True), 1e-9)


def independent_components(X, rank):
    """Their weights over the genes, and their activities."""
    model = FastICA(min(rank, len(X) - 1), random_state=0)
    return model.fit_transform(np.transpose(X - X.mean(0, dtype=float))), model.mixing_


def all_fits(X):
    yield from nmf_fits(X)
    yield "PCA", PCA(min(RANKS[-1], len(X) - 1), random_state=0).fit_transform(X)
    for rank in RANKS:
        yield f"FastICA {rank}", independent_components(X, rank)[1]


def smoothed_fits(adata):
    """NMF of each spot's mean with its nearest neighbours in the same section."""
    X = searched_values(adata)
    sections = adata.obs.get("donor", pd.Series(0, adata.obs_names))
    for n_neighbours in (1, 7, 30):
        smoothed = np.empty_like(X)
        for rows in sections.groupby(sections, observed=True).indices.values():
            places = adata.obsm["spatial"][rows]
            nearest = NearestNeighbors(n_neighbors=n_neighbours).fit(places).kneighbors_graph(places)
            smoothed[rows] = nearest @ X[rows] / n_neighbours
        for name, usages in nmf_fits(smoothed, RANKS[:2]):
            yield f"{name}, {n_neighbours} neighbours", usages


def row(name, adata, score, ours, peers):
    """The labels choose the best of our measures, and the best of the peers' fits."""
    own = max(map(score, ours))
    with warnings.catch_warnings(action="ignore"):
        best, peer = max((score(found), peer) for peer, found in peers)
    n_modules = adata.varm["isa"].shape[1]
    return {"data": name, "ours": own, "modules": n_modules, "best peer": best, "which": peer, "lead": own - best}


def types(folder):
    for name in TYPES.split():
        adata = cells(folder, name)
        isa.tl.isa(adata)
        score = partial(common.label_correlation, adata.obs["cell_type"])
        yield row(name, adata, score, [adata.obsm["isa_activity"]], nmf_fits(searched_values(adata)))


def signed_score(labels, activity):
    return common.label_correlation(labels, np.hstack([activity, -activity]), at_least=4)


def conditions(load, columns, folder):
    """A label may go with either end of an activity, and with our modules' own expression."""
    for name, column in columns.items():
        adata = load(folder, name)
        isa.tl.isa(adata)
        ours = [adata.obsm["isa_activity"], adata.obsm["isa_expression"]]
        yield row(name, adata, partial(signed_score, adata.obs[column]), ours, all_fits(searched_values(adata)))


def regulon_score(truth, found):
    return 2 / (1 / isa.datasets.recovery(truth, found) + 1 / isa.datasets.relevance(truth, found))


def imodulons(X):
    """Independent components, each cut to the genes whose weights lie some deviations out."""
    for rank in (50, 100, 150):
        weights, _ = independent_components(X, rank)
        for deviations in (3, 4, 5):
            members = np.abs(weights) > deviations * weights.std(0)
            yield f"FastICA {rank}", members[:, members.sum(0) > 2]


def regulons(folder):
    for name in ("bsubtilis", "saureus"):
        adata = common.counts(folder, name)
        known = isa.io.read_gmt(folder / f"{name}_regulons.gmt").values()
        truth = np.column_stack([adata.var_names.isin(genes) for genes in known])
        score = partial(regulon_score, truth[:, truth.sum(0) > 4])
        isa.tl.isa(adata)
        yield row(name, adata, score, [adata.varm["isa"] != 0], imodulons(searched_values(adata)))


def tissue(folder):
    for name in ("starmap", "pancreatic_tumour", "olfactory_bulb"):
        adata = cells(folder, name)
        isa.tl.isa(adata, spatial_key="spatial", library_key="donor" if "donor" in adata.obs else None)
        score = partial(common.label_correlation, adata.obs["domain"])
        yield row(name, adata, score, [adata.obsm["isa_activity"]], smoothed_fits(adata))


PARTS = {
    "types": types,
    "states": partial(conditions, cells, STATES),
    "cohorts": partial(conditions, samples, COHORTS),
    "regulons": regulons,
    "tissue": tissue,
}

if __name__ == "__main__":
    args = common.arguments(__doc__, PARTS)
    for division in args.only:
        rows = list(PARTS[division](args.data))
        means = pd.DataFrame(rows)[["ours", "best peer", "lead"]].mean()
        common.show(division, [*rows, {"data": "mean", **means}])
