"""The simulations of the papers of cNMF, UnPaSt and GBCD, rebuilt from their descriptions. Each runs on three seeds."""

import anndata as ad
import common
import numpy as np
import scipy.sparse as sp
from sklearn.metrics import adjusted_rand_score

import isa_plugins as isa


class Splatter:
    """Counts after Zappia et al. 2017: gamma-distributed means with a few outliers, and gamma-Poisson noise."""

    def __init__(self, rng, n_vars, *, shape, rate, outlier_share, outlier_log, dispersion, df):
        self.rng = rng
        self.means = rng.gamma(shape, 1 / rate, n_vars)
        self.is_outlier = rng.random(n_vars) < outlier_share
        factors = rng.lognormal(*outlier_log, n_vars)
        self.means = np.where(self.is_outlier, np.median(self.means) * factors, self.means)
        self.dispersion = dispersion
        self.gene_factor = df / rng.chisquare(df, n_vars)

    def counts(self, expected, genes=slice(None)):
        expected = expected + 1e-12
        squared_cv = (self.dispersion + 1 / np.sqrt(expected)) ** 2 * self.gene_factor[genes]
        return self.rng.poisson(self.rng.gamma(1 / squared_cv, expected * squared_cv))


def analysed(counts):
    adata = common.log_normalized(ad.AnnData(counts), subset=False)
    isa.tl.isa(adata)
    return adata


def best_correlations(truth, adata):
    """For each true usage, the correlation of the activity that follows it best, and that module's position."""
    rows = adata.obs_names.astype(int)
    n_true = truth.shape[1]
    correlations = np.corrcoef(truth[rows], adata.obsm["isa_activity"], rowvar=False)[:n_true, n_true:]
    return correlations.max(1), correlations.argmax(1)


def cnmf(rng):
    """Kotliar et al. 2019: 13 types, of which four have a program in 30% of their cells; and 6% doublets."""
    n_obs = 15_000
    n_vars = 25_000
    model = Splatter(
        rng, n_vars, shape=0.34, rate=7.68, outlier_share=0.00286, outlier_log=(6.15, 0.49), dispersion=0.448, df=22.087
    )
    changes = np.zeros((14, n_vars), bool)
    changes[0, :1000] = True  # the program comes first, and has its genes to itself
    changes[1:, 1000:] = rng.random((13, n_vars - 1000)) < 0.025
    folds = np.exp(changes * np.abs(rng.normal(1, 1, changes.shape)))
    spectra = model.means * folds
    spectra /= spectra.sum(1, keepdims=True)

    types = rng.integers(1, 14, (2, n_obs))  # the second row is for the partners in doublets
    has_program = (types <= 4) & (rng.random(types.shape) < 0.3)
    of_cells = np.zeros((2, n_obs, 14))
    of_cells[..., 0] = has_program * rng.uniform(0.1, 0.7, types.shape)
    np.put_along_axis(of_cells, types[..., None], 1 - of_cells[..., :1], axis=2)
    is_doublet = rng.random(n_obs) < 0.06
    usages = np.where(is_doublet[:, None], of_cells.mean(0), of_cells[0])

    depth = rng.lognormal(7.64, 0.78, n_obs)
    genes = np.flatnonzero(depth @ usages @ spectra > n_obs / 500)
    deep = depth > 1000
    usages = usages[deep]
    blocks = np.array_split(usages * depth[deep, None], 40)
    adata = analysed(sp.vstack([sp.csr_array(model.counts(block @ spectra[:, genes], genes)) for block in blocks]))

    correlations, modules = best_correlations(usages, adata)
    rows = adata.obs_names.astype(int)
    carries = (usages[rows, 0] > 0) & ~is_doublet[deep][rows]
    activity = adata.obsm["isa_activity"][:, modules[0]]
    true_folds = folds[0, genes]
    listed_folds = true_folds[isa.get.genes(adata, int(modules[0]), max_fdr=0.05)["gene"].astype(int)]
    n_true = np.sum(listed_folds >= 2)
    n_false = np.sum(listed_folds == 1)
    return {
        "modules": adata.varm["isa"].shape[1],
        "types": correlations[1:].mean(),
        "usage in the program's cells": np.corrcoef(usages[rows, 0][carries], activity[carries])[0, 1],
        "genes listed": n_true / np.sum(true_folds >= 2),
        "false": n_false / (n_true + n_false),
    }


def unpast(rng):
    """Hartung et al.: four subtypes with five markers each. They are disjoint in A, and C adds covarying genes."""
    sizes = np.array([10, 20, 50, 100])
    scores = {}
    for scenario in "ABC":
        subtypes = np.repeat(np.eye(5, 4, dtype=bool), [*sizes, 20], axis=0)
        if scenario != "A":
            subtypes = rng.permuted(subtypes, axis=0)
        X = rng.normal(size=(200, 10_000))
        X[:, :20] += np.repeat(subtypes, 5, axis=1) * rng.normal(4, 1, (200, 20))
        if scenario == "C":
            X[:, -2000:] = np.sqrt(0.75) * X[:, -2000:] + 0.5 * np.repeat(rng.normal(size=(200, 4)), 500, axis=1)
        adata = ad.AnnData(np.float32((X - X.mean(0)) / X.std(0)))
        isa.tl.isa(adata)
        groups = [sign * scores > 0 for scores in adata.obsm["isa"].T for sign in (1, -1)]
        best = [max(adjusted_rand_score(subtype, group) for group in groups) for subtype in subtypes.T]
        scores[scenario] = sizes @ best / sizes.sum()
    return scores


def gbcd(rng):
    """Liu et al. 2025: eight patients of 400 cells, two subtypes of four patients, and a graded program."""
    n_obs = 3200
    model = Splatter(
        rng, 10_000, shape=0.516, rate=2.49, outlier_share=0.005, outlier_log=(4.6, 0.737), dispersion=0.194, df=25.8
    )
    depth = 2.5 * rng.lognormal(8.47, 0.538, (n_obs, 1))
    counts = model.counts(depth * model.means / model.means.sum())
    patients = np.repeat(np.eye(8), 400, axis=0)
    subtypes = np.repeat(np.eye(2), 1600, axis=0)
    program = rng.permutation(np.pad(rng.uniform(0.4, 2, 600), (0, n_obs - 600)))
    usages = np.column_stack([subtypes, program, patients])

    # Each of these has genes of its own. Counts are thinned where it is off, which keeps their noise.
    owner = np.repeat(np.arange(11), [75, 75, 250, *[500] * 8])
    genes = np.flatnonzero(np.count_nonzero(counts, axis=0) >= 300)[: len(owner)]
    log_folds = rng.normal(np.log2(3), 0.5, len(genes)).clip(np.log2(1.5), None) * ~model.is_outlier[genes]
    shortfall = (usages.max(0) - usages)[:, owner[: len(genes)]]
    counts[:, genes] = rng.binomial(counts[:, genes], 2 ** -(shortfall * log_folds))

    adata = analysed(sp.csr_array(counts[:, np.count_nonzero(counts, axis=0) >= 32]))
    correlations, _ = best_correlations(usages, adata)
    return {"subtypes": correlations[:2].mean(), "program": correlations[2], "patients": correlations[3:].mean()}


PARTS = {"cnmf": cnmf, "unpast": unpast, "gbcd": gbcd}

if __name__ == "__main__":
    for name in common.arguments(__doc__, PARTS, data=False).only:
        common.show(name, [{"seed": seed} | PARTS[name](np.random.default_rng(seed)) for seed in range(3)])
