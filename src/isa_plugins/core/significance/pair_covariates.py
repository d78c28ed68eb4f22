"""What the two sides of a co-module may share without being one: their depths, and the batches."""

from collections.abc import Sequence

import numpy as np

from ..compute.linalg import orthonormal_basis, project_out
from ..matrix.batches import centred
from ..matrix.data import Data
from ..matrix.depth import Depth, strata_of
from ..operators.projections import View
from ..types import Array

#: An observation's mean serves as its depth if nearly all genes rise with it. That is so if this quantile of their
#: z-scores is this many standard errors above 0.
_LEVEL_QUANTILE = 0.2
_LEVEL_Z = 3.5
#: The standard error of that quantile in ``n`` standard normal draws, times ``sqrt(n)``.
_QUANTILE_ERROR = 1.43


class Covariates:
    """Both sides' depths, and the batches. Each of ``sides`` is a data set and its E_C."""

    def __init__(self, sides: Sequence[tuple[Data, View]]) -> None:
        first_data, _ = sides[0]
        self.batches = first_data.batches
        n_obs = len(self.batches)
        depths = [_depth(data, view) for data, view in sides]
        # Each side's main measure gets a deviation of 1, so that both have the same say in the strata.
        measures = np.hstack([depth.measures / depth.measures[:, :1].std(0) for depth in depths])
        side_trends = [depth.trends() for depth in depths]
        trends = np.hstack(side_trends)

        #: A code for each observation: groups that are alike in the covariates. The null pairs at random within each.
        self.strata = strata_of(measures, self.batches)
        #: Orthonormal columns for a constant and the trends with depth. Shape ``(n_obs, n_covariates)``.
        self.basis = orthonormal_basis(np.column_stack([np.ones(n_obs), centred(trends, self.batches)]))
        #: For each side, orthonormal columns for the trends with its depth alone.
        self.side_bases = [orthonormal_basis(centred_rows(columns.T, self.batches).T) for columns in side_trends]
        self._basis_within_strata = orthonormal_basis(centred_rows(trends.T, self.strata).T)
        #: The degrees of freedom of what `rest` returns.
        self.freedom = n_obs - len(np.unique(self.strata)) - self._basis_within_strata.shape[1]

    def residuals(self, activities: Array) -> Array:
        """Each row's residual on the strata's means and the trends with depth. Shape ``(n_vectors, n_obs)``."""
        return project_out(self._basis_within_strata, centred_rows(activities, self.strata))


def centred_rows(rows: Array, groups: Array) -> Array:
    """Each row less its mean in each group of observations, even if there is only one group."""
    if groups.any():
        return centred(rows.T, groups).T
    return rows - rows.mean(1, keepdims=True)


def _depth(data: Data, view: View) -> Depth:
    """The data's depth. Data that has none may have a level that all genes share, which then stands in."""
    depth = data.depth_model
    if depth.measures.size:
        return depth
    level = _shared_level(view)
    if level is None:
        return depth
    return depth._replace(measures=level[:, None])


def _shared_level(view: View) -> Array | None:
    """Each observation's sum of z-scores, or None unless nearly all genes rise with the sum of the others."""
    n_obs, n_vars = view.data.shape
    _, inverse_std = view.standardization
    total = view.onto_obs.of_dense(inverse_std[None].astype(np.float32))[0]
    total -= total.mean()

    # A gene is part of the total. Taking its variance of 1 out leaves the moments of the other genes' sum.
    products = view.laid_out.projection.of_dense(total[None])[0]
    covariance_with_others = products * inverse_std / n_obs - 1
    variance_of_others = np.maximum(total.var() - 2 * covariance_with_others - 1, 1e-6)
    z = n_obs**0.5 * covariance_with_others / np.sqrt(variance_of_others)

    if np.quantile(z, _LEVEL_QUANTILE) > _LEVEL_Z * _QUANTILE_ERROR / n_vars**0.5:
        return total.astype(float)
    return None
