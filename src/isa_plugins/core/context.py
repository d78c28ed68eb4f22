"""One data set, normalized and ready to iterate on."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from .coherence import Coherence, p_bound
from .data import Data
from .evidence import Evidence
from .iteration import Outcome, Rule, run
from .modules import Modules
from .parallel import checkpoint, pmap, spans
from .projections import Projection, Projections
from .significance import NullBaseline, NullDistribution
from .standardized import ZScores, apart_from
from .types import Array, Direction, Matrix
from .vectors import Vectors

#: From this many cells, single genes can earn the price of being chosen. Fewer are tested as continuous data is.
_FEW_CELLS = 50
#: In continuous data, a module that others explain less than this keeps the p-value of the null search.
_APART = 0.3


@dataclass(frozen=True)
class Grid:
    """The thresholds to scan, and for each axis whether a fusion may leave them."""

    var: Array
    obs: Array
    tunable: tuple[bool, bool] = (False, False)

    def pairs(self) -> tuple[Array, Array]:
        """Every combination, as two flat arrays."""
        return np.repeat(self.var, len(self.obs)), np.tile(self.obs, len(self.var))


class Engine:
    """Turns seeds into measured and tested fixed points on one data set."""

    def __init__(self, data: Data, maps: Projections, rule: Rule, coherence: Coherence | None = None) -> None:
        self.data, self.maps, self.rule, self._coherence = data, maps, rule, coherence
        self.null: NullBaseline | NullDistribution | None = None
        #: How the seeds of all scans ended.
        self.outcomes: Counter[str] = Counter()

    @cached_property
    def evidence(self) -> Evidence:
        """The measure of strength on this data."""
        return Evidence(self.data, self.maps, self.rule)

    @cached_property
    def coherence(self) -> Coherence:
        """The measure of how well genes agree in this data."""
        return self._coherence or Coherence(self.maps.for_var.normalized(), self.data.depth_model)

    def apart_from(self, activities: Array) -> "Engine":
        """An engine for what depth and ``activities`` leave of the data, with the same test."""
        coherence = self.coherence.apart_from(activities)
        engine = Engine(self.data, apart_from(self.maps, coherence.basis), self.rule, coherence)
        engine.null = self.null
        return engine

    @property
    def of_cells(self) -> bool:
        """Whether these are counts of enough cells for `coherence` to be the evidence."""
        return self.data.shape[0] >= _FEW_CELLS and self.data.has_depth

    def scan(self, seeds: Vectors, grid: Grid, advance: Callable[[float], object]) -> Modules:
        """The distinct fixed points of every seed at every pair of thresholds, measured but untested."""
        t_var, t_obs = grid.pairs()
        parts, total = [Modules.empty(*self.data.shape)], seeds.n * len(t_var)
        # Merging after each batch keeps memory in step with the fixed points, not the seeds.
        for span in spans(total, min(4096, max(256, 2**26 // sum(self.data.shape)))):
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
        ends = run(self.maps, rule, seeds, t_var, t_obs)
        good = np.flatnonzero(ends.outcome == Outcome.converged)
        var, obs = ends.var.take(good), ends.obs.take(good)
        # Of a module and its mirror image, keep the one whose strongest genes are positive.
        sign = np.where(np.bincount(var.owners(), var.values**3, var.n) < 0, -1, 1).astype(np.float32)
        probe = np.flatnonzero(sign < 0)[:4]
        if len(probe) and self._mirrors(var.take(probe), t_var[good[probe]], t_obs[good[probe]]):
            var, obs = (v._replace(values=v.values * sign[v.owners()]) for v in (var, obs))
        scores = var.to_columns(self.data.shape[1]), obs.to_columns(self.data.shape[0])
        counts = np.ones(len(good), np.int64), ends.n_iter[good].astype(float)
        return Modules(*scores, t_var[good], t_obs[good], *counts, *np.full((3, len(good)), np.nan)), good, ends.outcome

    def _mirrors(self, var: Vectors, t_var: Array, t_obs: Array) -> bool:
        """Whether a step from these vectors with all signs flipped ends with all signs flipped."""
        step = replace(self.rule, max_iter=1)
        ends, flipped = (run(self.maps, step, var._replace(values=s * var.values), t_var, t_obs) for s in (1, -1))
        return all(
            np.array_equal(a.indices, b.indices) and np.allclose(a.values, -b.values, atol=1e-5)
            for a, b in ((ends.var, flipped.var), (ends.obs, flipped.obs))
        )

    def measured(self, modules: Modules) -> Modules:
        """Fill in ``z`` and ``chance``."""
        var = Vectors.from_columns(modules.var_scores)
        z, chance = (
            self.coherence(var) if self.of_cells else self.evidence(var, Vectors.from_columns(modules.obs_scores))
        )
        return replace(modules, z=z, chance=chance)

    def tested(self, modules: Modules) -> Modules:
        """Fill in the p-values, if there is a test."""
        return modules if self.null is None else replace(modules, p_value=self.null.p_value(modules))

    def p_given(self, var: Vectors, others: Array, *, every: bool = False) -> Array:
        """For each gene vector, the chance that its genes agree this well if only activities ``others`` are real."""
        agreement, explained = self.coherence.given(var, others, signed=self.rule.var_direction == "both", every=every)
        return p_bound(*agreement) * (self.of_cells | (explained >= _APART))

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


class Context:
    """What seedings, fusions and refinements work with. Vectors are the columns of a dense or sparse matrix."""

    def __init__(
        self, engine: Engine, grid: Grid, *, polish: bool = True, explore: Callable[[Array], Modules] | None = None
    ) -> None:
        self._engine, self._polish, self._explore = engine, polish, explore
        #: The values and annotations. During the significance test these are null data.
        self.data: Data = engine.data
        #: The modules of the rounds so far. It is empty in the first round.
        self.found: Modules = Modules.empty(*engine.data.shape)
        #: Those of them that the last round added.
        self.new: Modules = self.found
        #: The gene thresholds being scanned.
        self.var_thresholds: Array = grid.var
        #: The observation thresholds being scanned.
        self.obs_thresholds: Array = grid.obs
        #: For genes and for observations: whether the user left the thresholds open, so that others may be used.
        self.tunable: tuple[bool, bool] = grid.tunable
        #: The directions for genes and for observations.
        self.direction: tuple[Direction, Direction] = engine.rule.var_direction, engine.rule.obs_direction

    def score_obs(self, var_vectors: Matrix) -> Array:
        """``E_G @ var_vectors``: observations by vectors, not thresholded."""
        return _project(self._engine.maps.to_obs, var_vectors)

    def score_var(self, obs_vectors: Matrix) -> Array:
        """``E_C.T @ obs_vectors``: genes by vectors, not thresholded."""
        return _project(self._engine.maps.to_var, obs_vectors)

    def var_z(self, obs_vectors: Matrix) -> Array:
        """Like `score_var`, but as z-scores that discount depth and rarely detected genes."""
        vectors, evidence = Vectors.from_columns(obs_vectors), self._engine.evidence
        return np.concatenate(pmap(lambda span: evidence.of_genes(vectors.part(span)), _pieces(vectors.n))).T

    def adds(self, var_vectors: Matrix, others: Matrix) -> Array:
        """For each gene vector, whether its genes agree significantly once the modules ``others`` are allowed for."""
        engine = self._engine
        known = engine.coherence.activities(Vectors.from_columns(others))
        return engine.p_given(Vectors.from_columns(var_vectors), known) <= engine.alpha

    def test(self, var_vectors: Matrix) -> Modules:
        """Test gene vectors as they are. The significant ones become modules, with the observations that they pick."""
        engine, var = self._engine, Vectors.from_columns(var_vectors)
        var, (n_obs, n_vars) = var.part(slice(0, var.n)).rescaled(), self.data.shape
        t_var, t_obs = (np.full(var.n, np.median(t)) for t in (self.var_thresholds, self.obs_thresholds))
        obs = engine.rule.cut(engine.maps.to_obs.of_sparse(var), t_obs[:, None], engine.rule.obs_direction)
        blank = np.zeros(var.n, np.int64), *np.full((4, var.n), np.nan)
        modules = Modules(var.to_columns(n_vars), obs.to_columns(n_obs), t_var, t_obs, *blank)
        modules = engine.significant(engine.tested(engine.measured(modules)))
        return modules[modules.strength > 1] if engine.null is None else modules

    def explore(self, activities: Array) -> Modules | None:
        """Search what ``activities`` leave of the data, for fixed points that are significant given them.

        Only refinements can, and only with adaptive seedings. Otherwise it returns None.
        """
        return None if self._explore is None else self._explore(activities)

    @cached_property
    def z_scores(self) -> LinearOperator:
        """E_C with each gene at mean 0 and deviation 1. Multiply dense matrices by it, or by its ``.T``."""
        return ZScores(self._engine.maps)

    @property
    def covariates(self) -> Array:
        """Orthonormal columns that span what is not to count as a module: a constant and, for counts, depth."""
        return self._engine.coherence.basis

    def iterate(self, seeds: Matrix, var_threshold: ArrayLike, obs_threshold: ArrayLike) -> tuple[Modules, Array]:
        """Iterate each seed, at one pair of thresholds or at one pair each.

        Returns the fixed points, with p-values if there is a test, and the position of the seed behind each.
        """
        return self._iterate(seeds, var_threshold, obs_threshold, self._engine.rule)

    def polish(self, modules: Modules) -> tuple[Modules, Array]:
        """Iterate modules on until their members no longer change, unless the user turned that off.

        Returns those that settle, and their positions.
        """
        if not self._polish:
            return modules, np.arange(len(modules))
        exact = self._engine.rule.exact()
        settled, origin = self._iterate(modules.var_scores, modules.var_threshold, modules.obs_threshold, exact)
        before, after = modules.var_scores[:, origin], settled.var_scores
        stayed = before.multiply(after).sum(0) ** 2 > 0.8 * before.power(2).sum(0) * after.power(2).sum(0)
        p_value = np.where(stayed, np.fmin(modules.p_value[origin], settled.p_value), settled.p_value)
        return replace(settled, n_seeds=modules.n_seeds[origin], n_iter=modules.n_iter[origin], p_value=p_value), origin

    def _iterate(self, seeds: Matrix, t_var: ArrayLike, t_obs: ArrayLike, rule: Rule) -> tuple[Modules, Array]:
        if seeds.ndim != 2 or seeds.shape[0] != self.data.shape[1]:
            raise ValueError(f"seeds must be {self.data.shape[1]} genes by seeds; got shape {seeds.shape}")
        vectors = Vectors.from_columns(seeds)
        t_var, t_obs = (np.broadcast_to(np.asarray(t, float), vectors.n) for t in (t_var, t_obs))
        modules, origin, _ = self._engine.fixed_points(vectors, t_var, t_obs, rule)
        return self._engine.tested(self._engine.measured(modules)), origin


def _project(through: Projection, columns: Matrix) -> Array:
    checkpoint()
    if sp.issparse(columns):
        vectors = Vectors.from_columns(columns)
        parts = pmap(lambda span: through.of_sparse(vectors.part(span)), _pieces(vectors.n))
    else:
        rows = np.ascontiguousarray(np.asarray(columns).T, dtype=np.float32)
        parts = pmap(lambda span: through.of_dense(rows[span]), _pieces(len(rows)))
    return np.concatenate(parts).T


def _pieces(n: int) -> list[slice]:
    return [slice(start, min(start + 32, n)) for start in range(0, max(n, 1), 32)]
