"""How well each module holds in observations that did not pick its genes."""

import numpy as np

from ..compute.linalg import row_products
from ..compute.parallel import pmap, spans
from ..compute.vectors import Vectors
from ..isa.modules import Modules
from ..search.finder import Finder
from ..significance.folds import centred_in, first_half, leading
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
        columns = modules.obs_scores[:, span].toarray("F") if activity is None else activity[:, span]
        scores = np.ascontiguousarray(columns.T)
        first, genes = first_half(scores), Vectors.from_columns(modules.var_scores[:, span])
        inside, outside = _agreement(finder, genes, scores, first) + _agreement(finder, genes, scores, 1 - first)
        return np.clip(outside / np.where(inside > 0, inside, np.inf), 0, 1)

    return np.concatenate([np.zeros(0), *pmap(part, spans(len(modules), min(max(len(modules) // 2, 8), 64)))])


def _agreement(finder: Finder, genes: Vectors, scores: Array, picking: Array) -> Array:
    """For the genes that the ``picking`` observations choose: their agreement in those, and in the others."""
    z = finder.evidence.of_genes(Vectors.from_columns((scores * picking).T))
    z *= np.where(genes.sums(z[genes.owners(), genes.indices] * genes.values) < 0, -1, 1).astype("f4")[:, None]
    chosen = leading(z, genes)
    hand = chosen.ranks() % 2
    first, second = (finder.coherence.activities(chosen.keep(hand == i)).T for i in (0, 1))
    return np.stack([row_products(centred_in(first, side), second) / side.sum(1) for side in (picking, 1 - picking)])
