"""P-values for fixed points, from null data.

For continuous data the whole search is run again on null data, which gives a `NullDistribution`. Cells need no such
search, as `coherence` bounds what any search can find in their noise. Their null data only says which agreement is not
to count, as a `NullBaseline`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..blocks.summaries import transposed
from ..compute.parallel import pmap, spans
from ..compute.vectors import Vectors
from ..isa.modules import Modules
from ..matrix.scaling import Normalized
from ..types import Array
from .coherence import p_bound

#: This many of a module's strongest genes show how much of its covariance the null data keeps.
_COMPARED_GENES = 16
#: What to expect of a fixed point is judged from this many null fixed points, those nearest to it in shape.
_NEIGHBOURS = 100
#: The neighbours are drawn from at most this many null fixed points, which bounds the time after a long search.
_MAX_CANDIDATES = 20_000
#: The tail is fitted to at most this many of the strongest null fixed points.
_TAIL_SIZE = 40
#: With fewer null fixed points than this, nothing is fitted.
_MIN_TO_FIT = 20
#: A tail that falls faster than this is a fluke of few null searches, and would give too small p-values.
_MIN_TAIL_SCALE = 0.3


class NullBaseline:
    """Discounts each module's evidence by the share of its genes' covariance that null data has too.

    Covariances are taken within depth strata, so a null model that keeps only depth discounts nothing.

    Parameters
    ----------
    matrices
        The normalized data, and then the null data sets. It may be empty if the null model keeps only depth.
    strata
        A code for each observation.
    alpha
        The level of the test.
    """

    def __init__(self, matrices: Sequence[Normalized], strata: Array, alpha: float) -> None:
        self.alpha = alpha
        self._matrices = [matrix._replace(stored=transposed(matrix.stored)) for matrix in matrices]
        weights = np.bincount(strata)[strata] ** -0.5
        #: An orthonormal row for each stratum. Shape ``(n_strata, n_obs)``.
        self._strata_basis = sp.csr_array((weights, (strata, np.arange(len(strata)))), dtype=np.float32)

    def p_value(self, modules: Modules) -> Array:
        """A bound on the probability that any genes agree this much better than the null model lets them."""
        undiscounted = p_bound(modules.z, modules.chance)
        if not self._matrices:
            return undiscounted
        # The discount can only raise a p-value, so only the significant modules need it.
        significant = np.flatnonzero(undiscounted <= self.alpha)
        var = Vectors.from_columns(modules.var_scores).take(significant)
        shares = pmap(lambda span: self._share_in_null(var.part(span)), spans(var.n, 64))
        z = modules.z.copy()
        z[significant] *= 1 - np.concatenate([[], *shares])
        return p_bound(z, modules.chance)

    def _share_in_null(self, var: Vectors) -> Array:
        """The share that null data keeps of the covariance between two halves of each vector's strongest genes."""
        data, *nulls = self._matrices
        n_vars = data.stored.shape[0]
        ranks = var.ranks()
        is_compared = ranks < _COMPARED_GENES
        even = var.keep(is_compared & (ranks % 2 == 0)).to_columns(n_vars).T
        odd = var.keep(is_compared & (ranks % 2 == 1)).to_columns(n_vars).T

        def products(matrix: Normalized, vectors: Array) -> Array:
            """Each observation's term in the covariance. Shape ``(len(vectors), n_obs)``."""
            return self._centred_sums(matrix, even[vectors]) * self._centred_sums(matrix, odd[vectors])

        all_vectors = np.arange(var.n)
        covariance = np.maximum(products(data, all_vectors).sum(1), 1e-30)
        shares = np.zeros(var.n)
        # Most null models keep nothing. One null data set shows that, and spares the others.
        suspects = np.flatnonzero(_is_systematic(products(nulls[0], all_vectors), covariance))
        if len(suspects):
            null_products = np.mean([products(null, suspects) for null in nulls], axis=0)
            ratio = np.minimum(null_products.sum(1) / covariance[suspects], 1)
            shares[suspects] = np.where(_is_systematic(null_products, covariance[suspects]), ratio, 0)
        return shares

    def _centred_sums(self, matrix: Normalized, weights: sp.csr_array) -> Array:
        """The weighted sums of genes, centred in each stratum. Shape ``(n_vectors, n_obs)``."""
        stored_part = weights @ matrix.stored
        if sp.issparse(stored_part):
            stored_part = stored_part.toarray()
        sums = stored_part + weights @ matrix.right.T @ matrix.left.T
        return sums - sums @ self._strata_basis.T @ self._strata_basis


