"""Neighbourhoods of several sizes, and the size that suits an activity."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..compute.linalg import standardized_columns
from ..fit.transform.smoothing import smoothed
from ..types import Array

#: The numbers of smoothing steps among which a module's is chosen. The last reaches some 500 cells.
STEPS = (0, 0.5, 1, 2, 4, 8, 16, 32, 64)
#: The random vectors that measure the neighbourhoods.
_N_PROBES = 32
#: A region gets the widest scale that explains this share of what the best one does.
_NEARLY_AS_WELL = 0.9


class Scale(NamedTuple):
    """The average neighbourhood after some steps of smoothing."""

    #: The weight of an observation's own value in its mean.
    own_weight: float
    #: The effective number of observations in the mean, with that observation and without it.
    size: float
    n_others: float


class Neighbourhoods:
    """Those of one graph.

    Parameters
    ----------
    graph
        The matrix that averages over neighbours.
    key
        Any number that tells the observations apart. Random numbers are dealt by it, and so not by their order.
    """

    def __init__(self, graph: sp.csr_array, key: Array) -> None:
        self.graph = graph
        # Random signs estimate the mean diagonal of the smoothing matrix, and that of its square (Hutchinson).
        probes = np.empty((len(key), _N_PROBES), np.float32)
        probes[np.argsort(key, kind="stable")] = np.random.default_rng(0).choice([-1, 1], probes.shape)
        self.scales: dict[float, Scale] = {}
        for steps, means in self.at_each_scale(probes).items():
            own_weight = min(float(np.mean(means * probes)), 1 - 1e-6)
            variance = float(np.mean(means * means))
            n_others = (1 - own_weight) ** 2 / max(variance - own_weight**2, 1e-6)
            self.scales[steps] = Scale(own_weight, 1 / variance, n_others)

    def at_each_scale(self, columns: Array) -> dict[float, Array]:
        """The smoothed ``columns`` for each of the `STEPS`."""
        means = {}
        n_done = 0
        latest = columns
        for steps in STEPS:
            means[steps] = smoothed(self.graph, latest, steps - n_done)
            if steps >= 1:
                latest = means[steps]
                n_done = int(steps)
        return means

    def of_others(self, columns: Array, steps: float, means: Array | None = None) -> Array:
        """Each observation's mean without its own value (leave one out). The plain ``means`` may be at hand."""
        means = smoothed(self.graph, columns, steps) if means is None else means
        own_weight = np.float32(self.scales[steps].own_weight)
        return (means - own_weight * columns) / (1 - own_weight)

    def ring_correlations(self, columns: Array) -> tuple[Array, Array, float]:
        """Each column's Moran's I among neighbours, that among their neighbours, and the latter's standard error."""
        z = standardized_columns(columns)
        near = sp.csr_array(self.graph != 0, dtype=np.float32)
        first_ring = near - sp.eye_array(len(z), dtype=np.float32)
        second_ring = sp.csr_array(near @ near != 0, dtype=np.float32) - near
        first, second = ((z * (ring @ z)).sum(0) / max(ring.sum(), 1) for ring in (first_ring, second_ring))
        return first, second, float(np.sqrt(2 / max(second_ring.sum(), 1)))

    def steps_for_activities(self, columns: Array) -> Array:
        """For each column, the smoothing that comes closest to its spatial part, by Stein's unbiased risk estimate.

        The rest, the *nugget* of geostatistics, is what the correlations lack when they are extrapolated to a distance
        of 0. In a layer one spot thick they fall fast, so it has no nugget and is not smoothed. In a type that is
        scattered over a region they are low and level, so it is smoothed widely.
        """
        z = standardized_columns(columns)
        first, second, error = self.ring_correlations(z)
        at_no_distance = np.square(np.maximum(first, 0)) / (np.maximum(second, 0) + error)
        nugget = np.maximum(1 - at_no_distance, 0)
        risks = [
            np.square(z - means).mean(0) + 2 * nugget * self.scales[steps].own_weight
            for steps, means in self.at_each_scale(z).items()
        ]
        return np.array(STEPS)[np.argmin(risks, axis=0)]

    def steps_for_regions(self, columns: Array) -> Array:
        """For each column, the widest smoothing by which the others predict a value nearly as well as by the best.

        Cells of one type also touch, so the best scale alone would be that of their clumps.
        """
        z = standardized_columns(columns)
        means = {steps: own for steps, own in self.at_each_scale(z).items() if steps >= 1}
        explained = np.array([1 - np.square(z - self.of_others(z, *scale)).mean(0) for scale in means.items()])
        best = explained.max(0)
        is_good = explained >= np.minimum(_NEARLY_AS_WELL * best, best)
        return (np.array(list(means))[:, None] * is_good).max(0)
