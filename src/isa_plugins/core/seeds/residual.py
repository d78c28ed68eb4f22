"""Seeds from approximate message passing: the iteration without its echo.

The plain iteration freezes on noise, because each step hands a gene back its own score from the
step before. Subtracting that echo (the Onsager term) keeps a start moving until it meets a real module.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit

from ..compute.linalg import centred_unit_columns
from ..search.context import Context
from ..types import Array
from .common import explained, peaks, power_sums, starts, without
from .noise_level import gains, is_quiet

#: Starts for each seed, and their steps. The seeding's time grows with their product.
_STARTS, _STEPS = 4, 24
#: Starts must keep moving, yet be caught: they keep what is this high, and lose this share of the echo.
_HINGE, _ECHO = 1.4, 0.7


@dataclass(frozen=True)
class ResidualSeeds:
    """Arbitrary starts, led by message passing to modules too weak to show in the singular vectors.

    With ``if_quiet`` there are none while those still show something, as other seedings find that sooner.
    """

    if_quiet: bool = False

    adaptive = True

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Array:
        basis = explained(context)
        if self.if_quiet and not is_quiet(context, basis):
            return np.zeros((context.data.shape[1], 0))
        scores = _pass_messages(context, starts(context, max(_STARTS * n_seeds, 32)), basis)
        skew = power_sums(profiles := centred_unit_columns(scores), 3)  # a module shows as a long upper tail
        is_repeat = ((profiles.T @ profiles > 0.7) & (skew[:, None] > skew)).any(0)
        return peaks(scores[:, np.lexsort((-skew, is_repeat))[: max(n_seeds // 2, 1)]])


def _pass_messages(context: Context, genes: Array, explained: Array) -> Array:
    """Gene z-scores after some steps from each column of ``genes``, with the activities ``explained`` held out."""
    obs_gain, var_gain = gains(context, genes)  # the echo is known for maps whose entries have variance 1
    # Rows are starts, which keeps each start's numbers together in memory.
    genes = np.ascontiguousarray(centred_unit_columns(genes.clip(0)).T, np.float32)
    obs, slope = np.zeros((len(genes), len(explained)), np.float32), np.zeros(len(genes), np.float32)
    along = context.score_var(explained).T
    for _ in range(_STEPS):
        scores = np.ascontiguousarray(without(explained, context.score_obs(genes.T)).T)
        _step(scores, obs_gain, obs, slope)
        scores = np.ascontiguousarray(context.score_var(obs.T).T)  # `obs` is mostly zeros, and stays so
        scores -= (obs @ explained).dot(along)
        _step(scores, var_gain, genes, slope)
    return scores.T


@njit(nogil=True, cache=True, no_cfunc_wrapper=True, _nrt=False, fastmath=True)
def _step(scores: Array, gain: float, state: Array, slope: Array) -> None:
    """Take the echo out of ``scores``, make ``state`` their excess at unit length, and note its ``slope``."""
    zero = np.float32(0)
    for s in range(len(scores)):
        row, out, n = scores[s], state[s], scores.shape[1]
        total = squares = length = count = zero
        for j in range(n):
            row[j] = row[j] * np.float32(gain) - slope[s] * out[j]
            total += row[j]
            squares += row[j] * row[j]
        cut = np.float32(total / n + _HINGE * np.sqrt(max(squares / n - (total / n) ** 2, 0.0)))
        for j in range(n):
            out[j] = max(row[j] - cut, zero)
            length += out[j] * out[j]
            count += np.float32(row[j] > cut)
        scale = np.float32(1 / max(np.sqrt(length), 1e-6))
        for j in range(n):
            out[j] *= scale
        slope[s] = _ECHO * count * scale
