"""What plugins may ask of a data set under analysis."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ..compute.parallel import checkpoint, pmap
from ..compute.simd import LANES
from ..compute.vectors import Vectors
from ..fit.transform.model import Fit
from ..fit.transform.offsets import learn
from ..isa.iteration import Rule, gene_spans
from ..isa.modules import Modules, digests, stayed
from ..matrix.data import Data
from ..noise.model import NoiseModel
from ..noise.standardized import Standardized
from ..operators.projections import Projection
from ..significance.membership import confidence
from ..types import Array, Direction, Matrix
from .base import BaseFinder
from .cuts import Cuts
from .gene_sets import modules_of_activities, modules_of_genes
from .grid import Grid

#: A polished module keeps the p-value that it had if its genes keep this squared cosine.
_SAME = 0.8
#: Test after test is given the same modules, so this many of their activities are cached.
_CACHED_ACTIVITIES = 256


class ResidualSearch(NamedTuple):
    """Searches the residuals after regression on some activities, which are its functions' argument."""

    seeds: Callable[[Array], sp.csc_array]
    explore: Callable[[Array], Modules]


class Context:
    """What seedings, fusions and refinements work with. Vectors are the columns of a dense or sparse matrix."""

    def __init__(
        self,
        finder: BaseFinder,
        grid: Grid,
        *,
        cuts: Cuts | None = None,
        polish: bool = True,
        alpha: float = 0.05,
        found: Modules | None = None,
        new: Modules | None = None,
        residual_search: ResidualSearch | None = None,
    ) -> None:
        sides = finder.sides(finder.rule)
        self._finder = finder
        self._grid = grid
        self._polish = polish
        self._residual_search = residual_search
        self._cached_activity = lru_cache(_CACHED_ACTIVITIES)(partial(_activity, finder))
        #: The values as the normalizer made them, and the annotations. In a null search these are null data.
        self.data: Data = finder.data
        #: The largest p-value that a module may have.
        self.alpha: float = alpha
        #: The modules of the rounds so far. It is empty in the first round.
        self.found: Modules = Modules.empty(*finder.data.shape) if found is None else found
        #: Those of them that the last round added.
        self.new: Modules = self.found[:0] if new is None else new
        #: The gene thresholds being scanned.
        self.var_thresholds: Array = grid.var
        #: The observation thresholds being scanned.
        self.obs_thresholds: Array = grid.obs
        #: For genes and for observations: whether the user left the thresholds open, so that others may be used.
        self.tunable: tuple[bool, bool] = grid.tunable
        #: The directions for genes and for observations.
        self.direction: tuple[Direction, Direction] = finder.rule.var_direction, finder.rule.obs_direction
        #: The range of the genes of each data set. For co-modules there are two, and the thresholds have two columns.
        self.sides: list[slice] = gene_spans(sides)
        #: For each of `sides`, the direction of its genes.
        self.var_directions: list[Direction] = [side.rule.var_direction for side in sides]
        # These three are for the package's own plugins, and may change.
        self.cuts: Cuts = Cuts.default(self.sides) if cuts is None else cuts
        self.noise: NoiseModel = finder.noise
        self.standardized = Standardized(finder.data, finder.plain_maps, self.sides, lambda: finder.covariates)

    # The iteration

    def score_obs(self, var_vectors: Matrix) -> Array:
        """``E_G @ var_vectors``: observations by vectors, not thresholded."""
        return _project(self._finder.maps.to_obs, var_vectors)

    def score_var(self, obs_vectors: Matrix) -> Array:
        """``E_C.T @ obs_vectors``: genes by vectors, not thresholded."""
        return _project(self._finder.maps.to_var, obs_vectors)

    def cross(self, genes: Array, apart_from: Array) -> Array:
        """A row for each gene at the positions ``genes``: its `score_var` of its `score_obs`.

        The orthonormal columns ``apart_from`` are regressed out in between. Asking for the same genes again is cheap.
        """
        return self._finder.maps.cross(genes, np.asarray(apart_from, np.float32))

    def iterate(self, seeds: Matrix, var_threshold: ArrayLike, obs_threshold: ArrayLike) -> tuple[Modules, Array]:
        """Iterate each seed, at one pair of thresholds or at one pair each.

        Returns the fixed points, with p-values if there is a test, and the position of the seed behind each.
        """
        return self._iterate(seeds, var_threshold, obs_threshold, self._finder.rule)

    def polish(self, modules: Modules) -> tuple[Modules, Array]:
        """Iterate modules on until their members no longer change, unless the user turned that off.

        Returns those that settle, and their positions.
        """
        if not self._polish:
            return modules, np.arange(len(modules))
        settled, origin = self._settled(modules)
        starts = modules[origin]
        is_same = stayed(starts.var_scores, settled.var_scores, _SAME)
        p_value = np.where(is_same, np.fmin(starts.p_value, settled.p_value), settled.p_value)
        return replace(settled, n_seeds=starts.n_seeds, n_iter=starts.n_iter, p_value=p_value), origin

    # Members and tests

    def var_z(self, obs_vectors: Matrix) -> Array:
        """Like `score_var`, but as z-scores that discount depth and rarely detected genes."""
        vectors = Vectors.from_columns(obs_vectors)
        parts = pmap(lambda batch: self._finder.var_z(vectors.part(batch)), _batches(vectors.n))
        return np.concatenate(parts).T

    def confidence(self, z: Array) -> Array:
        """Each gene's chance of belonging, from genes by modules of z-scores that are high for members.

        A gene is a member if that is above a half.
        """
        return np.vstack([confidence(z[side]) for side in self.sides])

    def test(self, var_vectors: Matrix, *, faint: bool = True) -> Modules:
        """Test gene vectors as they are. The significant ones become modules, with the observations that they pick.

        Without ``faint``, beating the random null searches is not enough: the genes' agreement must prove itself.
        """
        finder = replace(self._finder, admits_faint=faint)
        modules, passed = modules_of_genes(finder, self._grid, var_vectors)
        return modules[passed]

    def measure(self, var_vectors: Matrix) -> Modules:
        """Like `test`, but every vector becomes a module, whatever its p-value."""
        modules, _ = modules_of_genes(self._finder, self._grid, var_vectors)
        return modules

    def adds(self, var_vectors: Matrix, others: Matrix) -> Array:
        """For each gene vector, whether its genes agree significantly once the modules ``others`` are allowed for."""
        given = Vectors.from_columns(others)
        activities = np.empty((given.n, self.data.shape[0]), np.float32)
        for k, (start, stop) in enumerate(pairwise(given.indptr)):
            genes = given.indices[start:stop].tobytes()
            weights = given.values[start:stop].tobytes()
            activities[k] = self._cached_activity(genes, weights)
        alpha = self._finder.alpha
        return self._finder.p_given(Vectors.from_columns(var_vectors), activities.T, down_to=alpha) <= alpha

    def adds_to(self, var_vectors: Matrix, activities: Array) -> Array:
        """The same once all of ``activities``, which is observations by modules, are regressed out."""
        alpha = self._finder.alpha
        return self._finder.p_given(Vectors.from_columns(var_vectors), activities, every=True, down_to=alpha) <= alpha

    # For refinements

    def from_activities(self, activities: ArrayLike) -> tuple[Modules, Array]:
        """Make modules of any factorization, given its activities as observations by factors.

        Each factor gets the genes that follow it, given the other factors. It becomes a module if those pass the test,
        on their own and given the other modules. Returns the modules and the activities, with the modules' first.
        That pair is what a refinement returns.
        """
        return modules_of_activities(self._finder, self._grid, self.standardized, self.cuts, activities)

    def explore(self, activities: Array) -> Modules | None:
        """Search the residuals of ``activities`` for rough fixed points that are significant given them.

        Only refinements can, on one data set, and only with adaptive seedings. Otherwise it returns None.
        """
        return None if self._residual_search is None else self._residual_search.explore(activities)

    def seeds(self, activities: Array) -> sp.csc_array | None:
        """Genes by seeds: where `explore` would start, for a refinement that iterates in a way of its own."""
        return None if self._residual_search is None else self._residual_search.seeds(activities)

    def record(self, *, n_steps: int, converged: bool, objective: float) -> None:
        """Say how a refinement's fit ended. That goes into ``params``, and the user is warned unless it converged."""
        self._finder.record["fit_steps"] = int(n_steps)
        self._finder.record["fit_converged"] = bool(converged)
        self._finder.record["fit_objective"] = float(objective)

    @property
    def z_scores(self) -> LinearOperator:
        """E_C with each gene at mean 0 and deviation 1, less the batches' means. It and its ``.T`` multiply arrays."""
        return self.standardized.z_scores

    @property
    def z_squares(self) -> LinearOperator:
        """The same for the squares of the z-scores, with the batches' means left in. They give standard errors."""
        return self.standardized.z_squares

    @property
    def var_spread(self) -> Array:
        """Each gene's standard deviation in `data`, before E_C scales it."""
        return self.standardized.var_spread

    @property
    def covariates(self) -> Array:
        """Orthonormal columns that span what is not to count as a module: a constant and, for counts, depth."""
        return self.standardized.covariates

    def residual(self, obs_vectors: Array) -> Array:
        """Each column less all that follows the batches and the `covariates`."""
        return self.standardized.residual_columns(obs_vectors)

    def activities(self, fit: Fit, start: Array | None = None) -> Array:
        """Observations by profiles: what `Fit.solve` gives for this data, once the batches' offsets are out."""
        if len(self.sides) > 1:
            raise ValueError("it fits one matrix, and co-modules have two")
        if not len(fit.penalty):
            return np.zeros((self.data.shape[0], 0), np.float32)
        projections = self.standardized.with_batch_means(fit.var_weight[:, None] * fit.profiles)
        batches = self.data.batches
        if batches.any():
            _, offsets = learn(fit, projections, batches, start)
            projections = projections - offsets[batches]
        return fit.solve(projections, start)

    def _iterate(self, seeds: Matrix, t_var: ArrayLike, t_obs: ArrayLike, rule: Rule) -> tuple[Modules, Array]:
        if seeds.ndim != 2 or seeds.shape[0] != self.data.shape[1]:
            raise ValueError(f"seeds must be {self.data.shape[1]} genes by seeds; got shape {seeds.shape}")
        finder = self._finder
        vectors = Vectors.from_columns(seeds)
        t_var = finder.for_each(t_var, vectors.n)
        t_obs = finder.for_each(t_obs, vectors.n)
        modules, origin, _ = finder.fixed_points(vectors, t_var, t_obs, rule)
        return finder.tested(finder.measured(modules)), origin

    def _settled(self, modules: Modules) -> tuple[Modules, Array]:
        """The exact fixed points that the modules lead to, in their order, and which modules have one."""
        finder = self._finder
        is_settled = np.array([digest in finder.polished for digest in digests(modules)], bool)
        rough = modules[~is_settled]
        ends, converged = self._iterate(rough.var_scores, rough.var_threshold, rough.obs_threshold, finder.rule.exact())
        finder.polished.update(digests(ends))
        settled = Modules.concat([ends, finder.tested(modules[is_settled])])
        origin = np.append(np.flatnonzero(~is_settled)[converged], np.flatnonzero(is_settled))
        return settled[np.argsort(origin)], np.sort(origin)


def _activity(finder: BaseFinder, genes: bytes, weights: bytes) -> Array:
    """The activity of one gene vector, which comes as bytes so that it can be the key of a cache."""
    indices = np.frombuffer(genes, np.int32).copy()
    values = np.frombuffer(weights, np.float32).copy()
    vector = Vectors(np.array([0, len(indices)]), indices, values)
    return finder.activities(vector)[:, 0]


def _project(through: Projection, columns: Matrix) -> Array:
    checkpoint()
    if sp.issparse(columns):
        vectors = Vectors.from_columns(columns)
        parts = pmap(lambda batch: through.of_sparse(vectors.part(batch)), _batches(vectors.n))
    else:
        rows = np.ascontiguousarray(np.asarray(columns).T, dtype=np.float32)
        parts = pmap(lambda batch: through.of_dense(rows[batch]), _batches(len(rows)))
    return np.concatenate(parts).T


def _batches(n: int) -> list[slice]:
    """As many vectors as the kernel takes at once. There is always a batch, so that no vectors give an empty result."""
    return [slice(start, min(start + LANES, n)) for start in range(0, max(n, 1), LANES)]
