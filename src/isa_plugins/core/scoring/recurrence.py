"""How the modules fare in each batch, and what the batches have that the modules do not."""

from typing import NamedTuple

import numpy as np

from ..matrix.batches import centred, indicators, means
from ..operators.z_scores import ZScores
from ..search.finder import Finder
from ..types import Array


class Recurrence(NamedTuple):
    """What a sample shows of each batch. A batch that it lacks has zeros."""

    #: Batches by modules: the correlation between two halves of the genes, or the two sides, apart from depth.
    agreement: Array
    #: The same as a z-score.
    z: Array
    #: Batches by genes: how far each lies from what the activities predict, in deviations of the gene.
    effects: Array


def recurrence(finder: Finder, by_batch: Array, activity: Array, n_batches: int) -> Recurrence:
    """From the agreement and its z-score in the batches of ``finder``, and an ``activity`` free of their offsets."""
    batches = finder.data.batches
    present, z_scores = np.unique(batches), ZScores(finder.plain, 0 * batches)
    agreement, z = np.zeros((2, n_batches, activity.shape[1]))
    agreement[present], z[present] = by_batch
    within = centred(activity, batches).astype(float)
    slopes = np.linalg.solve(within.T @ within + 1e-3 * len(within) * np.eye(within.shape[1]), (z_scores.T @ within).T)
    levels = z_scores.sums(indicators(batches)) / np.maximum(np.bincount(batches), 1)[:, None]
    effects = np.zeros((n_batches, finder.data.shape[1]), np.float32)
    effects[present] = (levels - means(activity - activity.mean(0), batches) @ slopes)[present]
    measured = np.bincount(batches)[present, None] * ~finder.data.batch_gaps[present]
    effects[present] -= (effects[present] * measured).sum(0) / np.maximum(measured.sum(0), 1)
    effects[present] *= measured > 0
    return Recurrence(agreement, z, effects)
