"""What a search is told, and what it ends with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..blocks.rows import Rows
from ..compute.parallel import pmap
from ..compute.vectors import Vectors
from ..fit.transform.model import Fit
from ..isa.iteration import Rule
from ..isa.modules import Modules
from ..matrix.data import Data
from ..search.base import BaseFinder
from ..search.context import Context
from ..search.cuts import Cuts
from ..search.finder import Normalize
from ..search.grid import Grid
from ..types import Array, Matrix

#: Is told how many scans have been done since it was last called, for the progress bar.
Advance: TypeAlias = Callable[[float], object]


class Seeder(NamedTuple):
    """A seeding plugin."""

    seeds: Callable[[Context, int, np.random.Generator], Matrix]
    #: Whether it looks at the modules so far, and so takes part in later rounds.
    is_adaptive: bool


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A search, with every plugin already reduced to a checked callable."""

    normalizer: Normalize
    rule: Rule
    cuts: Cuts
    grid: Grid
    seeders: Sequence[Seeder]
    fusion: Callable[[Modules, Context], Modules]
    refinement: Callable[[Modules, Context], tuple[Modules, Fit | Array | None]]
    #: Whether the refinement will search its own residual.
    explores: Callable[[Context], bool]
    null: Callable[[Data, np.random.Generator], Matrix]
    #: Whether the null model says that it only shuffles within strata, which the bound allows for without null data.
    null_keeps_only_strata: bool
    n_seeds: int
    n_permutations: int
    alpha: float
    max_rounds: int
    polish: bool
    #: For a refinement with neighbours: the whole data's graph and sections.
    tissue: tuple[sp.csr_array, Array] | None = None
    #: If the genes that are not analysed may add to the activities: where the analysed data lies among all genes.
    among_all_genes: Rows | None = None

    @property
    def is_adaptive(self) -> bool:
        """Whether any seeding can propose something new once there are modules."""
        return any(seeder.is_adaptive for seeder in self.seeders)

    def replaces_search(self, finder: BaseFinder) -> bool:
        """Whether the refinement is called without a search. One with neighbours is, unless it asks for a start."""
        return self.tissue is not None and not self.explores(self.context(finder))

    def context(self, finder: BaseFinder, **state: Any) -> Context:
        """What this search's plugins see."""
        return Context(finder, self.grid, cuts=self.cuts, polish=self.polish, alpha=self.alpha, **state)

    def seeds(self, context: Context, rng: np.random.Generator) -> Vectors:
        """The seeds of one round. The seedings share ``n_seeds``, and only the adaptive ones follow a first round."""
        n_seeders = len(self.seeders)
        rngs = rng.spawn(n_seeders)

        def of_seeder(i: int) -> Vectors:
            n_seeds = max((self.n_seeds + i) // n_seeders, 1)
            return Vectors.from_columns(self.seeders[i].seeds(context, n_seeds, rngs[i]))

        active = [i for i, seeder in enumerate(self.seeders) if seeder.is_adaptive or not len(context.found)]
        return Vectors.concat(pmap(of_seeder, active))

    def scan(self, finder: BaseFinder, context: Context, rng: np.random.Generator, advance: Advance) -> Modules:
        """One round: the fixed points of the `seeds`, measured but untested."""
        return finder.scan(self.seeds(context, rng), self.grid, advance)

    def generators(self, seed: int) -> tuple[np.random.Generator, list[np.random.Generator]]:
        """The random numbers of the search, and those of each null data set."""
        rng, *null_rngs = np.random.default_rng(seed).spawn(1 + self.n_permutations)
        return rng, null_rngs


class Found(NamedTuple):
    """What a search ends with."""

    modules: Modules
    fit: Fit | None = None
    #: The activities that a refinement returned in place of a fit. Shape ``(n_obs, n_modules)``.
    activity: Array | None = None
    #: For a hierarchy: the position of the module that each flows to, or -1, and the share of seeds that reached it.
    parent: Array | None = None
    basin: Array | None = None
