"""How the modules fare in each batch, and what the batches have that the modules do not."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..fit.transform.offsets import Typical
from ..matrix.batches import centred, indicators, means
from ..matrix.sampling import Sample
from ..operators.z_scores import ZScores
from ..search.finder import Finder
from ..types import Array

#: The ridge penalty for each observation, in the regression of the genes on the activities.
_RIDGE = 1e-3


class Recurrence(NamedTuple):
    """What a sample shows of each batch. A batch that the sample lacks has zeros."""

    #: The correlation between two halves of a module's genes, or between the two sides of a co-module, given depth.
    #: Shape ``(n_batches, n_modules)``.
    agreement: Array
    #: The same as a z-score.
    z: Array
    #: How far each gene of the sample lies from what the activities predict, in standard deviations of the gene.
    #: Shape ``(n_batches, n_vars)``.
    effects: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Batches:
    """What is known of the batches of the whole data. It is stored, so that other data can be scored alike."""

    #: The number of observations in each batch, and of those that were searched.
    sizes: Array
    sampled: Array
    #: What was subtracted from the projections before they became activities. Shape ``(n_batches, n_profiles)``.
    offsets: Array
    #: The levels against which the offsets were measured.
    typical: Typical
    #: Whether each batch lacks each gene, and how far the gene differs there. Shape ``(n_batches, n_vars)``.
    gaps: Array
    effects: Array
    #: A mask of the widely detected genes, whose absence tells of gaps.
    common: Array


def recurrence(finder: Finder, by_batch: Array, activity: Array, n_batches: int) -> Recurrence:
    """What the sample in ``finder`` shows of each of the ``n_batches`` batches of the whole data.

    Parameters
    ----------
    by_batch
        The agreement and its z-score, for the batches that the sample has. Shape ``(2, n_present, n_modules)``.
    activity
        The sample's activities, free of the batches' offsets. Shape ``(n_obs, n_modules)``.
    """
    present = np.unique(finder.data.batches)
    agreement, z = np.zeros((2, n_batches, activity.shape[1]))
    agreement[present], z[present] = by_batch
    effects = np.zeros((n_batches, finder.data.shape[1]), np.float32)
    effects[present] = _batch_effects(finder, activity, present)
    return Recurrence(agreement, z, effects)


def _batch_effects(finder: Finder, activity: Array, present: Array) -> Array:
    """Each gene's mean z-score in each ``present`` batch, less what the activities predict, as in an ANCOVA.

    Batches differ in their cell types too, and that is no batch effect. So the genes are regressed on the activities
    within the batches, and those slopes predict the batches' means. Shape ``(n_present, n_vars)``.
    """
    batches = finder.data.batches
    batch_sizes = np.bincount(batches)
    gene_z = ZScores(finder.plain, np.zeros_like(batches))  # as one batch, so that the batches keep their means

    within = centred(activity, batches).astype(float)
    n_obs, n_modules = within.shape
    gram = within.T @ within + _RIDGE * n_obs * np.eye(n_modules)
    slopes = np.linalg.solve(gram, (gene_z.T @ within).T)

    observed = gene_z.sums(indicators(batches)) / np.maximum(batch_sizes, 1)[:, None]
    predicted = means(activity - activity.mean(0), batches) @ slopes
    effects = (observed - predicted)[present].astype(np.float32)

    # A gene's effects are centred over the observations that measured it, and are 0 in the batches that did not.
    is_measured = ~finder.data.batch_gaps[present]
    n_measured = batch_sizes[present, None] * is_measured
    effects -= (effects * n_measured).sum(0) / np.maximum(n_measured.sum(0), 1)
    return effects * is_measured


def gaps_of_whole(sample: Sample) -> Array:
    """A mask of the genes that each batch lacks, as far as the sample shows. Shape ``(n_batches, n_vars)``."""
    gaps = np.zeros((sample.whole.batches.max() + 1, sample.whole.shape[1]), bool)
    sample_gaps = sample.data.batch_gaps
    gaps[: len(sample_gaps), sample.columns] = sample_gaps
    return gaps


def describe_batches(sample: Sample, offsets: Array, typical: Typical, sample_effects: Array) -> Batches:
    """All that is known of the batches. What the sample shows of its genes is widened to those of the whole data."""
    gaps = gaps_of_whole(sample)
    n_batches, n_vars = gaps.shape
    effects = np.zeros((n_batches, n_vars), np.float32)
    effects[:, sample.columns] = sample_effects
    common = np.zeros(n_vars, bool)
    common[sample.columns] = sample.data.common
    return Batches(
        sizes=np.bincount(sample.whole.batches, minlength=n_batches),
        sampled=np.bincount(sample.data.batches, minlength=n_batches),
        offsets=offsets,
        typical=typical,
        gaps=gaps,
        effects=effects,
        common=common,
    )
