"""P-values for fixed points, from null data.

Continuous data gets the whole search again on its null data. Cells need no such search, as `coherence` bounds
what any search can find in their noise. Their null data only says which agreement is not to count.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..compute.parallel import pmap, spans
from ..compute.vectors import Vectors
from ..isa.modules import Modules
from ..matrix.blocks import transposed
from ..matrix.scaling import Normalized
from ..types import Array
from .coherence import p_bound

#: Null fixed points that set the expectation for one shape.
_NEIGHBOURS = 100
#: They are drawn from at most this many, which bounds the cost of a long search.
_PEERS = 20_000
#: The strongest null fixed points, to which the tail is fitted.
_TAIL = 40
#: A module's strongest genes show how much of it the null data keeps.
_COMPARED = 16
#: With fewer null fixed points than this, no tail is fitted.
_ENOUGH = 20
#: A tail that falls faster than this is a fluke of few null searches, and would give too small p-values.
_LEAST_SCALE = 0.3


class NullBaseline:
    """Discounts each module's evidence by the share of its genes' covariance that null data has too.

    Covariances are taken within depth strata. A null that only keeps depth therefore discounts nothing.
    The ``matrices`` are the data's and then the nulls', or none at all for such a null.
    """

    def __init__(self, matrices: Sequence[Normalized], strata: Array, alpha: float) -> None:
        self.alpha = alpha
        self._matrices = [matrix._replace(stored=transposed(matrix.stored)) for matrix in matrices]
        self._strata = sp.csr_array((np.bincount(strata)[strata] ** -0.5, (strata, np.arange(len(strata)))), dtype="f4")

    def p_value(self, modules: Modules) -> Array:
        """A bound on the chance that any genes agree this much better than the null model lets them."""
        if not self._matrices:
            return p_bound(modules.z, modules.chance)
        z, hopeful = modules.z.copy(), np.flatnonzero(p_bound(modules.z, modules.chance) <= self.alpha)
        var = Vectors.from_columns(modules.var_scores).take(hopeful)
        z[hopeful] *= 1 - np.concatenate([[], *pmap(lambda span: self._kept(var.part(span)), spans(var.n, 64))])
        return p_bound(z, modules.chance)

    def _kept(self, var: Vectors) -> Array:
        ranks, n_vars = var.ranks(), self._matrices[0].stored.shape[0]
        halves = [var.keep((ranks < _COMPARED) & (ranks % 2 == i)).to_columns(n_vars).T for i in (0, 1)]

        def products(matrix: Normalized, which: Array) -> Array:
            return self._sums(matrix, halves[0][which]) * self._sums(matrix, halves[1][which])

        def real(null: Array, own: Array) -> Array:
            """Whether the null's covariances are beyond chance, or too like those of the data to be chance."""
            return (null.sum(1) > 3 * np.linalg.norm(null, axis=1)) | (null.sum(1) > own / 2)

        # Most null models keep nothing, and one data set shows that.
        kept, every = np.zeros(var.n), np.arange(var.n)
        own = np.maximum(products(self._matrices[0], every).sum(1), 1e-30)
        if len(suspects := np.flatnonzero(real(products(self._matrices[1], every), own))):
            null = np.mean([products(matrix, suspects) for matrix in self._matrices[1:]], axis=0)
            kept[suspects] = np.minimum(null.sum(1) / own[suspects], 1) * real(null, own[suspects])
        return kept

    def _sums(self, matrix: Normalized, weights: sp.csr_array) -> Array:
        """Vectors by observations: the weighted sums of their genes, centred in each stratum."""
        sums = weights @ matrix.stored
        sums = (sums.toarray() if sp.issparse(sums) else sums) + weights @ matrix.right.T @ matrix.left.T
        return sums - sums @ self._strata.T @ self._strata


class NullDistribution:
    """What the best fixed points of a search look like when there is nothing to find.

    A fixed point's excess, ``z - chance``, is standardized by that of null fixed points of like
    shape. The largest standardized null values are fitted with an exponential tail, which gives the
    number of fixed points that one whole search is expected to place above any value.
    """

    def __init__(self, search: Callable[[], Sequence[Array]], alpha: float) -> None:
        self.alpha, self._search, self._n_searches = alpha, search, 0

    def prepare(self) -> None:
        """Run the null searches, unless that is done. They take long, and much data never needs them."""
        if self._n_searches:
            return
        searches = self._search()
        self._n_searches = len(searches)
        null = np.concatenate(searches)
        peers = null[:: len(null) // _PEERS + 1]
        self._excess, self._tree = peers[:, 0], KDTree(peers[:, 1:])
        # With too few null fixed points to fit, the Gaussian bound stands in: excess 0, deviation 1.
        self._fitted = len(null) >= _ENOUGH
        self._values = np.sort(self._standardized(null, own=True))
        tail = self._values[-min(_TAIL, max(len(null) // 4, 1)) :]
        self._start, self._above, self._scale = max(self._values.max(initial=0), 0.0), len(searches), 0.5
        if self._fitted:
            self._start, self._above, self._scale = tail[0], len(tail), max((tail - tail[0]).mean(), _LEAST_SCALE)

    def p_value(self, features: Array) -> Array:
        """The chance that a search of null data yields anything this far above its expectation."""
        self.prepare()
        value = self._standardized(features)
        counted = len(self._values) - np.searchsorted(self._values, value)
        fitted = self._above * np.exp(-np.maximum(value - self._start, 0) / self._scale)
        # Something that a null search did reach is never called rarer than it was seen to be.
        expected = np.maximum(counted, fitted) / self._n_searches
        return np.maximum(-np.expm1(-expected), np.finfo(float).tiny)

    def _standardized(self, features: Array, *, own: bool = False) -> Array:
        values = features[:, 0].copy()

        def standardize(span: slice) -> None:
            _, near = self._tree.query(features[span, 1:], min(_NEIGHBOURS, len(self._excess) - 1) + own)
            peers = self._excess[near[:, int(own) :]]
            # Only the upper half tells of the tail: the lower is stretched by seeds that stalled.
            middle = np.median(peers, axis=1)
            spread = np.sqrt(2 * np.mean(np.maximum(peers - middle[:, None], 0) ** 2, axis=1) + 0.25)
            values[span] = (values[span] - middle) / spread

        pmap(standardize, spans(len(values) if self._fitted else 0, 512))
        return values


def features(z: Array, chance: Array, *sizes: Array) -> Array:
    """All that `NullDistribution` needs of fixed points. Each has a row: its excess, then its shape."""
    return np.column_stack([z - chance, np.log(np.maximum(np.column_stack([*sizes, chance**3]), 1e-3))])
