"""The strength of a fixed point, beside what noise gives one of its shape. Continuous data is tested by this."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..compute.jit import fast_kernel
from ..compute.parallel import pmap, spans
from ..compute.vectors import Vectors
from ..isa.iteration import Rule
from ..matrix.data import Data
from ..matrix.depth import usual_shares
from ..operators.projections import Projections
from ..types import Array, Direction
from .kernels import MIN_BENNETT_U, bennett_z

#: Vectors are measured in groups of ``2**_POSITION_BITS``. See `_sorted_magnitudes`.
_POSITION_BITS = 6


class _Projection(NamedTuple):
    """All genes' projections on some observation vectors, which were centred within each stratum."""

    #: Shape ``(n_vectors, n_vars)``.
    scores: Array
    #: One over the standard deviation that noise gives a vector's scores. Shape ``(n_vectors,)``.
    inverse_std: Array
    #: The sum of a vector's cubes at length 1. Times a gene's skew, it is that of the score. Shape ``(n_vectors,)``.
    skew: Array


class Evidence:
    """Measures fixed points on one data set.

    The evidence is the weighted sum of the member genes' z-scores in the module's observations. Those were picked to
    suit the genes, which gives a known selection bias even in noise. That bias is subtracted.

    Observation scores are centred within depth strata, and each gene's usual trend with the levels is subtracted, so
    following depth is no evidence. Z-scores are discounted by the gene's skew, so a coincidence in a rarely detected
    gene counts little.
    """

    def __init__(self, data: Data, maps: Projections, rule: Rule) -> None:
        self._maps = maps
        self._gene_skew = data.moments().skew.astype(np.float32)
        self._strata = data.strata
        is_in_stratum = self._strata[:, None] == np.arange(self._strata.max() + 1)
        self._stratum_sizes = is_in_stratum.sum(0).astype(float)
        #: Each gene's sum in each stratum. Shape ``(n_strata, n_vars)``.
        self._stratum_sums = maps.to_var.of_sparse(Vectors.from_columns(is_in_stratum))

        self._levels = data.depth_model.levels
        #: What the levels add to the genes' projections. Shape ``(n_levels, n_vars)``.
        self._level_scores = _level_scores(data, maps)

        variance = maps.for_var.laid_out.obs_variance
        stratum_variance = (np.bincount(self._strata, variance) / self._stratum_sizes)[self._strata]
        if data.depth_model.measures.size:
            # In counts the noise follows depth. A cell that varies more than others of its depth has a strong module.
            self._noise = stratum_variance
        else:
            # A sample may vary little only because its modules are off.
            self._noise = np.maximum(variance, stratum_variance)
        self._stratum_noise = np.bincount(self._strata, self._noise)

        self._obs_order_statistics = _normal_order_statistics(data.shape[0], rule.obs_direction)
        self._var_order_statistics = _normal_order_statistics(data.shape[1], rule.var_direction)

    def __call__(self, var: Vectors, obs: Vectors) -> tuple[Array, Array]:
        """Each module's ``z``, and about the largest ``z`` that a search finds in Gaussian noise."""
        parts = pmap(lambda span: self._measure(var.part(span), obs.part(span)), spans(var.n, 2**_POSITION_BITS))
        z, chance = np.concatenate([np.zeros((2, 0)), *parts], axis=1)
        return z, chance

    def of_genes(self, obs: Vectors) -> Array:
        """Every gene's z-score for each observation vector. Shape ``(n_vectors, n_vars)``."""
        scores, inverse_std, obs_skew = self._project(obs)
        scores -= scores.mean(1, keepdims=True)
        scores *= inverse_std[:, None]
        return skew_corrected(scores, np.outer(obs_skew, self._gene_skew))

    def _measure(self, var: Vectors, obs: Vectors) -> Array:
        """The two results of `__call__` for one group of modules. Shape ``(2, n_modules)``."""
        scores, inverse_std, obs_skew = self._project(obs)
        module = var.vector_of_entry()
        member_z = scores[module, var.indices] * inverse_std[module]
        # A gene must differ both from 0 and from the average gene, so only its distance from that interval counts.
        average_z = (scores.mean(1) * inverse_std)[module]
        member_z -= np.clip(member_z, np.minimum(average_z, 0), np.maximum(average_z, 0))
        member_z = skew_corrected(member_z, obs_skew[module] * self._gene_skew[var.indices])
        weighted_sum = var.sums(var.values * member_z)

        var_length, var_bias = _length_and_selection_bias(var, self._var_order_statistics)
        _, obs_bias = _length_and_selection_bias(obs, self._obs_order_statistics)
        z = np.abs(weighted_sum) / var_length - obs_bias
        return np.sqrt(2) * np.stack([np.maximum(z, 0), var_bias])

    def _project(self, obs: Vectors) -> _Projection:
        """Project all genes on the centred vectors. Centring would make them dense, so it is applied afterwards."""
        n_strata = len(self._stratum_sizes)
        group = obs.vector_of_entry() * n_strata + self._strata[obs.indices]
        means = np.bincount(group, obs.values, obs.n * n_strata).reshape(obs.n, n_strata) / self._stratum_sizes

        # The moments of the centred vectors: first as if all entries were 0, then corrected for the stored ones.
        mean = means.ravel()[group]
        deviation = obs.values - mean
        square_correction = deviation * deviation - mean * mean
        cube_correction = deviation * deviation * deviation + mean * mean * mean
        variance = means**2 @ self._stratum_noise + obs.sums(square_correction * self._noise[obs.indices])
        squares = means**2 @ self._stratum_sizes + obs.sums(square_correction)
        cubes = obs.sums(cube_correction) - (means**2 * means) @ self._stratum_sizes

        # A vector that is constant within each stratum gets z-scores of 0.
        varies = (squares > 1e-6) & (variance > 0)
        inverse_std = np.where(varies, variance, np.inf) ** -0.5
        skew = cubes / np.where(varies, squares, np.inf) ** 1.5

        scores = self._maps.to_var.of_sparse(obs)
        scores -= means.astype(np.float32).dot(self._stratum_sums)
        if self._levels.size:
            scores -= obs.to_columns(len(self._levels)).T @ self._levels @ self._level_scores
        return _Projection(scores, inverse_std.astype(np.float32), skew.astype(np.float32))


