"""Seeds from the singular vectors of the residual on the modules so far."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from ..compute.linalg import project_out, shared_product
from ..search.context import Context
from ..search.sides import narrowest_first, only_side
from ..types import Array
from .common import explained_basis, fourth_power_sums, leading_eigenvectors, peaks, rotated, skew_signs, start_vectors
from .partners import MAX_ANCHORS

#: Subspace iteration converges faster with some more vectors than are wanted. Their number is then rounded up to a
#: multiple of the block size.
_OVERSAMPLING = 4
_BLOCK_SIZE = 16
#: A vector's lower tail is a seed too if it has this share of the upper tail's fourth moment, and if the vector's
#: kurtosis is above this. That of noise is 3.
_LOWER_TAIL_SHARE = 0.25
_MIN_KURTOSIS = 4


@dataclass(frozen=True)
class SpectralSeeds:
    """The leading principal components, rotated so that each has few genes with large weights.

    This finds cell types and broad programs. The modules found so far are regressed out first. For co-modules, the
    seeds are the singular vectors of the covariance between the two modalities.
    """

    adaptive = True

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Array:
        vectors = _singular_vectors(context, ceil(n_seeds / 2))  # each may give a seed from both tails
        if not vectors.size:
            return vectors
        vectors = rotated(vectors)
        vectors *= skew_signs(vectors)
        if context.direction[0] == "both":
            return peaks(vectors, signed=True)
        return peaks(np.hstack([vectors, -vectors[:, _has_two_tails(vectors)]]))


def _singular_vectors(context: Context, count: int) -> Array:
    """Up to ``count`` of the residual's leading singular vectors over the genes. Shape ``(n_vars, n_vectors)``."""
    n_obs, n_vars = context.data.shape
    basis = explained_basis(context)
    sides = narrowest_first(context)
    max_rank = min(n_obs - basis.shape[1], n_vars - 1, sides[0].stop - sides[0].start)
    if max_rank < 1:
        return np.zeros((n_vars, 0))

    # The partner seeds need the products of these genes anyway, and with many cells that table is the smaller matrix.
    has_table = len(sides) == 1 and n_vars <= min(MAX_ANCHORS, n_obs)
    covariance = context.cross(np.arange(n_vars), basis) if has_table else None

    def multiply(vectors: Array) -> Array:
        """The product with the residual's covariance. With two sides it goes to the other side and back."""
        if covariance is not None:
            return shared_product(vectors.T, covariance).T
        for side in sides:
            residuals = project_out(basis, context.score_obs(vectors).T).T
            vectors = only_side(side, context.score_var(residuals))
        return vectors

    n_starts = ceil((count + _OVERSAMPLING) / _BLOCK_SIZE) * _BLOCK_SIZE
    starts = only_side(sides[-1], start_vectors(context, min(max_rank, n_starts)))
    return leading_eigenvectors(multiply, starts)[:, -count:]


def _has_two_tails(vectors: Array) -> Array:
    """Whether each unit column's lower tail is a seed too. That of the last column always is.

    Two programs that exclude each other share one singular vector, with one in each tail.
    """
    lower = fourth_power_sums(np.minimum(vectors, 0))
    upper = fourth_power_sums(np.maximum(vectors, 0))
    kurtosis = fourth_power_sums(vectors) * len(vectors)
    has_two_tails = (lower > _LOWER_TAIL_SHARE * upper) & (kurtosis > _MIN_KURTOSIS)
    has_two_tails[-1] = True
    return has_two_tails
