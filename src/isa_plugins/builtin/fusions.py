"""Fusions: from a round's fixed points to the list of modules."""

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
    """One module for each program, without repeats, unions or mixtures.

    A module needs ``min_genes`` genes. At least ``min_novelty`` of the signal that its genes share
    must be left once the other modules are regressed out.
    """

    min_genes: int = 3
    min_novelty: float = 0.08

    def __call__(self, candidates: Modules, context: Context) -> Modules:
        return choose_programs(candidates, context, self.min_genes, self.min_novelty)


@dataclass(frozen=True)
class Correlation:
    """Keep the strongest of each group of near-identical fixed points.

    They are near-identical when gene scores and observation scores both reach ``min_correlation``.
    """

    min_correlation: float = 0.9

    def __post_init__(self) -> None:
        _check_correlation(self.min_correlation)

    def __call__(self, candidates: Modules, context: Context) -> Modules:
        return strongest_of_each(candidates, context, self.min_correlation)


@dataclass(frozen=True)
class Agglomerative:
    """The paper's: average each group of recurrent fixed points, and iterate to a fixed point again.

    A group is recurrent when ``min_seeds`` seeds reached it at one pair of thresholds. Groups
    that then meet are merged again.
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