def _level_scores(data: Data, maps: Projections) -> Array:
    """The genes' projections on the levels, as far as they are usual."""
    levels = data.depth_model.levels
    if not levels.size:
        return np.zeros((0, data.shape[1]), np.float32)
    shares = usual_shares(data.X, data.moments(), data.batches, levels)
    return maps.to_var.of_sparse(Vectors.from_columns(levels)) * shares


def skew_corrected(z: Array, skew: Array) -> Array:
    """The normal deviates that are as rare as ``z`` is in Poisson sums of this ``skew``, by Bennett's inequality."""
    return bennett_z(z, (z * skew).clip(MIN_BENNETT_U, None))


def _normal_order_statistics(n: int, direction: Direction) -> Array:
    """The expected values of ``n`` standard normal draws, from the top down and at least 0.1 (Blom's approximation).

    For the direction ``"both"`` they are those of the magnitudes.
    """
    upper_tail = (np.arange(n) + 0.625) / (n + 0.25)
    if direction == "both":
        upper_tail = upper_tail / 2
    return np.maximum(-ndtri(upper_tail), 0.1)


def _length_and_selection_bias(vectors: Vectors, order_statistics: Array) -> Array:
    """Each vector's length, and the z-score that it reaches in noise if its weights may be placed freely.

    The best placement puts the largest weight on the largest draw, and so on down. Shape ``(2, n_vectors)``.
    """
    out = np.empty((2, vectors.n))
    _match_by_rank(vectors.indptr, _sorted_magnitudes(vectors), order_statistics, out)
    return out


def _sorted_magnitudes(vectors: Vectors) -> Array:
    """The magnitudes of the entries, in ascending order within each vector and with their last bits cut off.

    Positive floats sort like their bit patterns. So one sort of 32-bit keys serves all vectors, if the vector's
    position takes the first `_POSITION_BITS` of each key.
    """
    position = vectors.vector_of_entry().astype(np.uint32)
    bits = np.abs(vectors.values).view(np.uint32)
    keys = (position << (32 - _POSITION_BITS)) | (bits >> _POSITION_BITS)
    return (np.sort(keys) << _POSITION_BITS).view(np.float32)


@fast_kernel
def _match_by_rank(indptr: Array, ascending: Array, order_statistics: Array, out: Array) -> None:
    """Write the result of `_length_and_selection_bias` to ``out``."""
    for vector in range(len(indptr) - 1):
        product = squares = 0.0
        last = indptr[vector + 1] - 1
        for rank in range(indptr[vector + 1] - indptr[vector]):
            magnitude = ascending[last - rank]
            product += magnitude * order_statistics[rank]
            squares += magnitude * magnitude
        length = np.sqrt(squares)
        out[0, vector] = length
        out[1, vector] = product / length
