"""The noise of bulk samples and log ratios: near normal, but correlated between similar samples."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from ..compute.vectors import Vectors
from ..matrix.data import Data
from ..operators.dense import DenseProjection
from ..types import Array, Direction
from .measures import Measures
from .model import NoiseModel, Target
from .standardized import Standardized
from .whitening import can_whiten, whiten

#: The penalties of a sample's activity and of a gene's weight, in standard errors. With less, a faint module drifts
#: into the noise.
_OBS_PENALTY = 1.5
_VAR_PENALTY = 2.2
#: What a module costs for each gene of the data, at most. With much less, diffuse covariance gives module after module.
_COST_PER_GENE = 0.06
#: Independent noise seems to have up to this share of diffuse covariance, by chance and through faint modules.
_LEAST_DIFFUSE = 0.06


class Continuous(NoiseModel):
    """Log intensities, log ratios and deep bulk counts."""

    obs_direction: ClassVar[Direction] = "both"  # a log ratio can go either way
    is_near_normal = True
    has_cells = False
    is_tested_by_bound = False

    def evidence(self, measures: Measures, var: Vectors, obs: Vectors) -> tuple[Array, Array]:
        """The sum of the genes' z-scores in the module's observations."""
        return measures.evidence(var, obs)

    def target(self, standardized: Standardized) -> Target:
        """The whitened values, or the z-scores of data that cannot be whitened."""
        if can_whiten(standardized):
            return _whitened_target(standardized)
        to_obs, to_var = standardized.residual_maps()
        return Target(
            to_obs=to_obs,
            to_var=to_var,
            var_weight=np.ones(standardized.data.shape[1], np.float32),
            obs_penalty=_OBS_PENALTY,
            var_penalty=_VAR_PENALTY,
        )

    def credible_z(self, z: Array, marginal_z: Callable[[], Array]) -> Array:
        """All of them."""
        return z

    def cheap_covariates(self, data: Data) -> Array:
        """None."""
        return np.zeros((data.shape[0], 0))


class Levels(Continuous):
    """Values with a floor and without noise, such as planted blocks. They are tested and fitted as samples are."""

    obs_direction = "up"
    is_near_normal = False


def _whitened_target(standardized: Standardized) -> Target:
    values, diffuse_share = whiten(standardized)
    residuals = standardized.residual_columns(values)
    # Profiles and activities are mostly zeros, which a layout for each direction skips.
    to_var = DenseProjection.of(residuals)
    to_obs = to_var.transposed()
    return Target(
        to_obs=to_obs.of_dense,
        to_var=to_var.of_dense,
        var_weight=standardized.var_spread.astype(np.float32),
        obs_penalty=_OBS_PENALTY,
        var_penalty=_VAR_PENALTY,
        module_cost=_COST_PER_GENE * values.shape[1] * diffuse_share,
        has_diffuse_covariance=diffuse_share > _LEAST_DIFFUSE,
    )
