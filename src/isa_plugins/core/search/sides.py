"""The two sides of a co-module, whose genes lie end to end in one vector. One data set has a single side."""

import numpy as np

from ..types import Array, Matrix
from .context import Context


def only_side(side: slice, var_vectors: Matrix) -> Matrix:
    """The columns, with 0 for the genes of the other side."""
    n_vars = var_vectors.shape[0]
    if side == slice(0, n_vars):
        return var_vectors
    is_kept = np.zeros(n_vars, np.float32)
    is_kept[side] = 1
    return var_vectors * is_kept[:, None]


def obs_scores_by_side(var_vectors: Matrix, context: Context) -> list[Array]:
    """For each side, the observation scores that its genes give. Each has shape ``(n_obs, n_vectors)``."""
    return [context.score_obs(only_side(side, var_vectors)) for side in context.sides]


def narrowest_first(context: Context) -> list[slice]:
    """The sides, in order of their number of genes."""
    return sorted(context.sides, key=lambda side: side.stop - side.start)
