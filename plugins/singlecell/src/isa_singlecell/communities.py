"""Fusion by graph communities."""

from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
import scipy.sparse as sp

import isa_plugins as isa

#: At most this many distinct fixed points, the strongest, enter the graph.
_MOST = 2000


@dataclass(frozen=True)
class Communities:
    """One consensus module for each Louvain community of fixed points.

    Two fixed points are linked if their gene scores or their activities have a correlation of at least
    ``min_correlation``. Activities count too because a very small version of a module, such as two of its genes, hardly
    correlates with it in gene scores.

    Each community's gene scores are averaged, weighted by the numbers of seeds. The average is then iterated at the
    thresholds of the community's strongest member.
    """

    min_correlation: float = 0.5
    resolution: float = 1.0

    def __call__(self, candidates: isa.Modules, context: isa.Context) -> isa.Modules:
        nodes = candidates[np.argsort(candidates.chance - candidates.z, kind="stable")]
        nodes = nodes.merged(nodes.similar(0.95))[:_MOST]
        genes = nodes.var_scores.toarray()
        alike = np.maximum(np.corrcoef(genes.T), np.corrcoef(context.score_obs(nodes.var_scores).T))
        links = np.triu(np.atleast_2d(alike), 1)
        graph = nx.from_scipy_sparse_array(sp.csr_array(links * (links >= self.min_correlation)))
        groups = sorted(map(sorted, nx.community.louvain_communities(graph, resolution=self.resolution, seed=0)))
        means = np.column_stack([genes[:, group] @ nodes.n_seeds[group] for group in groups])
        leaders = nodes[[group[0] for group in groups]]
        modules, origin = context.iterate(means, leaders.var_threshold, leaders.obs_threshold)
        seeds = np.array([nodes.n_seeds[group].sum() for group in groups])
        modules = replace(modules, n_seeds=seeds[origin], n_iter=leaders.n_iter[origin])
        return modules.merged(modules.similar(0.9))
