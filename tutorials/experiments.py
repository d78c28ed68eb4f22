"""The paper's numerical experiments. The notebook plots them, and the tests check their claims."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.cluster.hierarchy import fcluster, linkage

import isa_plugins as isa


def projections(rng: int = 0) -> dict[str, tuple[pd.DataFrame, NDArray]]:
    """Figure 1. For each axis: the scores from a module's other axis under three normalizations, and the truth."""
    adata = isa.datasets.rescale(isa.datasets.two_modules(n_obs=200, noise=0.1, rng=rng), rng=rng + 1)
    X, genes, conditions = adata.X, adata.varm["truth"][:, 0], adata.obsm["truth"][:, 0]
    matrices = {"raw": X} | {
        name: (X - X.mean(axis, keepdims=True)) / X.std(axis, keepdims=True) for name, axis in (("E_C", 0), ("E_G", 1))
    }
    return {
        "genes": (pd.DataFrame({name: conditions @ E for name, E in matrices.items()}), genes),
        "conditions": (pd.DataFrame({name: E @ genes for name, E in matrices.items()}), conditions),
    }


def simulated_snr(
    *, n_genes: int, module_size: int, snr: float, start: float, threshold: float | None, n_steps: int, fresh: bool
) -> NDArray:
    """Figures 2 to 4. The separation of a module's scores over the iterations, averaged over 40 seeds.

    The theory takes the noise in C to be independent of the vector. That holds if it is drawn ``fresh`` at each step.
    """
    rng, inside = np.random.default_rng(0), np.arange(n_genes) < module_size
    scores, rho = rng.normal(size=(n_genes, 40)) + start * inside[:, None], [start]
    upper = np.triu(rng.standard_normal((1, 1) if fresh else (n_genes, n_genes)))
    noise = upper + np.triu(upper, 1).T
    for _ in range(n_steps):
        z = scores / np.maximum(scores[~inside].std(0), 1e-300)
        kept = z if threshold is None else z * (z > threshold)
        # Independent noise times a vector is noise of that vector's length.
        spread = rng.normal(size=z.shape) * np.linalg.norm(kept, axis=0) if fresh else noise @ kept
        scores = snr * inside[:, None] * kept[inside].sum(0) + spread
        rho.append(np.mean(scores[inside].mean(0) / np.maximum(scores[~inside].std(0), 1e-300)))
    return np.array(rho)


def regimes(thresholds: ArrayLike, normalizer: str, n_seeds: int = 1000, rng: int = 0) -> pd.DataFrame:
    """Figure 5. At each gene threshold, the share of random seeds that end at each set, to a Jaccard index of 0.95."""
    adata = isa.datasets.two_modules(noise=0.1, rng=rng)
    first, second = adata.varm["truth"].T
    sets = {"all genes": first | True, "union": first | second, "M1": first, "M2": second}
    sets["intersection"] = first & second
    seeds, rows = np.random.default_rng(rng).random((adata.n_vars, n_seeds)) < np.geomspace(0.02, 0.5, n_seeds), {}
    for t in np.ravel(thresholds):
        ends = isa.iterate(adata.X, seeds, var_threshold=t, obs_threshold=0, weight="binary", normalizer=normalizer)
        found = ends.var_scores.T != 0
        rows[t] = {
            name: np.mean(ends.converged & ((found & genes).sum(1) >= 0.95 * (found | genes).sum(1)))
            for name, genes in sets.items()
        } | {"nothing": np.mean(found.mean(1) < 0.02)}
    return pd.DataFrame(rows).T


def compare(**model: float) -> dict[str, float]:
    """Figures 6 and 7. For each method, the mean over planted modules of the best correlation with a gene vector."""
    adata = isa.datasets.many_modules(**model)
    truth = adata.varm["truth"]
    k, X = truth.shape[1], (adata.X - adata.X.mean(0)) / adata.X.std(0)

    def match(vectors: NDArray) -> float:
        return float(np.abs(np.corrcoef(truth.T, vectors.T)[:k, k:]).max(1).mean()) if vectors.shape[1] else 0.0

    tree = linkage(1 - np.corrcoef(X.T)[np.triu_indices(adata.n_vars, 1)], "average")
    cuts = (fcluster(tree, n, "maxclust") for n in range(int(0.6 * k), int(1.6 * k) + 1))
    plain = {"normalizer": "standard", "seeding": "random", "fusion": "agglomerative", "n_permutations": 0}
    plain |= {"direction": "up", "var_threshold": [1, 1.5, 2, 3], "obs_threshold": [1, 2], "n_seeds": 20 * k}
    return {
        "ISA, as in the paper": match(isa.tl.isa(adata, **plain, copy=True).varm["isa"] != 0),
        "ISA, defaults": match(isa.tl.isa(adata, copy=True).varm["isa"] != 0),
        "SVD": match(np.linalg.svd(X, full_matrices=False)[2][:k].T),
        "clustering": max(match(labels[:, None] == np.unique(labels)) for labels in cuts),
    }
