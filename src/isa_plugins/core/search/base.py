"""What a search does with seeds, whether it has one data set or two."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from ..compute.parallel import spans
from ..compute.vectors import Vectors
from ..isa.iteration import Outcome, Rule, Side, run
from ..isa.modules import Modules, unmeasured
from ..matrix.data import Data
from ..noise.model import NoiseModel
from ..operators.projections import Maps, Projections
from ..significance.nulls import NullBaseline, NullDistribution
from ..types import Array
from .grid import Grid

TINY = float(np.finfo(float).tiny)
#: The level at which modules are compared with each other while the test is off.
_USUAL_ALPHA = 0.05
#: So many modules show whether the iteration treats a mirror image as it treats the original.
_MIRROR_PROBES = 4


@dataclass(frozen=True, kw_only=True, eq=False)
class BaseFinder(ABC):
    """Turns seeds into fixed points, measures their evidence and tests them."""

    data: Data
    noise: NoiseModel
    rule: Rule
    #: The maps within batches, as the search uses them.
    maps: Maps
    #: None while there is no test.
    null: NullBaseline | NullDistribution | None = None
    #: Whether searches of null data may admit a module that is too faint for the bound.
    admits_faint: bool = True
    #: How the seeds of all scans ended.
    outcomes: Counter[str] = field(default_factory=Counter)
    #: The `digests` of the modules that are polished already.
    polished: set[bytes] = field(default_factory=set)
    #: What the refinement said of its fit.
    record: dict[str, float] = field(default_factory=dict)

    @abstractmethod
    def sides(self, rule: Rule) -> Sequence[Side]:
        """The data sets that the iteration goes through, with ``rule`` for the first."""

    @property
    @abstractmethod
    def plain_maps(self) -> list[Projections]:
        """For each side, the maps as the normalizer gave them."""

    @abstractmethod
    def measured(self, modules: Modules) -> Modules:
        """The modules with their ``z`` and ``chance``."""

    @abstractmethod
    def features(self, modules: Modules) -> Array:
        """What a `NullDistribution` compares, with a row for each module."""

    @abstractmethod
    def p_given(self, var: Vectors, others: Array, *, every: bool = False, down_to: float = TINY) -> Array:
        """For each gene vector, the chance that its genes agree this well if only the activities ``others`` are real.

        ``others`` has shape ``(n_obs, n_others)``. With ``every`` they are all regressed out, and otherwise only those
        that add up to the vector's activity. P-values below ``down_to`` need not be exact.
        """

    @abstractmethod
    def activities(self, var: Vectors) -> Array:
        """The activities of gene vectors, as `p_given` takes them. Shape ``(n_obs, n_vectors)``."""

    @abstractmethod
    def var_z(self, obs: Vectors) -> Array:
        """Every gene's z-score for each observation vector. Shape ``(n_vectors, n_vars)``."""

    @property
    @abstractmethod
    def covariates(self) -> Array:
        """Orthonormal columns that span what is not to count as a module."""

    @property
    def alpha(self) -> float:
        """The level of the test."""
        return _USUAL_ALPHA if self.null is None else self.null.alpha

    def for_each(self, threshold: ArrayLike, n: int) -> Array:
        """A threshold for each of ``n`` vectors, with a column for each side if there are two."""
        t = np.asarray(threshold, float)
        if len(self.plain_maps) == 1:
            return np.broadcast_to(t, n)
        return np.broadcast_to(t if n else 0.0, (n, 2))

    def scan(self, seeds: Vectors, grid: Grid, advance: Callable[[float], object]) -> Modules:
        """The distinct fixed points of every seed at every pair of thresholds, measured but untested.

        ``advance`` is told of the progress, as shares of the scan.
        """
        t_var, t_obs = grid.pairs()
        n_runs = seeds.n * len(t_var)
        batch_size = min(16384, max(256, 2**26 // sum(self.data.shape)))
        parts = [Modules.empty(*self.data.shape)]
        for batch in spans(n_runs, batch_size):
            pair, seed = np.divmod(np.arange(batch.start, batch.stop), seeds.n)
            modules, _, outcomes = self.fixed_points(seeds.take(seed), t_var[pair], t_obs[pair], self.rule)
            for outcome in Outcome:
                self.outcomes[outcome.name] += int((outcomes == outcome).sum())
            # Merging each batch at once keeps the memory in step with the fixed points, not with the seeds.
            parts.append(modules.distinct())
            advance(len(seed) / n_runs)
        modules = Modules.concat(parts)
        parts.clear()
        return self.measured(modules.distinct())

    def fixed_points(self, seeds: Vectors, t_var: Array, t_obs: Array, rule: Rule) -> tuple[Modules, Array, Array]:
        """The fixed points that the seeds reach, the positions of those seeds, and every seed's `Outcome`."""
        n_obs, n_vars = self.data.shape
        ends = run(self.sides(rule), seeds, t_var, t_obs)
        converged = np.flatnonzero(ends.outcome == Outcome.converged)
        t_var = t_var[converged]
        t_obs = t_obs[converged]
        var, obs = self._with_positive_genes(ends.var.take(converged), ends.obs.take(converged), t_var, t_obs)
        n_iter = ends.n_iter[converged].astype(float)
        modules = unmeasured(var.to_columns(n_vars), obs.to_columns(n_obs), t_var, t_obs, n_seeds=1, n_iter=n_iter)
        return modules, converged, ends.outcome

    def tested(self, modules: Modules) -> Modules:
        """The modules with their p-values, if there is a test."""
        if self.null is None:
            return modules
        if isinstance(self.null, NullDistribution):
            return replace(modules, p_value=self.null.p_value(self.features(modules)))
        return replace(modules, p_value=self.null.p_value(modules))

    def significant(self, modules: Modules) -> Modules:
        """Those of the tested modules that passed. Without a test, all."""
        if self.null is None:
            return modules
        return modules[modules.p_value <= self.null.alpha]

    def passing(self, modules: Modules) -> Modules:
        """Test measured modules, and keep those that pass."""
        return self.significant(self.tested(modules))

    def significant_given(self, modules: Modules, others: Array, *, every: bool = False) -> Modules:
        """The modules that stay significant given the activities ``others``, each with the larger of its p-values."""
        p_value = self.p_given(Vectors.from_columns(modules.var_scores), others, every=every)
        modules = replace(modules, p_value=np.maximum(modules.p_value, p_value))
        return modules[p_value <= self.alpha]

    def _with_positive_genes(self, var: Vectors, obs: Vectors, t_var: Array, t_obs: Array) -> tuple[Vectors, Vectors]:
        """Of a fixed point and its mirror image, the one whose strongest genes are positive."""
        sum_of_cubes = np.bincount(var.vector_of_entry(), var.values**2 * var.values, var.n)
        probes = np.flatnonzero(sum_of_cubes < 0)[:_MIRROR_PROBES]
        if not len(probes) or not self._is_symmetric(var.take(probes), t_var[probes], t_obs[probes]):
            return var, obs
        sign = np.where(sum_of_cubes < 0, -1, 1).astype(np.float32)
        var = var._replace(values=var.values * sign[var.vector_of_entry()])
        obs = obs._replace(values=obs.values * sign[obs.vector_of_entry()])
        return var, obs

    def _is_symmetric(self, var: Vectors, t_var: Array, t_obs: Array) -> bool:
        """Whether a step from these vectors with all signs flipped ends with all signs flipped."""
        sides = self.sides(replace(self.rule, max_iter=1))
        ends = run(sides, var._replace(values=var.values.copy()), t_var, t_obs)
        flipped = run(sides, var._replace(values=-var.values), t_var, t_obs)
        return _are_opposite(ends.var, flipped.var) and _are_opposite(ends.obs, flipped.obs)


def _are_opposite(first: Vectors, second: Vectors) -> bool:
    return np.array_equal(first.indices, second.indices) and np.allclose(first.values, -second.values, atol=1e-5)
