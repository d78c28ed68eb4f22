"""The interface of a noise model: everything in the method that depends on the kind of data."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from ..compute.vectors import Vectors
from ..matrix.data import Data
from ..operators.squares import WithSquares
from ..types import Array, Direction
from .measures import Measures
from .standardized import LinearMap, Standardized


@dataclass(frozen=True, kw_only=True)
class Target:
    """The matrix that the joint fit explains, in units of its noise, and the penalties that suit that noise."""

    #: Takes rows over the genes to rows over the observations, without what follows the covariates.
    to_obs: LinearMap
    #: Takes rows over the observations to rows over the genes, likewise.
    to_var: LinearMap
    #: The same two maps together with those of the squared entries, which give standard errors. None if all entries
    #: have variance 1.
    to_obs_with_squares: WithSquares | None = None
    to_var_with_squares: WithSquares | None = None
    #: What each gene's z-scores are multiplied by in this matrix. Shape ``(n_vars,)``.
    var_weight: Array
    #: The L1 penalties of an activity's entries and of a profile's, in standard errors.
    obs_penalty: float
    var_penalty: float
    #: Where the penalty of an activity depends on the share of the observations that carry it: that function.
    obs_penalty_by_prevalence: Callable[[Array], Array] | None = None
    #: What a module adds to the objective by existing, and what each observation that carries it adds.
    module_cost: float = 0.0
    carrier_cost: float = 0.0
    #: Whether the observations covary across all genes, which whitening has taken out of this matrix.
    has_diffuse_covariance: bool = False


class NoiseModel(ABC):
    """How one kind of data varies where there is no module, and what follows from that for the test and the fit."""

    #: The direction in which an observation can stand out, unless the user chooses one.
    obs_direction: ClassVar[Direction]
    #: Whether single values have errors that are close to normal, as message passing assumes.
    is_near_normal: ClassVar[bool]
    #: Whether the observations are single cells: sums of types and states, with rare types among them.
    has_cells: ClassVar[bool]
    #: Whether the bound of `Coherence` is the whole test. It holds for any genes, however they were chosen, so a module
    #: is then tested again whenever its genes change. Otherwise searches of null data admit the faint modules.
    is_tested_by_bound: ClassVar[bool]

    @abstractmethod
    def evidence(self, measures: Measures, var: Vectors, obs: Vectors) -> tuple[Array, Array]:
        """Each module's ``z`` and ``chance``, from its gene scores and its observation scores."""

    @abstractmethod
    def target(self, standardized: Standardized) -> Target:
        """The matrix for the joint fit."""

    @abstractmethod
    def credible_z(self, z: Array, marginal_z: Callable[[], Array]) -> Array:
        """As much of the genes' z-scores in a fit as can be believed. Shape ``(n_vars, n_modules)``.

        ``marginal_z`` gives each gene's z-score on its own, discounted for its skew.
        """

    @abstractmethod
    def cheap_covariates(self, data: Data) -> Array:
        """Observations by measures of what is not to count, for data that is too large to estimate depth in."""
