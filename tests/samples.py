"""Small data sets and settings that many tests share."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import isa_plugins as isa

#: The paper's plain algorithm at one pair of thresholds.
PLAIN = {
    "seeding": "random",
    "fusion": "correlation",
    "n_permutations": 0,
    "var_threshold": 1.5,
    "obs_threshold": 1.0,
    "n_seeds": 24,
}
#: For one test of each thing that can be stored.
in_both_formats = pytest.mark.parametrize("reloaded", ["h5ad", "zarr"], indirect=True)


def bulk(**options):
    defaults = {"n_obs": 90, "n_vars": 200, "n_modules": 4, "coverage": 0.6, "noise": 0.6}
    return isa.datasets.many_modules(**defaults | options)


def cells(**options):
    defaults = {"n_obs": 400, "n_vars": 500, "n_types": 0, "programs": (0.3, 0.15, 0.08), "module_size": (15, 25)}
    return isa.datasets.cells(**defaults | {"depth": 250} | options)


def scores(adata, key="isa"):
    """Recovery and relevance."""
    truth, found = adata.varm["truth"], adata.varm[key]
    return isa.datasets.recovery(truth, found), isa.datasets.relevance(truth, found)


def gene_sets(adata):
    """The planted modules by name."""
    return {f"planted {i}": list(adata.var_names[genes]) for i, genes in enumerate(adata.varm["truth"].T)}


def study(rng=0, *, effect=0.7, planted=True, n_batches=4, n_obs=1200):
    """Three types, mixed unevenly, and a program across them. Each batch has its own depth and gene-wise factors.

    The first batch lacks the first type.
    """
    rng, n_vars = np.random.default_rng(rng), 600
    base, truth = rng.normal(0, 1.3, n_vars), np.zeros((n_vars, 4), bool)
    truth[rng.permutation(np.argsort(base)[n_vars // 2 :])[:100], np.arange(100) % 4] = True
    batch, mix = rng.choice(n_batches, n_obs, p=rng.dirichlet([5] * n_batches)), rng.dirichlet([3] * 3, n_batches)
    mix[0] = 0, 0.7, 0.3
    kind = (rng.random((n_obs, 1)) > mix.cumsum(1)[batch]).sum(1)
    on = np.column_stack([kind[:, None] == np.arange(3), rng.random(n_obs) < 0.2])
    folds = truth.T * rng.uniform(np.log(3), np.log(8), n_vars) * planted
    rates = np.exp(base + on @ folds + effect * rng.normal(size=(n_batches, n_vars))[batch])
    totals = 800 * np.exp(rng.normal(0, 0.35, n_obs) + effect * rng.normal(0, 0.6, n_batches)[batch])
    X = rng.poisson(rates * (totals / rates.sum(1))[:, None])
    X = sp.csr_matrix(np.log1p(X * 1e4 / X.sum(1, keepdims=True)), dtype=np.float32)
    adata = ad.AnnData(X, obsm={"truth": on}, varm={"truth": truth})
    adata.obs["batch"], adata.var_names = [f"b{code}" for code in batch], [f"g{j}" for j in range(n_vars)]
    return adata


def bare(adata):
    """Without any result."""
    return ad.AnnData(adata.X.copy(), adata.obs.copy(), adata.var.copy())


def paired(**options):
    """Two sides that share three modules, and have two each of their own."""
    settings = {"n_obs": 200, "n_vars": (300, 120), "n_shared": 3, "n_own": 2, "noise": 0.35} | options
    rna, other = isa.datasets.two_sides(**settings)
    rna.var["symbol"] = [f"SYM{j}" for j in range(rna.n_vars)]
    rna.obs["state"] = np.where(rna.obsm["truth"][:, :1].any(1), "on", "off")
    rna.obsm["X_umap"] = np.random.default_rng(0).normal(size=(rna.n_obs, 2))
    from mudata import MuData  # so that the other tests run beside an anndata that is too new for it

    return MuData({"rna": rna, "other": other})


def cohort(sizes=(3, 3), rng=0, *, paired=False, effect=0.0, n_modules=12):
    """Only activities: donors of 20 to 400 cells, each with its own rate of every state. Cases may raise one."""
    rng = np.random.default_rng(rng)
    level = np.tile([0, 1], sizes[1]) if paired else np.repeat([0, 1], sizes)
    donor = np.arange(len(level)) // (1 + paired)
    unit = np.repeat(np.arange(len(level)), np.geomspace(20, 400, 50).astype(int)[rng.integers(50, size=len(level))])
    spread = rng.uniform(0, 0.4, n_modules)
    noise = rng.normal(size=(len(level), n_modules)) + paired * 3 * rng.normal(size=(len(level), n_modules))[donor]
    odds = np.geomspace(0.5, 0.03, n_modules) * np.exp(
        spread * noise + effect * np.outer(level, np.arange(n_modules) == 0)
    )
    on = rng.random((len(unit), n_modules)) < (odds / (1 + odds))[unit]
    activity = on + rng.normal(0, 0.15, on.shape)
    obs = {"donor": [f"d{i}" for i in donor[unit]], "condition": np.array(["control", "case"])[level[unit]]}
    adata = ad.AnnData(obs=pd.DataFrame(obs, index=np.arange(len(unit)).astype(str)), var=pd.DataFrame(index=["g"]))
    adata.obsm["isa_activity"], adata.varm["isa"] = activity / activity.std(0), np.ones((1, n_modules))
    table = pd.DataFrame({"n_vars": 1}, index=[f"M{i}" for i in range(n_modules)])
    adata.uns["isa"] = {"format_version": 3, "modules": table, "params": {}}
    return adata
