"""Approximate message passing: the iteration without its echo.

The plain iteration freezes on noise, because each step hands a gene back its own score from the
step before. Subtracting that echo (the Onsager term) keeps a start moving until it meets a real
module, and then leaves each gene with a score that it had no part in.
"""

from collections.abc import Callable

import numpy as np
from numba import njit

from isa_plugins import Context
from isa_plugins.hookspecs import Array

from .linalg import unit, without


def pass_messages(context: Context, genes: Array, explained: Array, *, steps: int, hinge: float, echo: float) -> Array:
    """Gene z-scores after some steps from each column of ``genes``, with the activities ``explained`` held out.

    A step keeps what lies ``hinge`` deviations above the mean, and subtracts the share ``echo`` of the echo.
    """
    n_obs, n_vars = context.data.shape
    obs_gain, var_gain = _gain(context.score_obs, n_vars), _gain(context.score_var, n_obs)
    # Rows are starts, which keeps each start's numbers together in memory.
    genes = np.ascontiguousarray(unit(genes).T, np.float32)
    obs, slope = np.zeros((len(genes), n_obs), np.float32), np.zeros(len(genes), np.float32)
    along = context.score_var(explained).T
    for _ in range(steps):
        scores = np.ascontiguousarray(without(explained, context.score_obs(genes.T)).T)
        _step(scores, obs_gain, obs, slope, hinge, echo)
        scores = np.ascontiguousarray(context.score_var(obs.T).T)  # `obs` is mostly zeros, and stays so
        scores -= (obs @ explained).dot(along)
        _step(scores, var_gain, genes, slope, hinge, echo)
    return scores.T


def _gain(project: Callable[[Array], Array], length: int) -> float:
    """The factor that gives the map's entries variance 1, for which the echo is known."""
    signs = np.unpackbits(np.random.default_rng(0).integers(256, size=(length, 1), dtype=np.uint8), axis=1)
    size = float(project(unit(signs.astype(np.float32))).std())
    return 1 / size if size else 0.0


@njit(nogil=True, cache=True, no_cfunc_wrapper=True, _nrt=False, fastmath=True)
def _step(scores: Array, gain: float, state: Array, slope: Array, hinge: float, echo: float) -> None:
    """Take the echo out of ``scores``, make ``state`` their excess at unit length, and note its ``slope``."""
    zero = np.float32(0)
    for s in range(len(scores)):
        row, out, n = scores[s], state[s], scores.shape[1]
        total = squares = length = count = zero
        for j in range(n):
            row[j] = row[j] * np.float32(gain) - slope[s] * out[j]
            total += row[j]
            squares += row[j] * row[j]
        cut = np.float32(total / n + hinge * np.sqrt(max(squares / n - (total / n) ** 2, 0.0)))
        for j in range(n):
            out[j] = max(row[j] - cut, zero)
            length += out[j] * out[j]
            count += np.float32(row[j] > cut)
        scale = np.float32(1 / max(np.sqrt(length), 1e-6))
        for j in range(n):
            out[j] *= scale
        slope[s] = echo * count * scale
