"""Takes out what is not to count as a pattern in space: each section's mean, and what covariates such as depth do."""

import numpy as np

from ..matrix.batches import centred
from ..types import Array
from .scales import Neighbourhoods

#: A covariate that keeps less than this length within the groups is constant there.
_NEGLIGIBLE = 1e-2
#: The weight of an ordinary regression. It takes over for a covariate in which neighbours do not differ.
_GLOBAL_SHARE = 1e-3


class Nuisance:
    """A regression on covariates that may themselves differ between regions.

    A tumour's cells are deeper than others, so an ordinary regression on depth would erase the tumour. The slopes
    therefore come only from how observations differ from their neighbours. All arrays have a row for each observation.

    Parameters
    ----------
    covariates
        Columns of length 1.
    groups
        A code for each observation's section and batch.
    """

    def __init__(self, covariates: Array, groups: Array, neighbourhoods: Neighbourhoods) -> None:
        graph = neighbourhoods.graph
        self._groups = groups
        axes, lengths, _ = np.linalg.svd(centred(covariates, groups), full_matrices=False)
        #: Orthonormal columns that span the covariates within the groups.
        self.covariates = axes[:, lengths > _NEGLIGIBLE].astype(np.float32)
        local = self.covariates - graph @ self.covariates
        instruments = local - graph.T @ local + _GLOBAL_SHARE * self.covariates
        #: Its inner products with a column are that column's slopes.
        self.estimator = (instruments @ np.linalg.inv(self.covariates.T @ instruments)).astype(np.float32)

    def centred(self, columns: Array) -> Array:
        """The columns less the mean of each group."""
        return np.asarray(centred(columns, self._groups), np.float32)

    def explained(self, columns: Array) -> Array:
        """What the covariates do to the columns."""
        return self.covariates @ (self.estimator.T @ columns)

    def residuals(self, columns: Array) -> Array:
        """The columns less the groups' means and what the covariates do."""
        return self.centred(columns) - self.explained(columns)

    def contrasts(self, activities: Array) -> Array:
        """The vectors whose inner products with any column are those of the ``activities`` with its `residuals`."""
        return self.centred(activities) - self.estimator @ (self.covariates.T @ activities)
