"""The noise of counts in single cells: sparse, skewed, larger where the counts are high, and tied to depth."""

from collections.abc import Callable

import numpy as np

from ..compute.vectors import Vectors
from ..matrix.data import Data
from ..types import Array
from .measures import Measures
from .model import NoiseModel, Target
from .standardized import Standardized

#: The penalty of a cell's activity, in standard errors, until the module's prevalence is known.
_OBS_PENALTY = 0.45
#: The penalty of a gene's weight, in standard errors.
_VAR_PENALTY = 2.3
#: What each cell that carries a module costs. Much more would lose weak programs that the test admits.
_CARRIER_COST = 0.2


class Counts(NoiseModel):
    """Counts, also once they are normalized, logged, scaled or corrected."""

    obs_direction = "up"  # a count can only stand out upwards
    is_near_normal = False
    has_cells = True
    is_tested_by_bound = True

    def evidence(self, measures: Measures, var: Vectors, obs: Vectors) -> tuple[Array, Array]:
        """The agreement of the genes, beyond depth."""
        return measures.coherence(var)

    def target(self, standardized: Standardized) -> Target:
        """The z-scores without depth and batch. Counts vary most where they are high, so errors follow the entries."""
        to_obs, to_var = standardized.residual_maps()
        to_obs_with_squares, to_var_with_squares = standardized.residual_maps_with_squares()
        return Target(
            to_obs=to_obs,
            to_var=to_var,
            to_obs_with_squares=to_obs_with_squares,
            to_var_with_squares=to_var_with_squares,
            var_weight=np.ones(standardized.data.shape[1], np.float32),
            obs_penalty=_OBS_PENALTY,
            var_penalty=_VAR_PENALTY,
            obs_penalty_by_prevalence=_obs_penalty,
            carrier_cost=_CARRIER_COST,
        )

    def credible_z(self, z: Array, marginal_z: Callable[[], Array]) -> Array:
        """A few counts can coincide with an activity by chance, so a gene gets no more than its marginal z-score."""
        limit = marginal_z()
        return np.clip(z, np.minimum(limit, 0), np.maximum(limit, 0))

    def cheap_covariates(self, data: Data) -> Array:
        """The log of the number of detected genes."""
        return np.log1p(data.depth[:, None])


class FewCounts(Counts):
    """Counts in so few observations that the bound misses clear modules. Null searches may then admit those too."""

    is_tested_by_bound = False

    def evidence(self, measures: Measures, var: Vectors, obs: Vectors) -> tuple[Array, Array]:
        """The sum of the genes' z-scores in the module's observations, which null searches can compare."""
        return measures.evidence(var, obs)


def _obs_penalty(prevalence: Array) -> Array:
    """The penalty grows with the log odds against a cell being active. One cell tells little, so it stays low."""
    return np.maximum(0.25 * np.log(0.15 / prevalence), 0.2)
