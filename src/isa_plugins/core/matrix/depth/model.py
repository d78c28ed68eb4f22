"""What is known of each observation's depth, and the covariates and weights that follow from it."""

from typing import NamedTuple

import numpy as np

from ...types import Array
from .strata import strata_of

#: A module needs about this many cells before its trend with depth can be told from its subtypes.
_MIN_CELLS_FOR_INTERACTION = 50


class Depth(NamedTuple):
    """What is known of each observation's depth. The arrays have shape ``(n_obs,)``, unless they say otherwise."""

    #: Uncorrelated measures of depth on a log scale, the main one first. Shape ``(n_obs, n_measures)``.
    #: There are at most two, and continuous data has none.
    measures: Array
    #: Where there are no measures: orthonormal columns that span the `levels`. Shape ``(n_obs, n_levels)``.
    levels: Array
    #: The log of the number of detected genes. Beyond the measures, it tells of a cell's type too.
    log_detected_genes: Array
    #: The log of the size of one count, about its mean. It is 0 where the values do not tell.
    size: Array
    #: Codes for groups of about 50 observations that are of one batch and alike in the measures.
    strata: Array
    #: The names of what the measures come from.
    sources: tuple[str, ...]

    @staticmethod
    def none(batches: Array) -> "Depth":
        """The model for data in which depth plays no part. Its strata are the batches."""
        n_obs = len(batches)
        no_measures = np.zeros((n_obs, 0))
        return Depth(
            measures=no_measures,
            levels=np.zeros((n_obs, 0), np.float32),
            log_detected_genes=np.zeros(n_obs),
            size=np.zeros(n_obs),
            strata=strata_of(no_measures, batches),
            sources=(),
        )

    def with_levels(self, levels: Array) -> "Depth":
        """The same model with ``levels``, if there are any."""
        return self._replace(levels=levels, sources=("levels",)) if levels.size else self

    def trends(self) -> Array:
        """Covariates that span the smooth functions of depth. Shape ``(n_obs, 2 * n_measures + 1)``.

        They are a cubic in the main measure. A second measure enters linearly, and in its product with the main one.
        """
        linear = self.measures / self.measures.std(0)
        winsorized = _winsorized(linear)
        main = winsorized[:, :1]
        return np.column_stack([linear, winsorized * main, main**3])

    def interactions(self, activities: Array) -> Array:
        """The products of the main measure with those activities that many cells have, a column for each.

        They are covariates because deep cells of a type show other genes of it than shallow ones do.
        ``activities`` has shape ``(n_obs, n_modules)``.
        """
        if not self.measures.size:
            return activities[:, :0]
        squares = (activities - np.median(activities, axis=0)) ** 2
        # The effective number of a module's cells is the participation ratio, sum(squares)^2 / sum(squares^2).
        has_many_cells = squares.sum(0) ** 2 > _MIN_CELLS_FOR_INTERACTION * (squares**2).sum(0)
        return activities[:, has_many_cells] * _winsorized(self.measures[:, :1])

    def weights(self) -> Array:
        """A factor for each observation that puts its values in units of one count.

        The factor is capped for the deepest cells, whose counts look smallest.
        """
        log_size = np.maximum(self.size, _winsorized(self.size))
        return np.exp(-log_size)


def _winsorized(values: Array) -> Array:
    """Each column clipped to its 1st and 99th percentiles, so that no single cell gets much leverage."""
    low, high = np.quantile(values, [0.01, 0.99], axis=0)
    return np.clip(values, low, high)
