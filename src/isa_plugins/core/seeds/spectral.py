"""Seeds from the singular vectors of what the modules so far leave unexplained."""

from dataclasses import dataclass

import numpy as np

from ..search.context import Context
from ..search.sides import narrowest_first, only_side
from ..types import Array
from .common import explained, leading, peaks, power_sums, rotated, starts, without

#: A vector's lower end is a seed too if it has this share of the upper's fourth moment, and the kurtosis is above this.
_OTHER_END = 0.25, 4


@dataclass(frozen=True)
class SpectralSeeds:
    """The leading singular vectors of the residual, rotated until each rests on few genes.

    For co-modules they are those of the covariance between the two sides.
    """

    adaptive = True

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Array:
        basis, (n_obs, n_vars) = explained(context), context.data.shape
        sides = narrowest_first(context)
        rank = min(n_obs - basis.shape[1], n_vars - 1, sides[0].stop - sides[0].start)
        if rank < 1:
            return np.zeros((n_vars, 0))
        count = -(-n_seeds // 2)  # each has two ends

        def step(vectors: Array) -> Array:
            for side in sides:
                vectors = only_side(side, context.score_var(without(basis, context.score_obs(vectors))))
            return vectors

        vectors = leading(step, only_side(sides[-1], starts(context, min(rank, -(-(count + 4) // 16) * 16))))
        if not vectors.size:
            return vectors
        vectors = rotated(vectors[:, -count:])
        vectors *= np.where(power_sums(vectors, 3) < 0, -1, 1)
        if context.direction[0] == "both":
            return peaks(vectors, signed=True)
        # Two programs that exclude each other share one vector, one at each end.
        two_ended = power_sums(np.minimum(vectors, 0), 4) > _OTHER_END[0] * power_sums(np.maximum(vectors, 0), 4)
        two_ended &= power_sums(vectors, 4) * n_vars > _OTHER_END[1]
        two_ended[-1] = True
        return peaks(np.hstack([vectors, -vectors[:, two_ended]]))
