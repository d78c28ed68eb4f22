"""Merges near-identical fixed points, and keeps all others."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..isa.modules import Modules
from ..search.context import Context
from ..types import Array


def strongest_of_each(candidates: Modules, context: Context, min_correlation: float) -> Modules:
    """The strongest of each group of similar fixed points. Polishing can make more of them meet."""
    polished, _ = context.polish(_strongest(candidates, min_correlation))
    return _strongest(polished, min_correlation)


def agglomerate(modules: Modules, context: Context, min_correlation: float, min_seeds: int) -> Modules:
    """Average each recurrent group of fixed points and iterate it again, until no more groups meet."""
    while True:
        modules, leader = _recurrent(modules, min_correlation, min_seeds)
        groups = modules.merged(leader)
        if len(groups) == len(modules):
            polished, _ = context.polish(groups)
            return _strongest(polished, min_correlation)
        ends, origin = context.iterate(_group_means(modules, leader), groups.var_threshold, groups.obs_threshold)
        modules = replace(ends, n_seeds=groups.n_seeds[origin], n_iter=groups.n_iter[origin])


def _strongest(modules: Modules, min_correlation: float) -> Modules:
    modules = modules[np.argsort(modules.chance - modules.z, kind="stable")]
    return modules.merged(modules.similar(min_correlation))


def _recurrent(modules: Modules, min_correlation: float, min_seeds: int) -> tuple[Modules, Array]:
    """The members of recurrent groups, most often reached first, and the position of each one's leader."""
    modules = modules[np.argsort(-modules.n_seeds, kind="stable")]
    leader = modules.similar(min_correlation)
    # Each seed runs at every pair of thresholds, and is no witness for itself. So seeds are counted for each pair.
    keys = np.column_stack([leader, modules.var_threshold, modules.obs_threshold])
    key_codes = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    n_seeds = np.bincount(key_codes, modules.n_seeds)[key_codes]
    recurrent_leaders = leader[n_seeds >= min_seeds]
    kept = np.flatnonzero(np.isin(leader, recurrent_leaders))
    return modules[kept], np.searchsorted(kept, leader[kept])


def _group_means(modules: Modules, leader: Array) -> sp.csc_array:
    """Genes by groups: the sum of the gene scores, weighted by seeds, with mirror images turned to their leader."""
    scores = modules.var_scores
    _, group = np.unique(leader, return_inverse=True)
    sign = np.sign(scores.multiply(scores[:, leader]).sum(0))
    votes = (modules.n_seeds * sign).astype(np.float32)
    return scores @ sp.csc_array((votes, (np.arange(len(modules)), group)))
