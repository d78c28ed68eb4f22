"""What plugins may ask of a data set under analysis."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ..compute.parallel import checkpoint, pmap
from ..compute.simd import LANES
from ..compute.vectors import Vectors
from ..isa.iteration import Rule, places
from ..isa.modules import Modules, digests, stayed, unmeasured
from ..matrix.batches import centred
from ..matrix.data import Data
from ..operators.projections import Projection, Projections
from ..operators.z_scores import ZScores, side_by_side, squares
from ..significance.membership import confidence
from ..types import Array, Direction, Matrix
from .finder import BaseFinder, Grid

if TYPE_CHECKING:
    from ..fit.model import Fit

#: A polished module keeps the test that it passed if its genes keep this squared cosine.
_SAME = 0.8
#: Test after test is given the same modules, so this many of their activities are kept.
_REMEMBERED = 256


class Rest(NamedTuple):
    """What can be asked of the data that some activities leave."""

    seeds: Callable[[Array], sp.csc_array]
    explore: Callable[[Array], Modules]


class Context:
    """What seedings, fusions and refinements work with. Vectors are the columns of a dense or sparse matrix."""

    def __init__(
        self,
        finder: BaseFinder,
        grid: Grid,
        *,
        polish: bool = True,
        alpha: float = 0.05,
        found: Modules | None = None,
        new: Modules | None = None,
        rest: Rest | None = None,
    ) -> None:
        self._finder, self._polish, self._rest = finder, polish, rest
        self._activity = lru_cache(_REMEMBERED)(partial(_activity, finder))
        #: The values and annotations. During the significance test these are null data.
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
        self.sides: list[slice] = places(finder.sides(finder.rule))
        #: For each of `sides`, the direction of its genes.
        self.var_directions: list[Direction] = [side.rule.var_direction for side in finder.sides(finder.rule)]

    def score_obs(self, var_vectors: Matrix) -> Array:
        """``E_G @ var_vectors``: observations by vectors, not thresholded."""
        return _project(self._finder.maps.to_obs, var_vectors)

    def score_var(self, obs_vectors: Matrix) -> Array:
        """``E_C.T @ obs_vectors``: genes by vectors, not thresholded."""
        return _project(self._finder.maps.to_var, obs_vectors)

    def cross(self, genes: Array, apart_from: Array) -> Array:
        """A row for each gene at the positions ``genes``: its `score_var` of its `score_obs`.

        The orthonormal columns ``apart_from`` are taken out in between. Asking for the same genes again is cheap.
        """
        return self._finder.maps.cross(genes, np.asarray(apart_from, np.float32))

    def var_z(self, obs_vectors: Matrix) -> Array:
        """Like `score_var`, but as z-scores that discount depth and rarely detected genes."""
        vectors, finder = Vectors.from_columns(obs_vectors), self._finder
        return np.concatenate(pmap(lambda span: finder.var_z(vectors.part(span)), _pieces(vectors.n))).T

    def confidence(self, z: Array) -> Array:
        """From genes by modules of z-scores, higher for members: each gene's chance of belonging. Half is enough."""
        return np.vstack([confidence(z[side]) for side in self.sides])

    def adds(self, var_vectors: Matrix, others: Matrix) -> Array:
        """For each gene vector, whether its genes agree significantly once the modules ``others`` are allowed for."""
        finder, given = self._finder, Vectors.from_columns(others)
        rows = [
            self._activity(given.indices[a:b].tobytes(), given.values[a:b].tobytes()) for a, b in pairwise(given.indptr)
        ]
        known = np.reshape(np.array(rows, np.float32), (given.n, self.data.shape[0])).T
        return finder.p_given(Vectors.from_columns(var_vectors), known, down_to=finder.alpha) <= finder.alpha

    def test(self, var_vectors: Matrix, *, faint: bool = True) -> Modules:
        """Test gene vectors as they are. The significant ones become modules, with the observations that they pick.

        Without ``faint``, beating the random null searches is not enough: the genes' agreement must prove itself.
        """
        finder, var = replace(self._finder, faint=faint), Vectors.from_columns(var_vectors)
        var, (n_obs, n_vars) = var.part(slice(0, var.n)).rescaled(), self.data.shape
        t_var, t_obs = (self._each(np.median(t, axis=0), var.n) for t in (self.var_thresholds, self.obs_thresholds))
        first = t_obs.reshape(var.n, len(self.sides))[:, :1]
        obs = finder.rule.cut(finder.maps.to_obs.of_sparse(var), first, finder.rule.obs_direction)
        scores = var.to_columns(n_vars), obs.to_columns(n_obs)
        modules = unmeasured(*scores, t_var, t_obs, n_seeds=0, n_iter=np.full(var.n, np.nan))
        modules = finder.significant(finder.tested(finder.measured(modules)))
        return modules[modules.strength > 1] if finder.null is None else modules

    def explore(self, activities: Array) -> Modules | None:
        """Search what ``activities`` leave of the data, for rough fixed points that are significant given them.

        Only refinements can, on one data set, and only with adaptive seedings. Otherwise it returns None.
        """
        return None if self._rest is None else self._rest.explore(activities)

    def seeds(self, activities: Array) -> sp.csc_array | None:
        """Genes by seeds: where `explore` would start, for a refinement that iterates in a way of its own."""
        return None if self._rest is None else self._rest.seeds(activities)

    def record(self, *, n_steps: int, converged: bool, objective: float) -> None:
        """Say how a refinement's fit ended. That goes into ``params``, and the user is warned unless it converged."""
        self._finder.record.update(
            fit_steps=int(n_steps), fit_converged=bool(converged), fit_objective=float(objective)
        )

    @cached_property
    def z_scores(self) -> LinearOperator:
        """E_C with each gene at mean 0 and deviation 1, less the batches' means. It and its ``.T`` multiply arrays."""
        return side_by_side([ZScores(maps, self.data.batches) for maps in self._plain], self.sides)

    @cached_property
    def z_squares(self) -> LinearOperator:
        """The same for the squares of the z-scores, with the batches' means left in. They give standard errors."""
        return side_by_side([squares(maps.for_var) for maps in self._plain], self.sides)

    @cached_property
    def var_spread(self) -> Array:
        """Each gene's deviation before E_C scales it: in the data, or in what the normalizer turned that into."""
        views = [maps.for_var for maps in self._plain]
        return np.concatenate(
            [view.data.moments(None, view.scaling.transform, view.scaling.obs_factor).std for view in views]
        )

    @property
    def _plain(self) -> list[Projections]:
        return [part.plain for part in getattr(self._finder, "parts", [self._finder])]

    def activities(self, fit: "Fit", start: Array | None = None) -> Array:
        """Observations by profiles: what `Fit.solve` gives for this data, once the batches' offsets are out."""
        if not isinstance(z := self.z_scores, ZScores):
            raise ValueError("it fits one matrix, and co-modules have two")
        projections, batches = z.with_batches(fit.var_weight[:, None] * fit.profiles), self.data.batches
        from ..fit.offsets import learn

        if batches.any():
            projections = projections - learn(fit, projections, batches, start)[1][batches]
        return fit.solve(projections, start)

    def residual(self, obs_vectors: Array) -> Array:
        """Each column less all that follows the batches and the `covariates`."""
        rest, basis = centred(obs_vectors, self.data.batches).T, self.covariates
        return (rest - rest @ basis @ basis.T).T

    @property
    def covariates(self) -> Array:
        """Orthonormal columns that span what is not to count as a module: a constant and, for counts, depth."""
        return self._finder.covariates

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
        finder = self._finder
        is_done = np.array([digest in finder.polished for digest in digests(modules)], bool)
        rough, done = modules[~is_done], finder.tested(modules[is_done])
        ends, origin = self._iterate(rough.var_scores, rough.var_threshold, rough.obs_threshold, finder.rule.exact())
        finder.polished.update(digests(ends))
        origin = np.append(np.flatnonzero(~is_done)[origin], np.flatnonzero(is_done))
        settled, origin = Modules.concat([ends, done])[np.argsort(origin)], np.sort(origin)
        same = stayed(modules.var_scores[:, origin], settled.var_scores, _SAME)
        p_value = np.where(same, np.fmin(modules.p_value[origin], settled.p_value), settled.p_value)
        return replace(settled, n_seeds=modules.n_seeds[origin], n_iter=modules.n_iter[origin], p_value=p_value), origin

    def _each(self, threshold: ArrayLike, n: int) -> Array:
        """A threshold for each of ``n`` vectors, and for each side if there are two."""
        t = np.asarray(threshold, float)
        return np.broadcast_to(t, n) if len(self.sides) == 1 else np.broadcast_to(t if n else 0.0, (n, 2))

    def _iterate(self, seeds: Matrix, t_var: ArrayLike, t_obs: ArrayLike, rule: Rule) -> tuple[Modules, Array]:
        if seeds.ndim != 2 or seeds.shape[0] != self.data.shape[1]:
            raise ValueError(f"seeds must be {self.data.shape[1]} genes by seeds; got shape {seeds.shape}")
        vectors = Vectors.from_columns(seeds)
        t_var, t_obs = self._each(t_var, vectors.n), self._each(t_obs, vectors.n)
        modules, origin, _ = self._finder.fixed_points(vectors, t_var, t_obs, rule)
        return self._finder.tested(self._finder.measured(modules)), origin


def _activity(finder: BaseFinder, indices: bytes, values: bytes) -> Array:
    genes, weights = np.frombuffer(indices, np.int32).copy(), np.frombuffer(values, np.float32).copy()
    return finder.activities(Vectors(np.array([0, len(genes)]), genes, weights))[:, 0]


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
    return [slice(start, min(start + LANES, n)) for start in range(0, max(n, 1), LANES)]
