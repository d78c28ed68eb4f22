"""Seeds for faint modules, from approximate message passing.

The plain iteration gets stuck on noise, because each step hands a gene back part of its own score from the step before.
Approximate message passing subtracts that feedback, the Onsager term. A start then keeps moving until it meets a real
module.
"""

from dataclasses import dataclass

import numpy as np

from ..compute.jit import compiler
from ..compute.linalg import centred_unit_columns, project_out
from ..search.context import Context
from ..types import Array
from .common import cube_sums, explained_basis, peaks, start_vectors
from .noise_level import looks_like_noise, unit_variance_scales

#: The starts for each seed, and the steps that each takes. The seeding's time grows with their product.
_STARTS_PER_SEED = 4
_N_STEPS = 24
#: A start must keep moving through noise, and yet be caught by a module. Two settings balance that: the z-score of the
#: soft threshold, and the share of the Onsager term that is subtracted.
_THRESHOLD_Z = 1.4
_ONSAGER_SHARE = 0.7
#: Starts that end with a higher correlation than this have found the same module.
_SAME_CORRELATION = 0.7


@dataclass(frozen=True)
class ResidualSeeds:
    """Arbitrary gene vectors, improved by approximate message passing.

    This finds modules that are too faint to show in the principal components, but it is slow. With ``if_quiet``, it
    runs only once the components look like noise, because until then the other seedings find more.
    """

    if_quiet: bool = False

    adaptive = True

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Array:
        basis = explained_basis(context)
        if self.if_quiet and not looks_like_noise(context, basis):
            return np.zeros((context.data.shape[1], 0))
        starts = start_vectors(context, max(_STARTS_PER_SEED * n_seeds, 32))
        scores = _pass_messages(context, starts, basis)

        # A module shows as a long upper tail. So the most skewed results come first, and their repeats last.
        profiles = centred_unit_columns(scores)
        skew = cube_sums(profiles)
        is_similar = profiles.T @ profiles > _SAME_CORRELATION
        is_repeat = (is_similar & (skew[:, None] > skew)).any(0)
        best = np.lexsort((-skew, is_repeat))[: max(n_seeds // 2, 1)]
        return peaks(scores[:, best])


def _pass_messages(context: Context, starts: Array, basis: Array) -> Array:
    """The genes' z-scores after some steps from each start, in the residual of the data on the orthonormal ``basis``.

    ``starts`` and the result have shape ``(n_vars, n_starts)``.
    """
    # The Onsager term is known for matrices whose entries have variance 1.
    obs_scale, var_scale = unit_variance_scales(context, starts)
    n_obs = len(basis)
    n_starts = starts.shape[1]
    # The states have a row for each start, which keeps its numbers together in memory.
    var_state = np.ascontiguousarray(centred_unit_columns(starts.clip(0)).T, np.float32)
    obs_state = np.zeros((n_starts, n_obs), np.float32)
    onsager = np.zeros(n_starts, np.float32)
    basis_scores = context.score_var(basis).T
    for _ in range(_N_STEPS):
        obs_scores = np.ascontiguousarray(project_out(basis, context.score_obs(var_state.T).T))
        _update(obs_scores, obs_scale, obs_state, onsager)
        # The state is mostly zeros, which is fast to project. So the basis is regressed out afterwards.
        var_scores = np.ascontiguousarray(context.score_var(obs_state.T).T)
        var_scores -= (obs_state @ basis).dot(basis_scores)
        _update(var_scores, var_scale, var_state, onsager)
    return var_scores.T


@compiler(fastmath=True, error_model="python")
def _update(scores: Array, scale: float, state: Array, onsager: Array) -> None:
    """Half a step of message passing, in place. ``scores`` and ``state`` have a row for each start.

    The ``scores`` are scaled, and lose ``onsager`` times the old ``state``. Their soft threshold, at length 1, is the
    new state. The sum of that function's derivatives gives the ``onsager`` coefficient for the next half step.
    """
    zero = np.float32(0)
    n = scores.shape[1]
    for start in range(len(scores)):
        row = scores[start]
        state_row = state[start]
        total = squares = zero
        for j in range(n):
            row[j] = row[j] * np.float32(scale) - onsager[start] * state_row[j]
            total += row[j]
            squares += row[j] * row[j]
        mean = total / n
        std = np.sqrt(max(squares / n - mean**2, 0.0))
        cutoff = np.float32(mean + _THRESHOLD_Z * std)

        state_squares = n_passing = zero
        for j in range(n):
            state_row[j] = max(row[j] - cutoff, zero)
            state_squares += state_row[j] * state_row[j]
            n_passing += np.float32(row[j] > cutoff)
        inverse_length = np.float32(1 / max(np.sqrt(state_squares), 1e-6))
        for j in range(n):
            state_row[j] *= inverse_length
        onsager[start] = _ONSAGER_SHARE * n_passing * inverse_length
