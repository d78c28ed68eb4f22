"""Seeds from the singular vectors of what the modules so far leave unexplained."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from isa_plugins import Context
from isa_plugins.hookspecs import Array

from ..helpers.linalg import by_width, explained, only, peaks, power_sums, starts, without

#: Seeds need only rough singular vectors.
_POWER_STEPS = 6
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
        sides = by_width(context)
        rank = min(n_obs - basis.shape[1], n_vars - 1, sides[0].stop - sides[0].start)
        if rank < 1:
            return np.zeros((n_vars, 0))
        count = -(-n_seeds // 2)  # each has two ends
        vectors = only(sides[-1], starts(context, min(rank, -(-(count + 4) // 16) * 16)))
        for _ in range(_POWER_STEPS):  # subspace iteration
            for side in sides:
                vectors = only(side, context.score_var(without(basis, context.score_obs(vectors))))
            power, rotation = np.linalg.eigh(vectors.T.astype(float) @ vectors)
            real = power > max(1e-8 * power[-1], 1e-30)
            if not real.any():
                return np.zeros((n_vars, 0))
            vectors = vectors @ (rotation[:, real] / np.sqrt(power[real])).astype(np.float32)
        vectors = _rotated(vectors[:, -count:])
        vectors *= np.where(power_sums(vectors, 3) < 0, -1, 1)
        if context.direction[0] == "both":
            return peaks(vectors, signed=True)
        # Two programs that exclude each other share one vector, one at each end.
        two_ended = power_sums(np.minimum(vectors, 0), 4) > _OTHER_END[0] * power_sums(np.maximum(vectors, 0), 4)
        two_ended &= power_sums(vectors, 4) * n_vars > _OTHER_END[1]
        two_ended[-1] = True
        return peaks(np.hstack([vectors, -vectors[:, two_ended]]))


def _rotated(vectors: Array) -> Array:
    """The rotation that comes closest to giving each vector one gene of its own. Rounding has no say in it."""
    own = qr(vectors.T, mode="r", pivoting=True, check_finite=False)[1][: vectors.shape[1]]
    left, _, right = np.linalg.svd(vectors[own].T)
    return vectors @ (left @ right)
