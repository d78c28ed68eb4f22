"""Seeds from chance, from the user, and from earlier rounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from ..core.search.context import Context
from ..core.types import Matrix, height
from ..host.names import membership

#: One set of names, several, or several by label.
Sets: TypeAlias = Sequence[str] | Sequence[Sequence[str]] | Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class RandomSeeds:
    """Random gene sets of several sizes.

    ``sizes`` are used in turn. By default they run geometrically from 2 genes to a tenth of all.
    """

    sizes: Sequence[int] | int | None = None

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Matrix:
        n_vars = context.data.shape[1]
        sizes = np.geomspace(2, max(n_vars // 10, 2), 8).round() if self.sizes is None else np.ravel(self.sizes)
        if not len(sizes) or sizes.min() < 1 or sizes.max() > n_vars:
            raise ValueError(f"sizes must lie between 1 and the {n_vars} genes; got {self.sizes}")
        picks = [rng.choice(n_vars, size, replace=False) for size in np.resize(sizes.astype(int), n_seeds)]
        indptr = np.cumsum([0, *map(len, picks)])
        return sp.csc_array((np.ones(indptr[-1], np.float32), np.concatenate(picks), indptr), shape=(n_vars, n_seeds))


@dataclass(frozen=True)
class GeneSeeds:
    """A seed from each given gene set.

    ``genes`` is one list of names, a list of lists, or a mapping of lists. Names are looked up in
    ``var_names``, or in the column ``gene_symbols`` of ``var``.
    """

    genes: Sets
    gene_symbols: str | None = None

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Matrix:
        return membership(self.genes, context.data.var, self.gene_symbols, what="genes")


@dataclass(frozen=True)
class ObsSeeds:
    """A seed from each given set of observations: the genes that stand out in it.

    ``obs`` is one list of names, a list of lists, or a mapping of lists.
    """

    obs: Sets

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Matrix:
        whole, sampled, _ = context.data.origin
        sets = membership(self.obs, whole.obs, what="observations")[sampled]
        if not sets.sum(0).all():
            raise ValueError("a set has no observation in the sample that is searched. Raise sample_size")
        scores = context.score_var(sets)
        scores = scores - scores.mean(0)
        heights = height(scores, context.direction[0])
        stands_out = heights >= np.minimum(2 * scores.std(0), 0.7 * heights.max(0))
        return (scores if context.direction[0] == "both" else heights) * stands_out


@dataclass(frozen=True)
class WarmSeeds:
    """The last round's new modules, to be tried at all other thresholds."""

    adaptive = True

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Matrix:
        return context.new.var_scores[:, np.argsort(-context.new.z, kind="stable")[:n_seeds]]
