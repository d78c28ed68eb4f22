"""How well each module holds in observations that did not pick its genes."""

import numpy as np

from ..engine.modules import Modules
from ..engine.vectors import Vectors
from ..parallel import pmap, spans
from ..search.finder import Finder
from ..types import Array

#: Halves of fewer observations than this give no figure worth reporting.
_FEWEST = 12


def replication(finder: Finder, modules: Modules, activity: Array | None = None) -> Array:
    """For each module, the share of its genes' agreement that is left in observations that did not pick them.

    The observations are dealt into two halves, and each picks the genes anew, from all genes: by the module's
    observation scores, or by ``activity`` if that is given. Agreement is the covariance between two halves of
    these genes, apart from depth. It is near 1 for a module that is beyond doubt, and near 0 for a chance group.
    """
    if finder.data.shape[0] < _FEWEST:
        return np.full(len(modules), np.nan)
    finder.evidence, finder.coherence  # noqa: B018  (built once, before the threads need them)

    def part(span: slice) -> Array:
        scores = modules.obs_scores[:, span].toarray() if activity is None else activity[:, span]
        # Dealing by rank gives each half its share of a rare module.
        first = _ranks(np.abs(scores) + 1e-9 * np.sin(np.arange(len(scores)))[:, None]) % 2 == 0
        genes = modules.var_scores[:, span].toarray()
        inside, outside = _agreement(finder, genes, scores, first) + _agreement(finder, genes, scores, ~first)
        return np.clip(outside / np.where(inside > 0, inside, np.inf), 0, 1)

    return np.concatenate([np.zeros(0), *pmap(part, spans(len(modules), 32))])


def _agreement(finder: Finder, genes: Array, scores: Array, picking: Array) -> Array:
    """For the genes that the ``picking`` observations choose: their agreement in those, and in the others."""
    z = finder.evidence.of_genes(Vectors.from_columns(_centred(scores, picking))).T
    z *= np.where((z * genes).sum(0) < 0, -1, 1)
    height = np.ascontiguousarray(np.where((genes < 0).any(0), np.abs(z), z).T)
    sizes = np.count_nonzero(genes, axis=0)
    least = np.sort(height)[np.arange(len(sizes)), -sizes]
    chosen = Vectors.where(np.ascontiguousarray(z.T), height >= least[:, None])
    hand = chosen.ranks() % 2
    first, second = (finder.coherence.activities(chosen.keep(hand == i)) for i in (0, 1))
    return np.stack([(_centred(first, side) * second).sum(0) / side.sum(0) for side in (picking, ~picking)])


def _ranks(values: Array) -> Array:
    """Within each column, from 0 for the largest."""
    order = np.argsort(np.ascontiguousarray(-values.T), axis=1)
    ranks = np.empty_like(order)
    np.put_along_axis(ranks, order, np.arange(len(values)), axis=1)
    return ranks.T


def _centred(values: Array, within: Array) -> Array:
    return (values - (values * within).sum(0) / within.sum(0)) * within
