"""The search in one data set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..compute.vectors import Vectors
from ..isa.iteration import Rule, Side
from ..isa.modules import Modules
from ..matrix.data import Data
from ..noise.choice import noise_model
from ..noise.measures import Measures
from ..operators.projections import Projections, View, in_memory
from ..operators.residuals import regressed_on, within_batches
from ..significance.coherence import Coherence, p_bound
from ..significance.evidence import Evidence
from ..significance.nulls import NullDistribution, features
from ..types import Array, Matrix
from .base import TINY, BaseFinder

#: The bound would refuse a faint module that null searches have admitted. So where it is not the whole test, a module
#: is tested given the others only if they explain this share of its activity.
_EXPLAINED_ENOUGH = 0.15

#: A normalizer, which gives E_G and E_C.
Normalize: TypeAlias = Callable[[Data], tuple[View, View]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Finder(BaseFinder):
    """Finds and tests the fixed points of one data set."""

    maps: Projections
    #: The maps as the normalizer gave them, in which the batches keep their means.
    plain: Projections
    measures: Measures
    #: Whether the null model keeps nothing that the bound of `coherence` does not allow for.
    trusts_bound: bool = False

    @staticmethod
    def of(data: Data, maps: Projections, rule: Rule, coherence: Coherence | None = None) -> "Finder":
        """A finder without a test."""
        within = within_batches(maps, data.batches)
        measures = Measures(data, within, rule, coherence)
        return Finder(data=data, noise=noise_model(data), rule=rule, plain=maps, maps=within, measures=measures)

    @staticmethod
    def of_views(views: tuple[View, View], rule: Rule) -> "Finder":
        """A finder for what a normalizer returned. Its ``data`` has the values that the normalizer made."""
        for_obs, for_var = views
        data = for_var.data.transformed(for_var.scaling.transform, for_var.scaling.obs_factor)
        for_var = View(data, replace(for_var.scaling, transform=None, obs_factor=None))
        _ = data.depth_model  # its estimate takes much memory, which is still free before the maps are made
        return Finder.of(data, in_memory(for_obs, for_var), rule)

    @property
    def evidence(self) -> Evidence:
        """Measures how high a module's genes are in its observations."""
        return self.measures.evidence

    @property
    def coherence(self) -> Coherence:
        """Measures how well a module's genes agree."""
        return self.measures.coherence

    def adjusted_for(self, activities: Array) -> "Finder":
        """A finder for the residuals after regression on depth and the columns ``activities``, with the same test."""
        coherence = self.coherence.adjusted_for(activities)
        residual = Finder.of(self.data, regressed_on(self.plain, coherence.fit_basis), self.rule, coherence)
        return replace(residual, null=self.null, trusts_bound=self.trusts_bound)

    def for_null_data(self, X: Matrix, normalize: Normalize) -> "Finder":
        """A finder for values without modules, on the scale of the normalizer's input."""
        return Finder.of_views(normalize(self.data.imitated_by(X)), self.rule)

    def sides(self, rule: Rule) -> Sequence[Side]:
        return [Side(self.maps, rule)]

    @property
    def plain_maps(self) -> list[Projections]:
        return [self.plain]

    def measured(self, modules: Modules) -> Modules:
        var = Vectors.from_columns(modules.var_scores)
        obs = Vectors.from_columns(modules.obs_scores)
        z, chance = self.noise.evidence(self.measures, var, obs)
        return replace(modules, z=z, chance=chance)

    def tested(self, modules: Modules) -> Modules:
        """Null searches see fainter modules than the bound does. But they are random, so it decides where it can."""
        if not (self.trusts_bound and isinstance(self.null, NullDistribution)):
            return super().tested(modules)
        p_value = p_bound(*self.coherence(Vectors.from_columns(modules.var_scores)))
        undecided = (p_value > self.alpha) & (modules.z > 0)  # null searches, too, count only those with evidence
        if self.admits_faint and undecided.any():
            by_null_searches = super().tested(modules[undecided]).p_value
            p_value[undecided] = np.minimum(p_value[undecided], by_null_searches)
        return replace(modules, p_value=p_value)

    def features(self, modules: Modules) -> Array:
        return features(modules.z, modules.chance, modules.n_vars, modules.n_obs)

    def p_given(self, var: Vectors, others: Array, *, every: bool = False, down_to: float = TINY) -> Array:
        signed = self.rule.var_direction == "both"
        agreement, explained = self.coherence.given(var, others, signed=signed, every=every, down_to=down_to)
        p_value = p_bound(*agreement)
        if self.noise.is_tested_by_bound and (every or self.null is not None):
            return p_value
        return np.where(explained >= _EXPLAINED_ENOUGH, p_value, 0)

    def activities(self, var: Vectors) -> Array:
        return self.coherence.activities(var)

    def var_z(self, obs: Vectors) -> Array:
        return self.evidence.of_genes(obs)

    @property
    def covariates(self) -> Array:
        return self.coherence.fit_basis
