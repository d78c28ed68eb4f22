"""The iteration of the paper, for a batch of seeds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..parallel import checkpoint, pmap, spans
from ..simd import kernel
from ..types import Array, Direction
from .projections import Projection, Projections
from .vectors import Vectors

#: Seeds that one thread iterates together.
BLOCK = 256


class Outcome(IntEnum):
    """How a seed's iteration ended."""

    unfinished = 0
    converged = 1
    died = 2
    oscillated = 3


@dataclass(frozen=True)
class Rule:
    """Everything that defines a step, apart from the data and the thresholds."""

    threshold: Callable[[Array, Array, Direction], Array]
    weight: Callable[[Array], Array]
    var_direction: Direction
    obs_direction: Direction
    tol: float
    max_iter: int

    def exact(self) -> "Rule":
        """The same rule, run on until a step changes next to nothing."""
        return replace(self, tol=min(self.tol, 1e-5), max_iter=max(self.max_iter, 200))

    def cut(self, scores: Array, t: Array, direction: Direction) -> Vectors:
        """The threshold function: weigh the scores that pass, then scale each vector to a peak of 1."""
        survivors = Vectors.where(scores, self.threshold(scores, t, direction))
        if not len(survivors.values):
            return survivors
        return survivors._replace(values=self.weight(survivors.values)).rescaled()


class Ends(NamedTuple):
    """Where each seed ended."""

    var: Vectors
    obs: Vectors
    outcome: Array
    n_iter: Array


def run(maps: Projections, rule: Rule, seeds: Vectors, var_threshold: Array, obs_threshold: Array) -> Ends:
    """Iterate each seed at its own pair of thresholds."""
    # Small batches are cut finer so that all threads get some.
    size = seeds.n if maps.streamed else min(BLOCK, max(16, seeds.n // 8), max(1, 2**23 // max(maps.shape)))
    t_var, t_obs = (np.asarray(t, np.float64)[:, None] for t in (var_threshold, obs_threshold))

    def block(span: slice) -> Ends:
        return _run_block(maps, rule, seeds.part(span), t_var[span], t_obs[span])

    return _joined(pmap(block, spans(seeds.n, size)))


def _run_block(maps: Projections, rule: Rule, genes: Vectors, t_var: Array, t_obs: Array) -> Ends:
    def step(through: Projection, vectors: Vectors, t: Array, direction: Direction) -> Vectors:
        return rule.cut(through.of_sparse(vectors), t, direction)

    live, genes = np.arange(genes.n), genes.rescaled()
    recent, old = np.full((genes.n, _LONGEST_CYCLE, 2), np.inf), np.zeros(maps.shape[1], np.float32)
    probes, parts, order = _probes(maps.shape[1]), [], []
    for n_iter in range(1, rule.max_iter + 1):
        checkpoint()
        obs = step(maps.to_obs, genes, t_obs, rule.obs_direction)
        previous, genes = genes, step(maps.to_var, obs, t_var, rule.var_direction)
        _judge(*previous, *genes, old, probes, rule.tol, recent, live, n_iter, outcome := np.zeros(len(live), np.int64))
        ended = np.flatnonzero(outcome) if n_iter < rule.max_iter else np.arange(len(live))
        if len(ended):
            parts.append(Ends(genes.take(ended), obs.take(ended), outcome[ended], np.full(len(ended), n_iter)))
            order.append(live[ended])
            if len(ended) == len(live):
                break
            going = np.flatnonzero(outcome == 0)
            live, genes, t_var, t_obs = live[going], genes.take(going), t_var[going], t_obs[going]
    ends, back = _joined(parts), np.argsort(np.concatenate(order))
    return Ends(ends.var.take(back), ends.obs.take(back), ends.outcome[back], ends.n_iter[back])


def _joined(parts: list[Ends]) -> Ends:
    return Ends(
        Vectors.concat([part.var for part in parts]),
        Vectors.concat([part.obs for part in parts]),
        np.concatenate([np.empty(0, np.int64), *(part.outcome for part in parts)]),
        np.concatenate([np.empty(0, np.int64), *(part.n_iter for part in parts)]),
    )


_LONGEST_CYCLE = 16
_, _CONVERGED, _DIED, _OSCILLATED = map(int, Outcome)


@lru_cache(maxsize=4)
def _probes(length: int) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, (length, 2)).astype(np.float32)


@kernel
def _judge(
    old_indptr: Array,
    old_indices: Array,
    old_values: Array,
    indptr: Array,
    indices: Array,
    values: Array,
    old: Array,
    probes: Array,
    tol: float,
    recent: Array,
    live: Array,
    n_iter: int,
    outcome: Array,
) -> None:
    """Apply the paper's test, |g' - g| / |g' + g| < tol, and look for cycles.

    A cycle is a return to a recent state that is far closer than a step is long. A state is known by its products
    with two random ``probes``. ``old`` is zeros to work in.
    """
    for s in range(len(live)):
        seed, before, after = live[s], np.uint64(old_indptr[s]), np.uint64(old_indptr[s + 1])
        squares = product = first = second = 0.0
        for k in range(before, after):
            old[np.uint32(old_indices[k])] = old_values[k]
        for k in range(np.uint64(indptr[s]), np.uint64(indptr[s + 1])):
            j, x = np.uint32(indices[k]), np.float64(values[k])
            squares += x * x
            product += x * old[j]
            first += x * probes[j, 0]
            second += x * probes[j, 1]
        for k in range(before, after):
            old[np.uint32(old_indices[k])] = 0
            squares += np.float64(old_values[k]) * old_values[k]
        moved = squares - 2 * product
        for past in range(recent.shape[1]):
            a, b = recent[seed, past, 0] - first, recent[seed, past, 1] - second
            if a * a + b * b < 1e-8 * moved:
                outcome[s] = _OSCILLATED
        recent[seed, n_iter % _LONGEST_CYCLE, 0], recent[seed, n_iter % _LONGEST_CYCLE, 1] = first, second
        if moved < tol * tol * (squares + 2 * product):
            outcome[s] = _CONVERGED
        if indptr[s] == indptr[s + 1]:
            outcome[s] = _DIED
