"""Seedings that need no search of the data: random sets, the user's sets, and the last round's modules."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from ..core.search.context import Context
from ..core.types import Array, Matrix, height
from ..host.names import membership

#: One set of names, several, or several by label.
Sets: TypeAlias = Sequence[str] | Sequence[Sequence[str]] | Mapping[str, Sequence[str]]

#: A gene stands out in a set of observations from this z-score or, so that no seed is empty, from this share of the
#: highest.
_STANDS_OUT_Z = 2
_STANDS_OUT_SHARE = 0.7


@dataclass(frozen=True)
class RandomSeeds:
    """Random gene sets of several sizes.

    ``sizes`` gives the numbers of genes, which are used in turn. By default there are eight sizes, evenly spaced on a
    log scale from 2 genes to a tenth of all genes.
    """

    sizes: Sequence[int] | int | None = None

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Matrix:
        n_vars = context.data.shape[1]
        sizes = np.resize(self._checked_sizes(n_vars), n_seeds)
        genes = np.concatenate([rng.choice(n_vars, size, replace=False) for size in sizes])
        indptr = np.cumsum([0, *sizes])
        return sp.csc_array((np.ones(len(genes), np.float32), genes, indptr), shape=(n_vars, n_seeds))

    def _checked_sizes(self, n_vars: int) -> Array:
        """The given sizes or the default ones, as integers."""
        default = np.geomspace(2, max(n_vars // 10, 2), 8).round()
        sizes = default if self.sizes is None else np.ravel(self.sizes)
        if not len(sizes) or sizes.min() < 1 or sizes.max() > n_vars:
            raise ValueError(f"sizes must lie between 1 and the {n_vars} genes; got {self.sizes}")
        return sizes.astype(int)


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
    """A seed from each given set of observations: the genes that are highest in that set.

    ``obs`` is one list of names from ``obs_names``, a list of lists, or a mapping of lists.
    """

    obs: Sets

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Matrix:
        # Large data is searched in a sample, and the names may be of any observation.
        whole, sampled_rows, _ = context.data.origin
        sets = membership(self.obs, whole.obs, what="observations")[sampled_rows]
        if not sets.sum(0).all():
            raise ValueError("a set has no observation in the sample that is searched. Raise sample_size")
        scores = context.score_var(sets)
        scores = scores - scores.mean(0)
        var_direction = context.direction[0]
        heights = height(scores, var_direction)
        cutoff = np.minimum(_STANDS_OUT_Z * scores.std(0), _STANDS_OUT_SHARE * heights.max(0))
        weights = scores if var_direction == "both" else heights
        return weights * (heights >= cutoff)


@dataclass(frozen=True)
class WarmSeeds:
    """The modules that the previous round added, so that they are iterated at the other thresholds too."""

    adaptive = True

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Matrix:
        strongest = np.argsort(-context.new.z, kind="stable")[:n_seeds]
        return context.new.var_scores[:, strongest]
