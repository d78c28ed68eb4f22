"""How well each module holds in observations that did not pick its genes."""

import numpy as np

from .context import Engine
from .modules import Modules
from .parallel import pmap, spans
from .types import Array
from .vectors import Vectors

#: Halves of fewer observations than this give no correlation worth reporting.
_FEWEST = 12


def replication(engine: Engine, modules: Modules, activity: Array | None = None) -> Array:
    """For each module, the correlation between two halves of its genes in held-out observations, apart from depth.

    The observations are dealt into two halves. Each picks the genes anew, from all genes, for the other to judge.
    They pick by the module's observation scores, or by ``activity`` if that is given.
    """
    if engine.data.shape[0] < _FEWEST:
        return np.full(len(modules), np.nan)
    engine.evidence, engine.coherence  # noqa: B018  (built once, before the threads need them)

    def part(span: slice) -> Array:
        scores = modules.obs_scores[:, span].toarray() if activity is None else activity[:, span]
        # Dealing by rank gives each half its share of a rare module.
        order = np.argsort(-np.abs(scores) - 1e-9 * np.sin(np.arange(len(scores)))[:, None], axis=0, kind="stable")
        first = np.argsort(order, axis=0) % 2 == 0
        genes = modules.var_scores[:, span].toarray()
        return (_held_out(engine, genes, scores, first) + _held_out(engine, genes, scores, ~first)) / 2

    return np.concatenate([np.zeros(0), *pmap(part, spans(len(modules), 32))])


def _held_out(engine: Engine, genes: Array, scores: Array, picking: Array) -> Array:
    z = engine.evidence.of_genes(Vectors.from_columns(_centred(scores, picking))).T
    z *= np.where((z * genes).sum(0) < 0, -1, 1)
    height = np.where((genes < 0).any(0), np.abs(z), z)
    rank = np.argsort(np.argsort(-height, axis=0, kind="stable"), axis=0)
    chosen = z * (rank < np.count_nonzero(genes, axis=0))
    first, second = (
        _centred(engine.coherence.activities(Vectors.from_columns(chosen * (rank % 2 == half))), ~picking)
        for half in (0, 1)
    )
    return (first * second).sum(0) / np.maximum(np.sqrt((first**2).sum(0) * (second**2).sum(0)), 1e-30)


def _centred(values: Array, within: Array) -> Array:
    return (values - (values * within).sum(0) / within.sum(0)) * within
