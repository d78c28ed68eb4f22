"""`Context`, through which plugins run the iteration and the significance test on the data."""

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
    """The data under analysis and the operations on it, as seedings, fusions and refinements get them.

    A *gene vector* has a weight for each gene, and an *observation vector* a weight for each observation. The methods
    take several vectors at once, as the columns of a dense or sparse matrix. E_G and E_C are the two matrices that the
    normalizer returned. Both are observations by genes.
    """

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
        #: The normalized values before centring and scaling, with the annotations. In the permutation test, null data.
        self.data: Data = finder.data
        #: The largest p-value that a module may have.
        self.alpha: float = alpha
        #: The modules that earlier rounds of the search found. It is empty in the first round.
        self.found: Modules = Modules.empty(*finder.data.shape) if found is None else found
        #: The modules in `found` that the previous round added.
        self.new: Modules = self.found[:0] if new is None else new
        #: The gene thresholds at which each seed is iterated.
        self.var_thresholds: Array = grid.var
        #: The observation thresholds at which each seed is iterated.
        self.obs_thresholds: Array = grid.obs
        #: For genes and for observations: whether the thresholds are the package's defaults, which a plugin may vary.
        self.tunable: tuple[bool, bool] = grid.tunable
        #: For genes and for observations: whether high scores are kept (``"up"``), low ones (``"down"``) or ``"both"``.
        self.direction: tuple[Direction, Direction] = finder.rule.var_direction, finder.rule.obs_direction
        #: A slice with the genes of each modality. Only co-modules have two, and their thresholds have two columns.
        self.sides: list[slice] = gene_spans(sides)
        #: For each of `sides`, the direction of its genes.
        self.var_directions: list[Direction] = [side.rule.var_direction for side in sides]
        # These three are for the package's own plugins, and may change.
        self.cuts: Cuts = Cuts.default(self.sides) if cuts is None else cuts
        self.noise: NoiseModel = finder.noise
        self.standardized = Standardized(finder.data, finder.plain_maps, self.sides, lambda: finder.covariates)

    # The iteration

    def score_obs(self, var_vectors: Matrix) -> Array:
        """Score the observations for each gene vector: ``E_G @ var_vectors``. No threshold is applied."""
        return _project(self._finder.maps.to_obs, var_vectors)

    def score_var(self, obs_vectors: Matrix) -> Array:
        """Score the genes for each observation vector: ``E_C.T @ obs_vectors``. No threshold is applied."""
        return _project(self._finder.maps.to_var, obs_vectors)

    def cross(self, genes: Array, apart_from: Array) -> Array:
        """Measure how strongly some genes covary with all genes. The result has shape ``(len(genes), n_vars)``.

        ``genes`` holds positions. For each of those genes, the row is `score_var` applied to the gene's `score_obs`.
        The orthonormal columns ``apart_from``, which have a row for each observation, are regressed out between the two
        steps. A second call for the same genes is fast.
        """
        return self._finder.maps.cross(genes, np.asarray(apart_from, np.float32))

    def iterate(
        self, seeds: Matrix, var_threshold: ArrayLike, obs_threshold: ArrayLike, *, faint: bool = True
    ) -> tuple[Modules, Array]:
        """Run the iteration from each column of ``seeds``. A threshold is one number, or one for each seed.

        Returns the fixed points, and for each the position of the seed that led to it. Seeds that do not converge are
        left out. The fixed points have p-values unless the test is turned off, and may not be significant. ``faint``
        is as in `test`.
        """
        finder = replace(self._finder, admits_faint=faint and self._finder.admits_faint)
        return _iterate(finder, seeds, var_threshold, obs_threshold, finder.rule)

    def polish(self, modules: Modules) -> tuple[Modules, Array]:
        """Iterate the modules further, to a much smaller tolerance. With ``polish=False`` they are left as they are.

        Returns the modules that converged, and their positions in ``modules``.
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
        """Like `score_var`, but gives z-scores that are corrected for depth and for the skewness of rare genes."""
        vectors = Vectors.from_columns(obs_vectors)
        parts = pmap(lambda batch: self._finder.var_z(vectors.part(batch)), _batches(vectors.n))
        return np.concatenate(parts).T

    def confidence(self, z: Array) -> Array:
        """Turn the genes' z-scores into the probability that each gene belongs to each module.

        ``z`` is genes by modules, with its signs chosen so that members are high. The package counts a gene as a member
        if its probability is above 0.5.
        """
        return np.vstack([confidence(z[side]) for side in self.sides])

    def test(self, var_vectors: Matrix, *, faint: bool = True) -> Modules:
        """Test gene vectors without iterating them, and return the significant ones as modules.

        A module's observations are those that pass the median observation threshold. In continuous data, a faint module
        can pass by the permutation test alone. With ``faint=False`` and a built-in null model, it must pass the union
        bound.
        """
        finder = replace(self._finder, admits_faint=faint)
        modules, passed = modules_of_genes(finder, self._grid, var_vectors)
        return modules[passed]

    def measure(self, var_vectors: Matrix) -> Modules:
        """Like `test`, but every vector becomes a module, whatever its p-value."""
        modules, _ = modules_of_genes(self._finder, self._grid, var_vectors)
        return modules

    def adds(self, var_vectors: Matrix, others: Matrix) -> Array:
        """For each gene vector, whether it is still significant given other modules.

        ``others`` holds the gene vectors of those modules.
        """
        given = Vectors.from_columns(others)
        activities = np.empty((given.n, self.data.shape[0]), np.float32)
        for k, (start, stop) in enumerate(pairwise(given.indptr)):
            genes = given.indices[start:stop].tobytes()
            weights = given.values[start:stop].tobytes()
            activities[k] = self._cached_activity(genes, weights)
        alpha = self._finder.alpha
        return self._finder.p_given(Vectors.from_columns(var_vectors), activities.T, down_to=alpha) <= alpha

    def adds_to(self, var_vectors: Matrix, activities: Array) -> Array:
        """Like `adds`, but the other modules are given as observations by modules, and all are regressed out."""
        alpha = self._finder.alpha
        return self._finder.p_given(Vectors.from_columns(var_vectors), activities, every=True, down_to=alpha) <= alpha

    # For refinements

    def from_activities(self, activities: ArrayLike) -> tuple[Modules, Array]:
        """Turn the factors of any factorization into modules. ``activities`` is observations by factors.

        Each factor's genes are found by regressing all genes on the factors. A factor becomes a module if its genes are
        significant, both alone and given the other modules.

        Returns the modules, and the activities reordered so that the modules' columns come first. A refinement can
        return this pair as it is.
        """
        return modules_of_activities(self._finder, self._grid, self.standardized, self.cuts, activities)

    def explore(self, activities: Array) -> Modules | None:
        """Search for further modules after regressing out ``activities``, which is observations by modules.

        Returns fixed points that are significant given those activities. They are not polished. Returns None unless the
        caller is a refinement, the run has an adaptive seeding, and it is not a search for co-modules.
        """
        return None if self._residual_search is None else self._residual_search.explore(activities)

    def seeds(self, activities: Array) -> sp.csc_array | None:
        """The seeds from which `explore` would start, as genes by seeds, or None where `explore` returns None.

        This is for a refinement that has an iteration of its own.
        """
        return None if self._residual_search is None else self._residual_search.seeds(activities)

    def record(self, *, n_steps: int, converged: bool, objective: float) -> None:
        """Record in the result's ``params`` how a refinement's fit ended. Unless it converged, the user is warned."""
        self._finder.record["fit_steps"] = int(n_steps)
        self._finder.record["fit_converged"] = bool(converged)
        self._finder.record["fit_objective"] = float(objective)

    @property
    def z_scores(self) -> LinearOperator:
        """E_C as z-scores: each gene has mean 0 and standard deviation 1, and the batch means are subtracted.

        It is a linear operator of observations by genes, so use it as ``z_scores @ array`` or ``z_scores.T @ array``.
        """
        return self.standardized.z_scores

    @property
    def z_squares(self) -> LinearOperator:
        """The squared z-scores as a linear operator, for standard errors. The batch means are not subtracted."""
        return self.standardized.z_squares

    @property
    def var_spread(self) -> Array:
        """Each gene's standard deviation in `data`, before E_C scales it."""
        return self.standardized.var_spread

    @property
    def covariates(self) -> Array:
        """The covariates, as orthonormal columns over the observations: a constant and, for counts, depth."""
        return self.standardized.covariates

    def residual(self, obs_vectors: Array) -> Array:
        """The residual of each observation vector, after regression on the batches and the `covariates`."""
        return self.standardized.residual_columns(obs_vectors)

    def activities(self, fit: Fit, start: Array | None = None) -> Array:
        """The activities that ``fit`` gives for this data, as observations by profiles, corrected for batches.

        With ``start``, an earlier result, a non-negative fit takes only a few steps from there. See `Fit.solve`.
        """
        if len(self.sides) > 1:
            raise ValueError("it fits one matrix, and co-modules have two; for co-modules, return (modules, None)")
        if not len(fit.penalty):
            return np.zeros((self.data.shape[0], 0), np.float32)
        projections = self.standardized.with_batch_means(fit.var_weight[:, None] * fit.profiles)
        batches = self.data.batches
        if batches.any():
            _, offsets = learn(fit, projections, batches, start)
            projections = projections - offsets[batches]
        return fit.solve(projections, start)

    def _settled(self, modules: Modules) -> tuple[Modules, Array]:
        """The exact fixed points that the modules lead to, in their order, and which modules have one."""
        finder = self._finder
        is_settled = np.array([digest in finder.polished for digest in digests(modules)], bool)
        rough = modules[~is_settled]
        ends, converged = _iterate(
            finder, rough.var_scores, rough.var_threshold, rough.obs_threshold, finder.rule.exact()
        )
        finder.polished.update(digests(ends))
        settled = Modules.concat([ends, finder.tested(modules[is_settled])])
        origin = np.append(np.flatnonzero(~is_settled)[converged], np.flatnonzero(is_settled))
        return settled[np.argsort(origin)], np.sort(origin)


def _iterate(
    finder: BaseFinder, seeds: Matrix, t_var: ArrayLike, t_obs: ArrayLike, rule: Rule
) -> tuple[Modules, Array]:
    n_vars = finder.data.shape[1]
    if seeds.ndim != 2 or seeds.shape[0] != n_vars:
        raise ValueError(f"seeds must be {n_vars} genes by seeds; got shape {seeds.shape}")
    vectors = Vectors.from_columns(seeds)
    t_var = finder.for_each(t_var, vectors.n)
    t_obs = finder.for_each(t_obs, vectors.n)
    modules, origin, _ = finder.fixed_points(vectors, t_var, t_obs, rule)
    return finder.tested(finder.measured(modules)), origin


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
