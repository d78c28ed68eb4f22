"""P-values for fixed points, from the same search on null data."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from .modules import Modules
from .types import Array

#: Null fixed points that set the expectation for one shape.
_NEIGHBOURS = 100
#: The strongest null fixed points, to which the tail is fitted.
_TAIL = 40


class NullDistribution:
    """What the best fixed points of a search look like when there is nothing to find.

    A fixed point's excess, ``z - chance``, is standardized by that of null fixed points of like
    shape. The largest standardized null values are fitted with an exponential tail, which gives the
    number of fixed points that one whole search is expected to place above any value.
    """

    def __init__(self, searches: Sequence[Modules], alpha: float) -> None:
        self.alpha, self._n_searches = alpha, len(searches)
        null = Modules.concat(searches)
        null = null[null.z > 0]
        self._excess, self._tree = null.z - null.chance, KDTree(_shape(null))
        # With too few null fixed points to fit, the Gaussian bound stands in: excess 0, deviation 1.
        self._fitted = len(null) >= 20
        self._values = np.sort(self._standardized(null, own=True))
        tail = self._values[-min(_TAIL, max(len(null) // 4, 1)) :]
        self._start, self._above, self._scale = max(self._values.max(initial=0), 0.0), len(searches), 0.5
        if self._fitted:
            self._start, self._above, self._scale = tail[0], len(tail), max((tail - tail[0]).mean(), 0.3)

    def p_value(self, modules: Modules) -> Array:
        """The chance that a search of null data yields anything this far above its expectation."""
        value = self._standardized(modules)
        counted = len(self._values) - np.searchsorted(self._values, value)
        fitted = self._above * np.exp(-np.maximum(value - self._start, 0) / self._scale)
        # Something that a null search did reach is never called rarer than it was seen to be.
        expected = np.maximum(counted, fitted) / self._n_searches
        return np.maximum(-np.expm1(-expected), np.finfo(float).tiny)

    def _standardized(self, modules: Modules, *, own: bool = False) -> Array:
        excess = modules.z - modules.chance
        if not self._fitted or not len(modules):
            return excess
        _, near = self._tree.query(_shape(modules), min(_NEIGHBOURS, len(self._excess) - 1) + own)
        peers = self._excess[near[:, int(own) :]]
        # Only the upper half tells of the tail: the lower is stretched by seeds that stalled.
        middle = np.median(peers, axis=1)
        return (excess - middle) / np.sqrt(2 * np.mean(np.maximum(peers - middle[:, None], 0) ** 2, axis=1) + 0.25)


def _shape(modules: Modules) -> Array:
    return np.log(np.column_stack([modules.n_vars, modules.n_obs, modules.chance**3]))
