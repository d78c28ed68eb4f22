"""Tells when a seed's iteration has ended: it has converged, died out, or entered a cycle."""

from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from ..compute.jit import kernel
from ..compute.vectors import Vectors
from ..types import Array

#: The longest cycle that is noticed, in steps.
_LONGEST_CYCLE = 16
#: A seed has returned to an earlier state if its squared distance from that is below this share of its squared step.
_CYCLE_TOLERANCE = 1e-8


class Outcome(IntEnum):
    """How a seed's iteration ended."""

    unfinished = 0
    converged = 1
    died = 2
    oscillated = 3


# The kernel uses plain integers.
_UNFINISHED, _CONVERGED, _DIED, _OSCILLATED = map(int, Outcome)


class Monitor(NamedTuple):
    """Follows a block of seeds from step to step.

    Convergence is the paper's test on successive gene vectors, ``|g' - g| / |g' + g| < tol``. A cycle is a return to a
    recent state, to within far less than the length of a step. Keeping those states would take much memory, so each is
    known only by a sketch: its inner products with two random vectors.
    """

    tol: float
    #: The two random vectors. Shape ``(n_vars, 2)``.
    probes: Array
    #: Each seed's recent sketches, as a ring buffer. Shape ``(n_seeds, _LONGEST_CYCLE, 2)``.
    sketches: Array
    #: Zeros, in which the kernel spreads out one sparse vector at a time. Shape ``(n_vars,)``.
    dense: Array

    @classmethod
    def start(cls, n_seeds: int, n_vars: int, tol: float) -> Self:
        """A monitor for seeds that have taken no step yet."""
        sketches = np.full((n_seeds, _LONGEST_CYCLE, 2), np.inf)
        return cls(tol, _probes(n_vars), sketches, np.zeros(n_vars, np.float32))

    def record_step(self, before: Vectors, after: Vectors, seeds: Array, n_iter: int) -> Array:
        """Note step number ``n_iter`` of some seeds, and return the `Outcome` of each. Shape ``(n_vectors,)``.

        ``before`` and ``after`` are their gene vectors, and ``seeds`` their positions in the block.
        """
        outcome = np.empty(len(seeds), np.int64)
        _record_step(self, before, after, seeds, n_iter, outcome)
        return outcome


@lru_cache(maxsize=4)
def _probes(n_vars: int) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, (n_vars, 2)).astype(np.float32)


@kernel
def _record_step(monitor: Monitor, before: Vectors, after: Vectors, seeds: Array, n_iter: int, outcome: Array) -> None:
    tol, probes, sketches, dense = monitor
    old_indptr, old_indices, old_values = before
    new_indptr, new_indices, new_values = after
    for vector in range(len(seeds)):
        old_start = np.uint64(old_indptr[vector])
        old_stop = np.uint64(old_indptr[vector + 1])
        new_start = np.uint64(new_indptr[vector])
        new_stop = np.uint64(new_indptr[vector + 1])

        squares = 0.0  # |g'|^2 + |g|^2
        product = 0.0  # g' . g
        sketch_x = 0.0
        sketch_y = 0.0
        for entry in range(old_start, old_stop):
            dense[np.uint32(old_indices[entry])] = old_values[entry]
        for entry in range(new_start, new_stop):
            gene = np.uint32(new_indices[entry])
            value = np.float64(new_values[entry])
            squares += value * value
            product += value * dense[gene]
            sketch_x += value * probes[gene, 0]
            sketch_y += value * probes[gene, 1]
        for entry in range(old_start, old_stop):
            dense[np.uint32(old_indices[entry])] = 0
            squares += np.float64(old_values[entry]) * old_values[entry]
        squared_step = squares - 2 * product  # |g' - g|^2
        squared_sum = squares + 2 * product  # |g' + g|^2

        seed = seeds[vector]
        has_returned = False
        for slot in range(sketches.shape[1]):
            dx = sketches[seed, slot, 0] - sketch_x
            dy = sketches[seed, slot, 1] - sketch_y
            if dx * dx + dy * dy < _CYCLE_TOLERANCE * squared_step:
                has_returned = True
        sketches[seed, n_iter % _LONGEST_CYCLE, 0] = sketch_x
        sketches[seed, n_iter % _LONGEST_CYCLE, 1] = sketch_y

        if new_start == new_stop:
            outcome[vector] = _DIED
        elif squared_step < tol * tol * squared_sum:
            outcome[vector] = _CONVERGED
        elif has_returned:
            outcome[vector] = _OSCILLATED
        else:
            outcome[vector] = _UNFINISHED
