"""How strong a fixed point is, beside what noise gives one of its shape."""

import numpy as np
from scipy.special import ndtri

from ..engine.iteration import Rule
from ..engine.projections import Projections
from ..engine.vectors import Vectors
from ..matrix.data import Data
from ..parallel import pmap, spans
from ..simd import fast_kernel
from ..types import Array, Direction


class Evidence:
    """Measures fixed points on one data set.

    The evidence is the sum of the member genes' z-scores in the module's observations. Those were
    picked to suit the genes, which earns a known amount even in noise. That is subtracted.

    Observation scores are centred within depth strata, so following depth earns nothing. Z-scores
    are discounted by the gene's skew, so a rarely detected gene earns little from a coincidence.
    """

    def __init__(self, data: Data, maps: Projections, rule: Rule) -> None:
        self._maps, self._strata, self._skew = maps, data.strata, data.moments().skew
        variance = maps.for_var.normalized().obs_variance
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
        parts = pmap(lambda s: self._measure(var.part(s), obs.part(s)), spans(var.n, 64))
        z, chance = np.concatenate([np.zeros((2, 0)), *parts], axis=1)
        return z, chance

    def of_genes(self, obs: Vectors) -> Array:
        """Every gene's z-score for each observation vector, a row per vector."""
        return _discount_all(*self._plain_z(obs), self._skew)

    def _measure(self, var: Vectors, obs: Vectors) -> Array:
        norm, reach = _norm_and_reach(var, self._var_extremes)
        z = np.abs(_pool(*var, *self._plain_z(obs), self._skew)) / norm - _norm_and_reach(obs, self._obs_extremes)[1]
        return np.sqrt(2) * np.stack([np.maximum(z, 0), reach])

    def _plain_z(self, obs: Vectors) -> tuple[Array, Array, Array]:
        means, gain, skew = _centre(*obs, self._strata, self._sizes, self._variance, self._noise)
        scores = self._maps.to_var.of_sparse(obs)
        return scores, _standardize(scores, means @ self._profiles, gain), skew


def _extremes(n: int, direction: Direction) -> Array:
    """The expected values of ``n`` standard normal draws, or of their magnitudes, from the top down."""
    tails = (np.arange(n) + 0.625) / (n + 0.25)
    return np.maximum(-ndtri(tails / 2 if direction == "both" else tails), 0.1)


def _norm_and_reach(vectors: Vectors, extremes: Array) -> Array:
    """Each vector's length, and its best match to noise per unit length if its weights may be placed freely."""
    # One sort serves all vectors: magnitudes order like their bit patterns.
    keys = np.sort(vectors.owners() << 32 | np.abs(vectors.values).view(np.int32))
    return _match(vectors.indptr, keys.astype(np.int32).view(np.float32), extremes)


@fast_kernel
def _match(indptr: Array, ascending: Array, extremes: Array) -> Array:
    out = np.zeros((2, len(indptr) - 1))
    for s in range(len(indptr) - 1):
        total = squares = 0.0
        for rank in range(indptr[s + 1] - indptr[s]):
            x = ascending[indptr[s + 1] - 1 - rank]
            total += x * extremes[rank]
            squares += x * x
        out[0, s], out[1, s] = np.sqrt(squares), total / np.sqrt(squares)
    return out


@fast_kernel
def _centre(
    indptr: Array, indices: Array, values: Array, strata: Array, sizes: Array, stratum_variance: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """Each vector's stratum means; once centred, one over the deviation of its projections, and its skew."""
    n = len(indptr) - 1
    means, gain, skew = np.zeros((n, len(sizes)), np.float32), np.zeros(n), np.zeros(n)
    for s in range(n):
        mean = means[s]
        for k in range(indptr[s], indptr[s + 1]):
            mean[strata[indices[k]]] += values[k]
        noise = squares = cubes = 0.0
        for g in range(len(sizes)):
            mean[g] /= sizes[g]
            m = np.float64(mean[g])
            noise += m * m * stratum_variance[g]
            squares += m * m * sizes[g]
            cubes -= m**3 * sizes[g]
        for k in range(indptr[s], indptr[s + 1]):
            m = np.float64(mean[strata[indices[k]]])
            d = values[k] - m
            noise += (d * d - m * m) * variance[indices[k]]
            squares += d * d - m * m
            cubes += d**3 + m**3
        if squares > 1e-6 and noise > 0:
            gain[s], skew[s] = noise**-0.5, cubes / squares**1.5
    return means, gain, skew


@fast_kernel
def _standardize(scores: Array, expected: Array, gain: Array) -> Array:
    """Turn projections into z-scores in place, and return each row's mean."""
    means = np.zeros(len(scores))
    for s in range(len(scores)):
        row, total, factor = scores[s], np.float32(0), np.float32(gain[s])
        for j in range(len(row)):
            row[j] = (row[j] - expected[s, j]) * factor
            total += row[j]
        means[s] = total / len(row)
    return means


@fast_kernel
def _discount(z: float, skew: float) -> float:
    """Bennett's bound: the normal deviate that is as rare as ``z`` is for a Poisson sum of this skew."""
    u = z * skew
    return z * np.sqrt(2 * ((1 + u) * np.log1p(u) - u)) / u if u > 1e-3 else z


@fast_kernel
def _discount_all(scores: Array, means: Array, skew: Array, var_skew: Array) -> Array:
    for s in range(len(scores)):
        for j in range(len(var_skew)):
            scores[s, j] = _discount(scores[s, j] - means[s], skew[s] * var_skew[j])
    return scores


@fast_kernel
def _pool(
    indptr: Array, indices: Array, values: Array, scores: Array, means: Array, skew: Array, var_skew: Array
) -> Array:
    """Sum the z-scores along each gene vector. A gene must differ both from 0 and from the average gene."""
    out = np.zeros(len(scores))
    for s in range(len(out)):
        low, high = min(means[s], 0.0), max(means[s], 0.0)
        for k in range(indptr[s], indptr[s + 1]):
            z = scores[s, indices[k]]
            out[s] += values[k] * _discount(z - min(max(z, low), high), skew[s] * var_skew[indices[k]])
    return out
