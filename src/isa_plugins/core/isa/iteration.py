"""The iteration of the paper, for a batch of seeds.

With two data sets on the same observations it is the ping-pong algorithm: the observations that one side's genes pick
choose the other side's genes. A gene vector then holds both sides' genes, end to end.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ..compute.jit import kernel
from ..compute.parallel import checkpoint, pmap, spans
from ..compute.simd import compress
from ..compute.vectors import Vectors
from ..operators.projections import Projections
from ..types import Array, Direction

#: Seeds that one thread iterates together, and the scores of all of them. Short vectors go in the larger number.
_BLOCK, _SCORES = (256, 1024), (2**20, 2**23)
#: Most seeds end within this many steps. The rest of all blocks then go on together.
_EARLY = 12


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
        """The threshold function: weigh the scores that pass, then scale each vector to a peak of 1.

        The result lies in room for all scores, so a caller that keeps it should `Vectors.take` it.
        """
        survivors = Vectors(*compress(scores, self.threshold(scores, t, direction), scores.size))
        if not len(survivors.values):
            return survivors
        return survivors._replace(values=self.weight(survivors.values)).rescaled()


class Ends(NamedTuple):
    """Where each seed ended."""

    var: Vectors
    obs: Vectors
    outcome: Array
    n_iter: Array

    def take(self, which: Array) -> "Ends":
        """Those of some seeds."""
        return Ends(self.var.take(which), self.obs.take(which), self.outcome[which], self.n_iter[which])


class Side(NamedTuple):
    """One data set, and how its scores are cut."""

    maps: Projections
    rule: Rule


def places(sides: Sequence[Side]) -> list[slice]:
    """Where each side's genes lie in a gene vector."""
    return [slice(*ends) for ends in pairwise([0, *accumulate(side.maps.shape[1] for side in sides)])]


def run(sides: Sequence[Side], seeds: Vectors, var_threshold: Array, obs_threshold: Array) -> Ends:
    """Iterate each seed at its own thresholds, of which it has a row with one for each side."""
    t = np.array([np.reshape(t, (seeds.n, len(sides))) for t in (var_threshold, obs_threshold)], float)
    max_iter = sides[0].rule.max_iter
    ends = _run_blocks(sides, seeds, t, min(max_iter, _EARLY), max(16, seeds.n // 4))
    if max_iter <= _EARLY or not len(slow := np.flatnonzero(ends.outcome == Outcome.unfinished)):
        return ends
    genes = ends.var.take(slow).within(places(sides)[0])
    late = _run_blocks(sides, genes, t[:, slow], max_iter - _EARLY, max(32, len(slow) // 2))
    position = np.arange(seeds.n)
    position[slow] = seeds.n + np.arange(len(slow))
    return _joined([ends, late._replace(n_iter=late.n_iter + _EARLY)]).take(position)


def _run_blocks(sides: Sequence[Side], seeds: Vectors, t: Array, max_iter: int, wish: int) -> Ends:
    """Blocks have the size that is wished for, so that all threads get some, unless that is too large."""
    longest = max(length for side in sides for length in side.maps.shape)
    most = min(max(_BLOCK[0], _SCORES[0] // longest), _BLOCK[1], max(1, _SCORES[1] // longest))
    blocks = spans(seeds.n, seeds.n if sides[0].maps.streamed else min(most, wish))
    return _joined(pmap(lambda span: _run_block(sides, seeds.part(span), t[:, span], max_iter), blocks))


def _pass_on(sides: Sequence[Side], source: int, genes: Vectors, t: Array) -> tuple[Vectors, Vectors]:
    """The observations that one side's genes pick, and the genes that those pick on the next side."""
    target = (source + 1) % len(sides)
    (maps, rule), (next_maps, next_rule) = sides[source], sides[target]
    obs = rule.cut(maps.to_obs.of_sparse(genes), t[1, :, source, None], rule.obs_direction)
    return obs, next_rule.cut(next_maps.to_var.of_sparse(obs), t[0, :, target, None], next_rule.var_direction)


def _start(sides: Sequence[Side], seeds: Vectors, t: Array) -> Vectors:
    """Genes of the first side. A seed that lies mostly on the second is passed on from there."""
    if len(sides) == 1:
        return seeds.rescaled()
    first, second = map(seeds.within, places(sides))
    is_late = second.sums(second.values**2) > first.sums(first.values**2)
    if not len(late := np.flatnonzero(is_late)):
        return first.rescaled()
    both = Vectors.concat([first.rescaled(), _pass_on(sides, 1, second.take(late).rescaled(), t[:, late])[1]])
    return both.take(np.where(is_late, seeds.n + is_late.cumsum() - 1, np.arange(seeds.n)))


def _run_block(sides: Sequence[Side], seeds: Vectors, t: Array, max_iter: int) -> Ends:
    live, genes, rule = np.arange(seeds.n), _start(sides, seeds, t), sides[0].rule
    widths = [side.maps.shape[1] for side in sides]
    recent, old = np.full((genes.n, _LONGEST_CYCLE, 2), np.inf), np.zeros(widths[0], np.float32)
    probes, parts, order = _probes(widths[0]), [], []
    second: list[Vectors] = []
    for n_iter in range(1, max_iter + 1):
        checkpoint()
        visited = []
        for source in range(len(sides)):
            visited.append(genes)
            obs, genes = _pass_on(sides, source, genes, t)
        _judge(
            *visited[0], *genes, old, probes, rule.tol, recent, live, n_iter, outcome := np.empty(len(live), np.int64)
        )
        ended = np.flatnonzero(outcome) if n_iter < max_iter else np.arange(len(live))
        if len(ended):
            parts.append(Ends(genes.take(ended), obs.take(ended), outcome[ended], np.full(len(ended), n_iter)))
            second += [own.take(ended) for own in visited[1:]]
            order.append(live[ended])
            if len(ended) == len(live):
                break
            going = np.flatnonzero(outcome == 0)
            live, genes, t = live[going], genes.take(going), t[:, going]
    ends = _joined(parts)
    var = Vectors.stack([ends.var, Vectors.concat(second)], widths) if second else ends.var
    return ends._replace(var=var).take(np.argsort(np.concatenate(order)))


def _joined(parts: list[Ends]) -> Ends:
    return Ends(
        Vectors.concat([part.var for part in parts]),
        Vectors.concat([part.obs for part in parts]),
        np.concatenate([np.empty(0, np.int64), *(part.outcome for part in parts)]),
        np.concatenate([np.empty(0, np.int64), *(part.n_iter for part in parts)]),
    )


_LONGEST_CYCLE = 16
_UNFINISHED, _CONVERGED, _DIED, _OSCILLATED = map(int, Outcome)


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
        moved, outcome[s] = squares - 2 * product, _UNFINISHED
        for past in range(recent.shape[1]):
            a, b = recent[seed, past, 0] - first, recent[seed, past, 1] - second
            if a * a + b * b < 1e-8 * moved:
                outcome[s] = _OSCILLATED
        recent[seed, n_iter % _LONGEST_CYCLE, 0], recent[seed, n_iter % _LONGEST_CYCLE, 1] = first, second
        if moved < tol * tol * (squares + 2 * product):
            outcome[s] = _CONVERGED
        if indptr[s] == indptr[s + 1]:
            outcome[s] = _DIED
