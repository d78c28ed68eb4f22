"""The Iterative Signature Algorithm (Bergmann, Ihmels and Barkai 2003), for a batch of seeds.

In one step, a gene vector is projected onto the observations and thresholded, and the result is projected back onto
the genes and thresholded. Steps are repeated until the gene vector stays the same.

With two data sets on the same observations, called sides, it is the ping-pong algorithm: the observations that one
side's genes pick choose the other side's genes. Seeds and results then hold both sides' genes, end to end.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ..compute.parallel import checkpoint, pmap, spans
from ..compute.simd import compress
from ..compute.vectors import Vectors
from ..operators.projections import Projections
from ..types import Array, Direction
from .convergence import Monitor, Outcome

#: A thread iterates a block of seeds together. Where vectors are short, a block may have more than the usual number of
#: seeds, up to the usual number of scores. Where they are very long, it has fewer, to keep to the most scores.
_USUAL_BLOCK_SEEDS = 256
_MAX_BLOCK_SEEDS = 1024
_USUAL_BLOCK_SCORES = 2**20
_MAX_BLOCK_SCORES = 2**23
#: Most seeds end within this many steps. The remaining ones of all blocks are then gathered into new blocks.
_FIRST_STAGE_STEPS = 12


@dataclass(frozen=True)
class Rule:
    """Everything that defines a step, apart from the data and the values of the thresholds."""

    #: Takes scores, thresholds and a direction. It returns a boolean mask of the scores that pass or, for a soft
    #: threshold, the share from 0 to 1 with which each passes.
    threshold: Callable[[Array, Array, Direction], Array]
    #: Takes the scores that passed, as a flat array, and returns a float32 weight for each.
    weight: Callable[[Array], Array]
    var_direction: Direction
    obs_direction: Direction
    tol: float
    max_iter: int

    def exact(self) -> "Rule":
        """The same rule, with a tolerance so small that a further step would change next to nothing."""
        return replace(self, tol=min(self.tol, 1e-5), max_iter=max(self.max_iter, 200))

    def cut(self, scores: Array, t: Array, direction: Direction) -> Vectors:
        """The paper's f_t: ``weight(scores) * share``, with each vector then scaled to a largest magnitude of 1.

        The shares come from `threshold`, and a mask counts as shares of 0 and 1. Entries with a share of 0 are left
        out, and are not weighed. ``scores`` has shape ``(n_vectors, length)``, and ``t`` ``(n_vectors, 1)``.

        The result may be a view of arrays as large as ``scores``, so a caller that keeps it should `Vectors.take` it.
        """
        shares = self.threshold(scores, t, direction)
        is_mask = shares.dtype == bool
        passes = shares if is_mask else shares > 0
        passed = Vectors(*compress(scores, passes, room=scores.size))
        if not len(passed.values):
            return passed
        weights = self.weight(passed.values)
        if not is_mask:
            weights = np.multiply(weights, shares[passes], dtype=np.float32)
        return passed.with_values(weights).rescaled()


class Side(NamedTuple):
    """One data set, and the rule by which its scores are thresholded."""

    maps: Projections
    rule: Rule


class Ends(NamedTuple):
    """Where each seed ended: its last gene and observation vectors, its `Outcome`, and its number of steps."""

    var: Vectors
    obs: Vectors
    outcome: Array
    n_iter: Array

    @staticmethod
    def concat(parts: Sequence["Ends"]) -> "Ends":
        """The ends of all ``parts``, in order. There may be no parts."""
        return Ends(
            Vectors.concat([part.var for part in parts]),
            Vectors.concat([part.obs for part in parts]),
            np.concatenate([np.empty(0, np.int64), *(part.outcome for part in parts)]),
            np.concatenate([np.empty(0, np.int64), *(part.n_iter for part in parts)]),
        )

    def take(self, which: Array) -> "Ends":
        """The ends of the seeds at the positions ``which``."""
        return Ends(self.var.take(which), self.obs.take(which), self.outcome[which], self.n_iter[which])


class _Thresholds(NamedTuple):
    """Each seed's thresholds for genes and for observations. Both have shape ``(n_seeds, n_sides)``."""

    var: Array
    obs: Array

    def take(self, which: Array | slice) -> "_Thresholds":
        return _Thresholds(self.var[which], self.obs[which])


def gene_spans(sides: Sequence[Side]) -> list[slice]:
    """For each side, the slice of a gene vector that holds its genes."""
    stops = accumulate(side.maps.shape[1] for side in sides)
    return [slice(start, stop) for start, stop in pairwise([0, *stops])]


