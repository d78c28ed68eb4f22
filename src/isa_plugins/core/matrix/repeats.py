"""Finds observations that share their noise: copies, and cells that were smoothed over their neighbours.

The test takes observations to be independent. Where they are not, genes that coincide in one observation coincide in
its copies or neighbours too, and noise passes for modules.
"""

import numpy as np

from ..compute.linalg import row_cosines
from ..types import Array
from .batches import centred
from .data import Data

#: Rows are compared in this many genes, the most widely detected.
_N_GENES = 256
#: Rows with fewer of those genes above their minimum can be alike by chance.
_MIN_DETECTED = 20
#: At most so many rows are compared with all others. Exact copies are found among all.
_N_PROBES = 300
#: A row is nearly a copy if its squared distance to another is below this share of that to the neighbour of this rank.
#: The closest biological replicates reach 0.03.
_COPY_WITHIN = 0.01
_FURTHER_RANK = 5
#: Smoothing is looked for in at least so many rows and genes, whose typical mean is that of logged cells.
_MIN_ROWS = 300
_MIN_GENES = 100
_MAX_MEAN = 5
#: Noise is what so many principal components leave. It is compared with that of the neighbour of this rank.
_N_COMPONENTS = 20
_NEIGHBOUR_RANK = 3
#: Cells are smoothed if their noise correlates by this much. Real cells stay below 0.07.
_SMOOTHED_FROM = 0.12


class Repeats:
    """Compares the rows of data in memory."""

    def __init__(self, data: Data) -> None:
        moments = data.moments()
        genes = np.argsort(np.abs(moments.skew), kind="stable")[:_N_GENES]
        genes = genes[moments.std[genes] > 0]
        values = data.X[:, genes] if isinstance(data.X, np.ndarray) else data.X[:, genes].toarray()
        n_detected = (values > data.survey.var_min[genes]).sum(1)
        # The replicates in a compendium of bulk samples resemble each other too, but their values are higher or signed.
        is_low = np.median(data.survey.var_min) >= 0 and np.median(moments.mean) < _MAX_MEAN
        self._may_be_cells = data.of_cells or bool(is_low)
        self._batches = data.batches
        #: The positions of the rows that are compared.
        self._rows = np.flatnonzero(n_detected >= _MIN_DETECTED)
        z = (values[self._rows] - moments.mean[genes]) / moments.std[genes]
        self._z = np.nan_to_num(z.astype(np.float32))
        self._probes = np.linspace(0, len(z) - 1, min(len(z), _N_PROBES)).astype(int)

    def copies(self) -> Array:
        """Pairs of rows that are equal or nearly so, by their positions. Shape ``(n_pairs, 2)``."""
        if len(self._rows) < 3:
            return np.zeros((0, 2), int)
        pairs = np.vstack([self._exact_copies(), self._near_copies()])
        return self._rows[np.unique(np.sort(pairs, axis=1), axis=0)]

    def are_smoothed(self) -> bool:
        """Whether the typical row shares its noise with several others."""
        n_rows, n_genes = self._z.shape
        is_enough = n_rows >= _MIN_ROWS and n_genes >= _MIN_GENES
        return self._may_be_cells and is_enough and self._shared_noise() > _SMOOTHED_FROM

    def _exact_copies(self) -> Array:
        weights = np.random.default_rng(0).random(self._z.shape[1])
        _, first, group = np.unique((self._z * weights).sum(1), return_index=True, return_inverse=True)
        repeated = np.flatnonzero(first[group] != np.arange(len(group)))
        return np.column_stack([first[group[repeated]], repeated])

    def _near_copies(self) -> Array:
        distances = self._distances(self._z)
        rank = min(_FURTHER_RANK, len(self._z) - 1)
        neighbours = _nearest(distances, rank)
        least, further = np.take_along_axis(distances, neighbours[:, [0, -1]], axis=1).T
        is_copy = least.clip(1e-3) < _COPY_WITHIN * further  # the least distance is above rounding
        return np.column_stack([self._probes, neighbours[:, 0]])[is_copy]

    def _shared_noise(self) -> float:
        """The correlation between the typical row's noise and that of a neighbour.

        Cells of one type share its principal components, but not what those leave. Neighbours are chosen in half of the
        genes and compared in the other half, so that the choice itself gives no correlation.
        """
        z = centred(self._z, self._batches[self._rows])
        distances = self._distances(z[:, 0::2])
        neighbours = _nearest(distances, _NEIGHBOUR_RANK)[:, -1]
        held_out = np.ascontiguousarray(z[:, 1::2])
        _, axes = np.linalg.eigh(held_out.T @ held_out)
        minor_axes = axes[:, :-_N_COMPONENTS]
        correlations = row_cosines(held_out[self._probes] @ minor_axes, held_out[neighbours] @ minor_axes)
        return float(np.median(correlations))

    def _distances(self, z: Array) -> Array:
        """The squared distances from the probes to all rows, and inf to themselves. Shape ``(n_probes, n_rows)``."""
        z = np.ascontiguousarray(z)
        squares = np.square(z).sum(1)
        distances = -2 * z[self._probes] @ z.T
        distances += squares
        distances += squares[self._probes, None]
        distances[np.arange(len(self._probes)), self._probes] = np.inf
        return distances


def _nearest(distances: Array, count: int) -> Array:
    """The positions of each row's ``count`` least distances, the nearest first. For so few, a sort is far slower."""
    remaining = distances.copy()
    positions = np.empty((len(distances), count), int)
    for rank in range(count):
        positions[:, rank] = remaining.argmin(1)
        remaining[np.arange(len(remaining)), positions[:, rank]] = np.inf
    return positions
