"""Data that is normalized and ready to iterate on."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ..compute.parallel import spans
from ..compute.vectors import Vectors
from ..isa.iteration import Outcome, Rule, Side, run
from ..isa.modules import Modules, unmeasured
from ..matrix.data import Data
from ..operators.projections import Maps, Projections, View, in_memory
from ..operators.residuals import apart_from, within_batches
from ..significance.coherence import Coherence, p_bound
from ..significance.evidence import Evidence
from ..significance.nulls import NullBaseline, NullDistribution, features
from ..types import Array, Matrix

#: In continuous data, or with the test off, a module that others explain less than this is not tested given them.
_APART = 0.15
TINY = float(np.finfo(float).tiny)

Normalize: TypeAlias = Callable[[Data], tuple[View, View]]


@dataclass(frozen=True)
class Grid:
    """The thresholds to scan, and for each axis whether a fusion may leave them. Two sides have a column each."""

    var: Array
    obs: Array
    tunable: tuple[bool, bool] = (False, False)

    def pairs(self) -> tuple[Array, Array]:
        """Every combination, as two arrays."""
        var, obs = np.divmod(np.arange(len(self.var) * len(self.obs)), len(self.obs))
        return self.var[var], self.obs[obs]


@dataclass(frozen=True, kw_only=True, eq=False)
class BaseFinder(ABC):
    """Turns seeds into measured and tested fixed points."""

    data: Data
    rule: Rule
    #: The maps within batches, as the search uses them.
    maps: Maps
    #: None while there is no test.
    null: NullBaseline | NullDistribution | None = None
    #: Whether null searches may admit what the bound does not.
    faint: bool = True
    #: How the seeds of all scans ended.
    outcomes: Counter[str] = field(default_factory=Counter)
    #: The `digests` of those that polishing has ended at.
    polished: set[bytes] = field(default_factory=set)
    #: What the refinement said of its fit.
    record: dict[str, float] = field(default_factory=dict)

    @abstractmethod
    def sides(self, rule: Rule) -> Sequence[Side]:
        """What the iteration goes through, with ``rule`` for the first."""

    @abstractmethod
    def measured(self, modules: Modules) -> Modules:
        """Fill in ``z`` and ``chance``."""

    @abstractmethod
    def features(self, modules: Modules) -> Array:
        """What a `NullDistribution` compares."""

    @abstractmethod
    def p_given(self, var: Vectors, others: Array, *, every: bool = False, down_to: float = TINY) -> Array:
        """For each gene vector, the chance that its genes agree this well if only activities ``others`` are real."""

    @abstractmethod
    def activities(self, var: Vectors) -> Array:
        """Observations by vectors, as `p_given` takes them."""

    @abstractmethod
    def var_z(self, obs: Vectors) -> Array:
        """Every gene's z-score for each observation vector, a row per vector."""

    @property
    @abstractmethod
    def covariates(self) -> Array:
        """Orthonormal columns that span what is not to count."""

    def scan(self, seeds: Vectors, grid: Grid, advance: Callable[[float], object]) -> Modules:
        """The distinct fixed points of every seed at every pair of thresholds, measured but untested."""
        t_var, t_obs = grid.pairs()
        parts, total = [Modules.empty(*self.data.shape)], seeds.n * len(t_var)
        # Merging after each batch keeps memory in step with the fixed points, not the seeds.
        for span in spans(total, min(16384, max(256, 2**26 // sum(self.data.shape)))):
            pair, seed = np.divmod(np.arange(span.start, span.stop), seeds.n)
            modules, _, outcomes = self.fixed_points(seeds.take(seed), t_var[pair], t_obs[pair], self.rule)
            self.outcomes.update({outcome.name: int((outcomes == outcome).sum()) for outcome in Outcome})
            parts.append(modules.distinct())
            advance(len(seed) / total)
        modules = Modules.concat(parts)
        parts.clear()
        return self.measured(modules.distinct())

    def fixed_points(self, seeds: Vectors, t_var: Array, t_obs: Array, rule: Rule) -> tuple[Modules, Array, Array]:
        """The converged seeds' ends, those seeds' positions, and every seed's outcome."""
        ends = run(self.sides(rule), seeds, t_var, t_obs)
        good = np.flatnonzero(ends.outcome == Outcome.converged)
        var, obs = ends.var.take(good), ends.obs.take(good)
        # Of a module and its mirror image, keep the one whose strongest genes are positive.
        sign = np.where(np.bincount(var.owners(), var.values**2 * var.values, var.n) < 0, -1, 1).astype(np.float32)
        probe = np.flatnonzero(sign < 0)[:4]
        if len(probe) and self._mirrors(var.take(probe), t_var[good[probe]], t_obs[good[probe]]):
            var, obs = (v._replace(values=v.values * sign[v.owners()]) for v in (var, obs))
        scores = var.to_columns(self.data.shape[1]), obs.to_columns(self.data.shape[0])
        modules = unmeasured(*scores, t_var[good], t_obs[good], n_seeds=1, n_iter=ends.n_iter[good].astype(float))
        return modules, good, ends.outcome

    def _mirrors(self, var: Vectors, t_var: Array, t_obs: Array) -> bool:
        """Whether a step from these vectors with all signs flipped ends with all signs flipped."""
        step = replace(self.rule, max_iter=1)
        ends, flipped = (run(self.sides(step), var._replace(values=s * var.values), t_var, t_obs) for s in (1, -1))
        return all(
            np.array_equal(a.indices, b.indices) and np.allclose(a.values, -b.values, atol=1e-5)
            for a, b in ((ends.var, flipped.var), (ends.obs, flipped.obs))
        )

    def tested(self, modules: Modules) -> Modules:
        """Fill in the p-values, if there is a test."""
        if isinstance(self.null, NullDistribution):
            return replace(modules, p_value=self.null.p_value(self.features(modules)))
        return modules if self.null is None else replace(modules, p_value=self.null.p_value(modules))

    def holding(self, modules: Modules, others: Array, *, every: bool = False) -> Modules:
        """The modules that stay significant given the activities ``others``, with p-values that say so."""
        p_value = self.p_given(Vectors.from_columns(modules.var_scores), others, every=every)
        return replace(modules, p_value=np.maximum(modules.p_value, p_value))[p_value <= self.alpha]

    @property
    def alpha(self) -> float:
        """The level of the test. Without one, modules are still compared with each other at the usual level."""
        return 0.05 if self.null is None else self.null.alpha

    def significant(self, modules: Modules) -> Modules:
        """The modules that pass the test, if there is one."""
        return modules if self.null is None else modules[modules.p_value <= self.null.alpha]


class _Measures:
    """The two kinds of evidence. Each is made when it is first needed."""

    def __init__(self, data: Data, maps: Projections, rule: Rule, coherence: Coherence | None) -> None:
        self._data, self._maps, self._rule, self._coherence = data, maps, rule, coherence

    @cached_property
    def evidence(self) -> Evidence:
        return Evidence(self._data, self._maps, self._rule)

    @cached_property
    def coherence(self) -> Coherence:
        return self._coherence or Coherence(self._maps.for_var, self._data.depth_model, self._data.batches)


@dataclass(frozen=True, kw_only=True, eq=False)
class Finder(BaseFinder):
    """For one data set."""

    maps: Projections
    #: The maps as the normalizer gave them.
    plain: Projections
    measures: _Measures
    #: Whether the null model keeps nothing that `coherence` does not allow for.
    trusts_bound: bool = False

    @staticmethod
    def of(data: Data, maps: Projections, rule: Rule, coherence: Coherence | None = None) -> "Finder":
        """One without a test."""
        within = within_batches(maps, data.batches)
        return Finder(data=data, rule=rule, plain=maps, maps=within, measures=_Measures(data, within, rule, coherence))

    @property
    def evidence(self) -> Evidence:
        """The measure of strength on this data."""
        return self.measures.evidence

    @property
    def coherence(self) -> Coherence:
        """The measure of how well genes agree in this data."""
        return self.measures.coherence

    def apart_from(self, activities: Array) -> "Finder":
        """One for what depth and ``activities`` leave of the data, with the same test."""
        coherence = self.coherence.apart_from(activities)
        return replace(
            Finder.of(self.data, apart_from(self.plain, coherence.basis), self.rule, coherence),
            null=self.null,
            trusts_bound=self.trusts_bound,
        )

    def sides(self, rule: Rule) -> Sequence[Side]:
        return [Side(self.maps, rule)]

    def measured(self, modules: Modules) -> Modules:
        var = Vectors.from_columns(modules.var_scores)
        z, chance = (
            self.coherence(var) if self.data.of_cells else self.evidence(var, Vectors.from_columns(modules.obs_scores))
        )
        return replace(modules, z=z, chance=chance)

    def tested(self, modules: Modules) -> Modules:
        """Null searches see fainter modules than the bound does. But they are random, so it decides where it can."""
        if not (self.trusts_bound and isinstance(self.null, NullDistribution)):
            return super().tested(modules)
        bound = p_bound(*self.coherence(Vectors.from_columns(modules.var_scores)))
        if self.faint and (open_ := bound > self.alpha).any():
            bound[open_] = np.minimum(bound[open_], super().tested(modules[open_]).p_value)
        return replace(modules, p_value=bound)

    def features(self, modules: Modules) -> Array:
        return features(modules.z, modules.chance, modules.n_vars, modules.n_obs)

    def p_given(self, var: Vectors, others: Array, *, every: bool = False, down_to: float = TINY) -> Array:
        agreement, explained = self.coherence.given(
            var, others, signed=self.rule.var_direction == "both", every=every, down_to=down_to
        )
        always = self.data.of_cells and (every or self.null is not None)
        return p_bound(*agreement) * (always | (explained >= _APART))

    def activities(self, var: Vectors) -> Array:
        return self.coherence.activities(var)

    def var_z(self, obs: Vectors) -> Array:
        return self.evidence.of_genes(obs)

    @property
    def covariates(self) -> Array:
        return self.coherence.basis

    def with_values(self, X: Matrix, normalize: Normalize) -> "Finder":
        """One for null data."""
        data = self.data.imitated_by(X)
        return Finder.of(data, in_memory(*normalize(data)), self.rule)
