"""How well each module holds in observations that did not pick its genes: a two-fold cross-validation."""

import numpy as np

from ..compute.linalg import row_products
from ..compute.parallel import pmap, spans
from ..compute.vectors import Vectors
from ..isa.modules import Modules
from ..search.finder import Finder
from ..significance.folds import centred_in, first_half, leading
from ..types import Array

#: With fewer observations than this, their halves give no figure worth reporting.
_MIN_OBS = 12


def replication(finder: Finder, modules: Modules, activity: Array | None = None) -> Array:
    """For each module, the share of its genes' agreement that remains in observations that did not pick them.

    The observations are dealt into two halves. Each half picks the module's genes again, from all genes: by the
    module's observation scores, or by ``activity`` if that is given, of shape ``(n_obs, n_modules)``. Agreement is the
    covariance between two halves of these genes, given depth.

    The result is near 1 for a clear module, near 0 for a chance group, and NaN if the observations are too few.
    """
    if finder.data.shape[0] < _MIN_OBS:
        return np.full(len(modules), np.nan)
    # These are built on first use, which must not be in several threads at once.
    _ = finder.evidence
    _ = finder.coherence

    def of_chunk(chunk: slice) -> Array:
        columns = modules.obs_scores[:, chunk].toarray("F") if activity is None else activity[:, chunk]
        genes = Vectors.from_columns(modules.var_scores[:, chunk])
        return _cross_validate(finder, genes, np.ascontiguousarray(columns.T))

    chunk_size = min(max(len(modules) // 2, 8), 64)
    return np.concatenate([np.zeros(0), *pmap(of_chunk, spans(len(modules), chunk_size))])


def _cross_validate(finder: Finder, genes: Vectors, obs_scores: Array) -> Array:
    """The held-out agreement over the training agreement, from 0 to 1, with each half as the training set in turn.

    ``obs_scores`` has shape ``(n_modules, n_obs)``.
    """
    half = first_half(obs_scores)
    first_fold = _agreement(finder, genes, obs_scores, half)
    second_fold = _agreement(finder, genes, obs_scores, 1 - half)
    training, held_out = first_fold + second_fold
    return np.clip(held_out / np.where(training > 0, training, np.inf), 0, 1)


def _agreement(finder: Finder, genes: Vectors, obs_scores: Array, is_training: Array) -> Array:
    """The agreement of the genes that the training set picks: in that set, and in the other. Shape ``(2, n_modules)``.

    ``is_training`` holds 1 or 0 for each module and observation.
    """
    picked = _pick_genes(finder, genes, obs_scores * is_training)
    is_even = picked.ranks() % 2 == 0
    even_activity = finder.coherence.activities(picked.keep(is_even)).T
    odd_activity = finder.coherence.activities(picked.keep(~is_even)).T

    def covariance_in(subset: Array) -> Array:
        return row_products(centred_in(even_activity, subset), odd_activity) / subset.sum(1)

    return np.stack([covariance_in(is_training), covariance_in(1 - is_training)])


def _pick_genes(finder: Finder, genes: Vectors, obs_scores: Array) -> Vectors:
    """For each module, the genes that follow its ``obs_scores`` best, as many as it has in ``genes``."""
    z = finder.evidence.of_genes(Vectors.from_columns(obs_scores.T))
    # If a module's genes fall with its scores, the z-scores are mirrored, so that they have the signs of the genes.
    alignment = genes.sums(z[genes.vector_of_entry(), genes.indices] * genes.values)
    z[alignment < 0] *= -1
    return leading(z, genes)
