"""How the modules fare in each batch, and what the batches have that the modules do not."""

from typing import NamedTuple

import numpy as np

from ..engine.modules import Modules
from ..engine.vectors import Vectors
from ..fit.z_scores import ZScores
from ..matrix.batches import centred, indicators, means
from ..search.finder import Finder
from ..types import Array


class Recurrence(NamedTuple):
    """What a sample shows of each batch. A batch that it lacks has zeros."""

    #: Batches by modules: the correlation between two halves of the genes, apart from depth.
    agreement: Array
    #: The same as a z-score.
    z: Array
    #: Batches by genes: how far each lies from what the activities predict, in deviations of the gene.
    effects: Array


def recurrence(finder: Finder, modules: Modules, activity: Array, n_batches: int) -> Recurrence:
    """Measure the modules, whose ``activity`` is free of the batches' offsets, in the data of ``finder``."""
    batches = finder.data.batches
    present, z_scores = np.unique(batches), ZScores(finder.plain, 0 * batches)
    agreement, z = np.zeros((2, n_batches, len(modules)))
    agreement[present], z[present] = finder.coherence.by_batch(*map(Vectors.from_columns, modules.dealt(2)))
    within = centred(activity, batches).astype(float)
    slopes = np.linalg.solve(within.T @ within + 1e-3 * len(within) * np.eye(len(modules)), (z_scores.T @ within).T)
    levels = z_scores.sums(indicators(batches)) / np.maximum(np.bincount(batches), 1)[:, None]
    effects = np.zeros((n_batches, finder.data.shape[1]), np.float32)
    effects[present] = (levels - means(activity - activity.mean(0), batches) @ slopes)[present]
    measured = np.bincount(batches)[present, None] * ~finder.data.batch_gaps[present]
    effects[present] -= (effects[present] * measured).sum(0) / np.maximum(measured.sum(0), 1)
    effects[present] *= measured > 0
    return Recurrence(agreement, z, effects)