def run(sides: Sequence[Side], seeds: Vectors, var_threshold: Array, obs_threshold: Array) -> Ends:
    """Iterate each seed at its thresholds, and return where it ended.

    The thresholds have shape ``(n_seeds, n_sides)``, or ``(n_seeds,)`` for one side. The tolerance and the limit on
    the steps are those of the first side's rule.

    A step is efficient only for many seeds at once, and a block soon dwindles to a few slow ones. So there are two
    stages: all seeds take a few steps, and those that have not ended by then go on in new blocks.
    """
    shape = (seeds.n, len(sides))
    thresholds = _Thresholds(
        var=np.array(var_threshold, float).reshape(shape),
        obs=np.array(obs_threshold, float).reshape(shape),
    )
    max_iter = sides[0].rule.max_iter
    first_steps = min(max_iter, _FIRST_STAGE_STEPS)
    ends = _run_blocks(sides, seeds, thresholds, first_steps, preferred_size=max(16, seeds.n // 4))

    slow = np.flatnonzero(ends.outcome == Outcome.unfinished)
    more_steps = max_iter - first_steps
    if not more_steps or not len(slow):
        return ends
    slow_genes = ends.var.take(slow).within(gene_spans(sides)[0])
    slow_ends = _run_blocks(
        sides, slow_genes, thresholds.take(slow), more_steps, preferred_size=max(32, len(slow) // 2)
    )
    slow_ends = slow_ends._replace(n_iter=slow_ends.n_iter + first_steps)
    return Ends.concat([ends, slow_ends]).take(_positions_after_replacing(seeds.n, slow))


def _positions_after_replacing(n: int, replaced: Array) -> Array:
    """Where each of ``n`` items is found, once new versions of the ``replaced`` ones have been appended to them."""
    positions = np.arange(n)
    positions[replaced] = n + np.arange(len(replaced))
    return positions


def _run_blocks(
    sides: Sequence[Side], seeds: Vectors, thresholds: _Thresholds, max_iter: int, preferred_size: int
) -> Ends:
    """Iterate the seeds in parallel blocks. The preferred size is one that gives several threads a block."""
    block_size = min(preferred_size, _max_block_size(sides))
    if sides[0].maps.streamed:  # each projection is a pass over the data, and so should serve all seeds
        block_size = seeds.n

    def run_block(span: slice) -> Ends:
        return _run_block(sides, seeds.part(span), thresholds.take(span), max_iter)

    return Ends.concat(pmap(run_block, spans(seeds.n, block_size)))


def _max_block_size(sides: Sequence[Side]) -> int:
    """The most seeds in one block, given that a step holds a dense vector of scores for each."""
    length = max(max(side.maps.shape) for side in sides)
    usual = max(_USUAL_BLOCK_SEEDS, _USUAL_BLOCK_SCORES // length)
    within_memory = max(1, _MAX_BLOCK_SCORES // length)
    return min(usual, within_memory, _MAX_BLOCK_SEEDS)


def _run_block(sides: Sequence[Side], seeds: Vectors, thresholds: _Thresholds, max_iter: int) -> Ends:
    """Iterate some seeds together. Each leaves the block as soon as it has ended."""
    n_vars = [side.maps.shape[1] for side in sides]
    is_pair = len(sides) == 2
    monitor = Monitor.start(seeds.n, n_vars[0], sides[0].rule.tol)
    genes = _starting_genes(sides, seeds, thresholds)
    active = np.arange(seeds.n)

    # Each list gains an element in each step in which some seeds end.
    ended_seeds: list[Array] = []
    ends: list[Ends] = []
    second_side_ends: list[Vectors] = []
    for n_iter in range(1, max_iter + 1):
        checkpoint()
        previous_genes = genes
        obs, genes = _step(sides, 0, genes, thresholds)
        if is_pair:
            second_side_genes = genes
            obs, genes = _step(sides, 1, second_side_genes, thresholds)
        outcome = monitor.record_step(previous_genes, genes, active, n_iter)

        is_unfinished = outcome == Outcome.unfinished.value
        ending = np.flatnonzero(~is_unfinished) if n_iter < max_iter else np.arange(len(active))
        if not len(ending):
            continue
        ended_seeds.append(active[ending])
        ends.append(Ends(genes.take(ending), obs.take(ending), outcome[ending], np.full(len(ending), n_iter)))
        if is_pair:
            second_side_ends.append(second_side_genes.take(ending))
        if len(ending) == len(active):
            break

        continuing = np.flatnonzero(is_unfinished)
        active = active[continuing]
        genes = genes.take(continuing)
        thresholds = thresholds.take(continuing)

    all_ends = Ends.concat(ends)
    if is_pair:
        both_sides = Vectors.stack([all_ends.var, Vectors.concat(second_side_ends)], n_vars)
        all_ends = all_ends._replace(var=both_sides)
    seed_order = np.argsort(np.concatenate(ended_seeds))
    return all_ends.take(seed_order)


def _step(sides: Sequence[Side], source: int, genes: Vectors, thresholds: _Thresholds) -> tuple[Vectors, Vectors]:
    """The observations that genes of side ``source`` pick, and the genes that those pick on the next side.

    With a single side, the next side is the same one.
    """
    source_maps, source_rule = sides[source]
    obs_scores = source_maps.to_obs.of_sparse(genes)
    obs = source_rule.cut(obs_scores, thresholds.obs[:, source, None], source_rule.obs_direction)
    del obs_scores  # it is large, and its memory can serve the next projection

    target = (source + 1) % len(sides)
    target_maps, target_rule = sides[target]
    var_scores = target_maps.to_var.of_sparse(obs)
    next_genes = target_rule.cut(var_scores, thresholds.var[:, target, None], target_rule.var_direction)
    return obs, next_genes


def _starting_genes(sides: Sequence[Side], seeds: Vectors, thresholds: _Thresholds) -> Vectors:
    """The seeds as gene vectors of the first side. One that lies mostly on the second takes a step from there."""
    if len(sides) == 1:
        return seeds.rescaled()
    first, second = (seeds.within(place) for place in gene_spans(sides))
    mostly_second = np.flatnonzero(second.sums(second.values**2) > first.sums(first.values**2))
    first = first.rescaled()
    if not len(mostly_second):
        return first
    _, from_second = _step(sides, 1, second.take(mostly_second).rescaled(), thresholds.take(mostly_second))
    return Vectors.concat([first, from_second]).take(_positions_after_replacing(seeds.n, mostly_second))
