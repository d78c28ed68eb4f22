"""How strong a fixed point is, beside what noise gives one of its shape."""

import numpy as np
from scipy.special import ndtri

from ..compute.jit import fast_kernel
from ..compute.parallel import pmap, spans
from ..compute.vectors import Vectors
from ..isa.iteration import Rule
from ..matrix.data import Data
from ..operators.projections import Projections
from ..types import Array, Direction

#: Vectors are measured in parts, and their position in one takes the place of so many last bits of their values.
_OWNER_BITS = 6


class Evidence:
    """Measures fixed points on one data set.

    The evidence is the sum of the member genes' z-scores in the module's observations. Those were
    picked to suit the genes, which earns a known amount even in noise. That is subtracted.

    Observation scores are centred within depth strata, so following depth earns nothing. Z-scores
    are discounted by the gene's skew, so a rarely detected gene earns little from a coincidence.
    """

    def __init__(self, data: Data, maps: Projections, rule: Rule) -> None:
        self._maps, self._strata, self._skew = maps, data.strata, data.moments().skew.astype(np.float32)
        variance = maps.for_var.normalized.obs_variance
        members = self._strata[:, None] == np.arange(self._strata.max() + 1)
        self._sizes = members.sum(0).astype(float)
        if len(self._sizes) > 1:  # among counts, noise follows depth, and a loud cell is one with a strong module
            self._noise = (np.bincount(self._strata, variance) / self._sizes)[self._strata]
        else:  # a quiet sample may be quiet only because its modules are off
            self._noise = np.maximum(variance, variance.mean())
        self._variance = np.bincount(self._strata, self._noise)
        self._profiles = maps.to_var.of_sparse(Vectors.from_columns(members))
        self._obs_extremes = _extremes(data.shape[0], rule.obs_direction)
        self._var_extremes = _extremes(data.shape[1], rule.var_direction)

    def __call__(self, var: Vectors, obs: Vectors) -> tuple[Array, Array]:
        """Each module's ``z``, and about the largest ``z`` that a search finds in Gaussian noise."""
        parts = pmap(lambda s: self._measure(var.part(s), obs.part(s)), spans(var.n, 2**_OWNER_BITS))
        z, chance = np.concatenate([np.zeros((2, 0)), *parts], axis=1)
        return z, chance

    def of_genes(self, obs: Vectors) -> Array:
        """Every gene's z-score for each observation vector, a row per vector."""
        scores, means, gain, skew = self._projected(obs)
        scores -= means.dot(self._profiles)
        scores -= scores.mean(1, keepdims=True)
        scores *= gain[:, None]
        return discounted(scores, np.outer(skew, self._skew))

    def _measure(self, var: Vectors, obs: Vectors) -> Array:
        (scores, means, gain, skew), own = self._projected(obs), var.owners()
        scores -= means.dot(self._profiles)
        z, average = scores[own, var.indices] * gain[own], (scores.mean(1) * gain)[own]
        # A gene must differ both from 0 and from the average gene.
        z -= np.clip(z, np.minimum(average, 0), np.maximum(average, 0))
        total = var.sums(var.values * discounted(z, skew[own] * self._skew[var.indices]))
        norm, reach = _norm_and_reach(var, self._var_extremes)
        z = np.abs(total) / norm - _norm_and_reach(obs, self._obs_extremes)[1]
        return np.sqrt(2) * np.stack([np.maximum(z, 0), reach])

    def _projected(self, obs: Vectors) -> tuple[Array, Array, Array, Array]:
        """Each vector's projections and stratum means; once centred, one over their deviation, and its skew."""
        n_strata = len(self._sizes)
        cell = obs.owners() * n_strata + self._strata[obs.indices]
        means = np.bincount(cell, obs.values, obs.n * n_strata).reshape(obs.n, n_strata) / self._sizes
        # All observations count as if they were 0, and the stored ones are then corrected.
        m = means.ravel()[cell]
        d = obs.values - m
        noise = means**2 @ self._variance + obs.sums((d * d - m * m) * self._noise[obs.indices])
        squares = means**2 @ self._sizes + obs.sums(d * d - m * m)
        cubes = obs.sums(d * d * d + m * m * m) - (means**2 * means) @ self._sizes
        noise, squares = (np.where((squares > 1e-6) & (noise > 0), x, np.inf) for x in (noise, squares))
        means, gain, skew = (x.astype(np.float32) for x in (means, noise**-0.5, cubes / squares**1.5))
        return self._maps.to_var.of_sparse(obs), means, gain, skew


def discounted(z: Array, skew: Array) -> Array:
    """Bennett's bound: the normal deviate that is as rare as ``z`` is for a Poisson sum of this skew."""
    u = (z * skew).clip(1e-3, None)
    return z * np.sqrt(2 * ((1 + u) * np.log1p(u) - u)) / u


def _extremes(n: int, direction: Direction) -> Array:
    """The expected values of ``n`` standard normal draws, or of their magnitudes, from the top down."""
    tails = (np.arange(n) + 0.625) / (n + 0.25)
    return np.maximum(-ndtri(tails / 2 if direction == "both" else tails), 0.1)


def _norm_and_reach(vectors: Vectors, extremes: Array) -> Array:
    """Each vector's length, and its best match to noise per unit length if its weights may be placed freely."""
    # One sort serves all vectors: magnitudes order like their bit patterns.
    owners, bits = vectors.owners().astype(np.uint32), np.abs(vectors.values).view(np.uint32)
    keys = np.sort(owners << 32 - _OWNER_BITS | bits >> _OWNER_BITS) << _OWNER_BITS
    _match(vectors.indptr, keys.view(np.float32), extremes, out := np.empty((2, vectors.n)))
    return out


@fast_kernel
def _match(indptr: Array, ascending: Array, extremes: Array, out: Array) -> None:
    for s in range(len(indptr) - 1):
        total = squares = 0.0
        for rank in range(indptr[s + 1] - indptr[s]):
            x = ascending[indptr[s + 1] - 1 - rank]
            total += x * extremes[rank]
            squares += x * x
        out[0, s], out[1, s] = np.sqrt(squares), total / np.sqrt(squares)
