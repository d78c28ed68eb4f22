"""False modules in counts with real depths and gene rates."""

import anndata as ad
import common
import numpy as np
import pandas as pd
import scanpy as sc
import scipy.sparse as sp

import isa_plugins as isa

CELLS = ("pbmc3k", "citeseq", "pancreas")
SEEDS = (0, 1, 2)
PREPARATIONS = ("log-normalized", "scaled", "regress_out", "ComBat", "per volume")


def simulated(real, groups, seed, effect=0):
    """Each cell keeps its total, and draws it from the pooled counts of its group.

    With an ``effect``, the genes of each batch in ``obs`` have log-normal factors of that deviation.
    """
    rng, X, codes = np.random.default_rng(seed), sp.csr_array(real.X), pd.factorize(groups)[0]
    pools = (sp.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ X).toarray()
    pools = pools[:, pools.any(0)] / pools.sum(1, keepdims=True)
    batch = pd.factorize(real.obs["batch"])[0] if effect else 0 * codes
    factors = np.random.default_rng([seed, 1]).lognormal(0, effect, (batch.max() + 1, pools.shape[1]))
    rates = (pools[code] * factors[b] for code, b in zip(codes, batch, strict=True))
    rows = [sp.csr_array(rng.multinomial(int(n), r / r.sum())[None]) for n, r in zip(X.sum(1), rates, strict=True)]
    return common.log_normalized(ad.AnnData(sp.vstack(rows, format="csr"), real.obs))


def prepared(adata, how, rng):
    """Another preparation of log-normalized counts. No QC column is left to help."""
    other = ad.AnnData(adata.X.toarray(), pd.DataFrame({"reads": adata.obs["total_counts"]}))
    if how == "per volume":
        volume = other.obs["reads"].to_numpy() * rng.lognormal(0, 0.4, other.n_obs) / 3000
        other.X = np.log1p(adata.layers["counts"].toarray() / volume[:, None]).astype(np.float32)
    if how == "ComBat":
        other.obs["batch"] = pd.Categorical(rng.integers(6, size=other.n_obs))
        sc.pp.combat(other)
    if how == "regress_out":
        sc.pp.regress_out(other, "reads")
    if how in ("scaled", "regress_out"):
        sc.pp.scale(other, max_value=10)
    return other


def n_modules(adata, seed, **options):
    return isa.tl.isa(adata, rng=seed, **options, copy=True).varm["isa"].shape[1]


def narrow_and_broad(adata, seed, **options):
    """A broad module is no further program: it is what several types share, or the type that the others leave."""
    isa.tl.isa(adata, rng=seed, **options)
    is_broad = isa.get.modules(adata)["broad"]
    return f"{(~is_broad).sum()} + {is_broad.sum()}"


def noise(folder):
    for name in CELLS:
        real = common.counts(folder, name)
        draws = [(simulated(real, np.zeros(real.n_obs), seed), seed) for seed in SEEDS]
        yield {"modules in 3 runs": name} | {
            how: sum(n_modules(prepared(adata, how, np.random.default_rng(seed)), seed) for adata, seed in draws)
            for how in PREPARATIONS
        }


def types(folder):
    for name in CELLS:
        real = common.counts(folder, name)
        real = real[real.obs["cell_type"].notna()]
        found = {f"seed {seed}": narrow_and_broad(simulated(real, real.obs["cell_type"], seed), seed) for seed in SEEDS}
        yield {"data": name, "types": real.obs["cell_type"].nunique(), **found}


def batches(folder):
    """Five batches, among which each type is spread unevenly."""
    for name in CELLS:
        real, rng = common.counts(folder, name), np.random.default_rng(0)
        real = real[real.obs["cell_type"].notna()].copy()
        kind = pd.factorize(real.obs["cell_type"])[0]
        real.obs["batch"] = (rng.random((len(kind), 1)) > rng.dirichlet([1] * 5, kind.max() + 1).cumsum(1)[kind]).sum(1)
        row = {"data": name, "types": kind.max() + 1}
        for case, groups in {"no structure": 0 * kind, "types alone": kind}.items():
            draws = [(simulated(real, groups, seed, effect=0.5), seed) for seed in SEEDS]
            row[case] = [narrow_and_broad(adata, seed, batch_key="batch") for adata, seed in draws]
            row[f"{case}, no batch_key"] = narrow_and_broad(*draws[0])
        yield row


PARTS = {"batches": batches, "noise": noise, "types": types}

if __name__ == "__main__":
    args = common.arguments(__doc__, PARTS)
    for name in args.only:
        common.show(name, list(PARTS[name](args.data)))