def _is_systematic(null_products: Array, data_covariance: Array) -> Array:
    """Whether each null covariance is three standard errors above 0, or too close to the data's to be chance."""
    null_covariance = null_products.sum(1)
    standard_error = np.linalg.norm(null_products, axis=1)
    return (null_covariance > 3 * standard_error) | (null_covariance > data_covariance / 2)


class NullDistribution:
    """What the best fixed points of a search look like when there is nothing to find.

    A fixed point's excess, ``z - chance``, is standardized by that of null fixed points of like shape. An exponential
    tail is fitted to the largest standardized null values (peaks over a threshold). It gives the number of fixed points
    that one whole search is expected to place above any value.

    Parameters
    ----------
    search
        Runs the null searches, and returns the `features` of each one's fixed points.
    alpha
        The level of the test.
    """

    def __init__(self, search: Callable[[], Sequence[Array]], alpha: float) -> None:
        self.alpha = alpha
        self._search = search
        self._n_searches = 0

    def prepare(self) -> None:
        """Run the null searches, unless that is done. They take long, and much data never needs them."""
        if self._n_searches:
            return
        searches = self._search()
        null = np.concatenate(searches)
        self._n_searches = len(searches)
        self._is_fitted = len(null) >= _MIN_TO_FIT

        candidates = null[:: len(null) // _MAX_CANDIDATES + 1]
        self._candidate_excess = candidates[:, 0]
        self._candidate_shapes = KDTree(candidates[:, 1:])
        self._null_values = np.sort(self._standardized(null, skip_nearest=True))

        if self._is_fitted:
            largest = self._null_values[-min(_TAIL_SIZE, len(null) // 4) :]
            mean_exceedance = (largest - largest[0]).mean()
            self._tail = _Tail(threshold=largest[0], n_above=len(largest), scale=max(mean_exceedance, _MIN_TAIL_SCALE))
        else:
            # The Gaussian bound stands in, with an excess of mean 0 and deviation 1.
            self._tail = _Tail(threshold=self._null_values.max(initial=0), n_above=len(searches), scale=0.5)

    def p_value(self, features: Array) -> Array:
        """For each row of `features`, the probability that a null search yields anything so far above expectation."""
        self.prepare()
        values = self._standardized(features)
        n_seen = len(self._null_values) - np.searchsorted(self._null_values, values)
        n_fitted = self._tail.n_above * np.exp(-np.maximum(values - self._tail.threshold, 0) / self._tail.scale)
        # A value that null searches did reach is never called rarer than it was seen to be.
        per_search = np.maximum(n_seen, n_fitted) / self._n_searches
        at_least_one = -np.expm1(-per_search)  # for a Poisson count
        return np.maximum(at_least_one, np.finfo(float).tiny)

    def _standardized(self, features: Array, *, skip_nearest: bool = False) -> Array:
        """Each excess as a z-score among its null neighbours. A null fixed point skips the nearest, which is itself."""
        values = features[:, 0].copy()
        if not self._is_fitted:
            return values
        n_skipped = 1 if skip_nearest else 0
        n_neighbours = min(_NEIGHBOURS, len(self._candidate_excess) - 1)

        def standardize(span: slice) -> None:
            _, nearest = self._candidate_shapes.query(features[span, 1:], n_skipped + n_neighbours)
            excess = self._candidate_excess[nearest[:, n_skipped:]]
            median = np.median(excess, axis=1)
            # Only the upper half tells of the tail, as the lower is stretched by seeds that stalled.
            upper_variance = 2 * np.mean(np.maximum(excess - median[:, None], 0) ** 2, axis=1)
            values[span] = (values[span] - median) / np.sqrt(upper_variance + 0.25)

        pmap(standardize, spans(len(values), 512))
        return values


class _Tail(NamedTuple):
    """The null searches are expected to place ``n_above * exp(-(x - threshold) / scale)`` values above ``x``."""

    threshold: float
    n_above: int
    scale: float


def features(z: Array, chance: Array, *sizes: Array) -> Array:
    """All that `NullDistribution` needs of fixed points. Shape ``(n_modules, 2 + len(sizes))``.

    The first column is the excess. The others describe the shape: the ``sizes`` and ``chance``, on log scales.
    """
    shape = np.column_stack([*sizes, chance**3])
    return np.column_stack([z - chance, np.log(np.maximum(shape, 1e-3))])
