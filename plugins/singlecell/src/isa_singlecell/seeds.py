"""Seeds from known clusters, marker genes and gene sets."""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd

import isa_plugins as isa
from isa_plugins.hookspecs import Matrix

from .batches import codes


@dataclass(frozen=True)
class ClusterSeeds:
    """A seed from each group of an obs column: the genes that stand out most in it."""

    key: str = "leiden"
    n_genes: int = 20

    def __call__(self, context: isa.Context, n_seeds: int, rng: np.random.Generator) -> Matrix:
        clusters = codes(context.data, self.key)
        z = context.var_z(clusters[:, None] == np.arange(clusters.max() + 1))
        return z >= np.sort(z, axis=0)[-min(self.n_genes, len(z))]


@dataclass(frozen=True)
class MarkerSeeds:
    """A seed from each group's top genes in the result of ``sc.tl.rank_genes_groups``."""

    key: str = "rank_genes_groups"
    n_genes: int = 20

    def __call__(self, context: isa.Context, n_seeds: int, rng: np.random.Generator) -> Matrix:
        if self.key not in context.data.uns:
            raise ValueError(f"uns has no {self.key!r}. Run sc.tl.rank_genes_groups first")
        var, ranked = context.data.var, pd.DataFrame(context.data.uns[self.key]["names"])
        # Markers are often ranked on more genes than are analysed.
        sets = [names[names.isin(var.index)].head(self.n_genes).tolist() for _, names in ranked.items()]
        return isa.membership(sets, var)


@dataclass(frozen=True)
class GmtSeeds:
    """A seed from each gene set of a GMT file that has at least ``min_genes`` of the analysed genes."""

    path: str | os.PathLike[str]
    gene_symbols: str | None = None
    min_genes: int = 3

    def __call__(self, context: isa.Context, n_seeds: int, rng: np.random.Generator) -> Matrix:
        var, sets = context.data.var, list(isa.io.read_gmt(self.path).values())
        names = var.index if self.gene_symbols is None else pd.Index(var[self.gene_symbols])
        members = [found for genes in sets if (found := names.isin(genes)).sum() >= self.min_genes]
        if not members:
            raise ValueError(
                f"no set has {self.min_genes} of the analysed genes. The file has names like {sets[0][:3]}, and the "
                f"data like {list(names[:3])}. Check the letter case, or set gene_symbols"
            )
        return np.column_stack(members)
