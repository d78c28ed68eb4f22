"""Fusions, which reduce a round's fixed points to a list of modules without redundancy."""

from dataclasses import dataclass

from ..core.fusion.merging import agglomerate, strongest_of_each
from ..core.fusion.programs import choose_programs
from ..core.isa.modules import Modules
from ..core.search.context import Context


def none(candidates: Modules, context: Context) -> Modules:
    """Keep every distinct fixed point."""
    return candidates


@dataclass(frozen=True)
class Programs:
    """Keep one module for each program, and drop repeats, unions and mixtures.

    A fixed point needs at least ``min_genes`` genes. It is dropped if the other modules explain it: at least the share
    ``min_novelty`` of its genes' covariance must remain after regression on their activities. A larger ``min_novelty``
    gives fewer modules.
    """

    min_genes: int = 3
    min_novelty: float = 0.08

    def __call__(self, candidates: Modules, context: Context) -> Modules:
        return choose_programs(candidates, context, self.min_genes, self.min_novelty)


@dataclass(frozen=True)
class Correlation:
    """Keep the strongest of each group of nearly identical fixed points.

    Two fixed points are nearly identical if their gene scores have a correlation of at least ``min_correlation``, and
    their observation scores do too.
    """

    min_correlation: float = 0.9

    def __post_init__(self) -> None:
        _check_correlation(self.min_correlation)

    def __call__(self, candidates: Modules, context: Context) -> Modules:
        return strongest_of_each(candidates, context, self.min_correlation)


@dataclass(frozen=True)
class Agglomerative:
    """Average each group of similar fixed points and iterate the average again, as in the paper.

    Fixed points are grouped if their gene scores and their observation scores both have a correlation of at least
    ``min_correlation``. A group is kept only if at least ``min_seeds`` seeds reached it at the same pair of thresholds.
    The averages may converge to similar fixed points, so this repeats until no more groups merge.
    """

    min_correlation: float = 0.8
    min_seeds: int = 2

    def __post_init__(self) -> None:
        _check_correlation(self.min_correlation)

    def __call__(self, candidates: Modules, context: Context) -> Modules:
        return agglomerate(candidates, context, self.min_correlation, self.min_seeds)


def _check_correlation(value: float) -> None:
    if not 0 < value <= 1:
        raise ValueError(f"min_correlation must lie above 0 and at most at 1; got {value}")
