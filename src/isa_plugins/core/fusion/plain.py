"""Fusions that merge near-identical fixed points and keep all others."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..isa.modules import Modules
from ..search.context import Context
from ..types import Array


def none(candidates: Modules, context: Context) -> Modules:
    """Keep every distinct fixed point."""
    return candidates


@dataclass(frozen=True)
class Correlation:
    """Keep the strongest of each group of near-identical fixed points.

    They are near-identical when gene scores and observation scores both reach ``min_correlation``.
    """

    min_correlation: float = 0.9

    def __post_init__(self) -> None:
        _check_correlation(self.min_correlation)

    def __call__(self, candidates: Modules, context: Context) -> Modules:
        settled, _ = context.polish(_leaders(candidates, self.min_correlation))
        return _leaders(settled, self.min_correlation)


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
        modules = candidates
        while True:
            modules, leader = self._recurrent(modules)
            groups = modules.merged(leader)
            if len(groups) == len(modules):
                settled, _ = context.polish(groups)
                return _leaders(settled, self.min_correlation)
            scores, position = modules.var_scores, np.unique(leader, return_inverse=True)[1]
            votes = modules.n_seeds * np.sign(scores.multiply(scores[:, leader]).sum(0))
            means = scores @ sp.csc_array((votes.astype(np.float32), (np.arange(len(modules)), position)))
            modules, origin = context.iterate(means, groups.var_threshold, groups.obs_threshold)
            modules = replace(modules, n_seeds=groups.n_seeds[origin], n_iter=groups.n_iter[origin])

    def _recurrent(self, modules: Modules) -> tuple[Modules, Array]:
        """The members of recurrent groups, most often reached first, and the position of each one's leader."""
        modules = modules[np.argsort(-modules.n_seeds, kind="stable")]
        leader = modules.similar(self.min_correlation)
        # Each seed runs at every pair of thresholds, and is no witness for itself.
        keys = np.column_stack([leader, modules.var_threshold, modules.obs_threshold])
        cell = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        kept = np.flatnonzero(np.isin(leader, leader[np.bincount(cell, modules.n_seeds)[cell] >= self.min_seeds]))
        return modules[kept], np.searchsorted(kept, leader[kept])


def _leaders(modules: Modules, min_correlation: float) -> Modules:
    modules = modules[np.argsort(modules.chance - modules.z, kind="stable")]
    return modules.merged(modules.similar(min_correlation))


def _check_correlation(value: float) -> None:
    if not 0 < value <= 1:
        raise ValueError(f"min_correlation must lie above 0 and at most at 1; got {value}")
