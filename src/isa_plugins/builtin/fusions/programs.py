"""The default fusion: one module for each program."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import compress

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from isa_plugins import Context, Modules
from isa_plugins.hookspecs import Array

from ..helpers.linalg import by_side, spread_over, unit
from .tuning import tune

#: Activities that correlate this well are one program, whatever their genes.
_SAME = 0.96
#: The strongest distinct candidates are considered, and no more than this many in a round.
_MOST = 1500
#: Candidates this alike in genes and observations are one, and only the best is judged.
_REPEAT = 0.95
#: What parts have in common is a program of its own if it is this much stronger than any of them.
_STRONGER = 1.3
#: Modules this many times weaker than another are its subtypes, and not its parts.
_SUBTYPE = 2.5
#: The parts of a mixture hold at least this share of its gene weight.
_COVERED = 0.5


@dataclass(frozen=True)
class Programs:
    """One module for each program, at the thresholds that fit it, without unions or mixtures.

    A module needs ``min_genes`` genes. At least ``min_novelty`` of the signal that its genes share
    must be left once the other modules are regressed out, and a third more if they hold its genes.
    """

    min_genes: int = 3
    min_novelty: float = 0.08

    def __call__(self, candidates: Modules, context: Context) -> Modules:
        n_old = len(context.found)
        fresh = candidates[n_old:]
        fresh = fresh[self._admissible(fresh)]
        fresh = fresh[np.argsort(fresh.chance - fresh.z, kind="stable")]
        fresh, of_pairs = fresh.merged(fresh.similar(_REPEAT))[:_MOST], len(context.sides) > 1
        # Two sides have too many thresholds to tune, so only versions that settle as they are can stand for a program.
        pool = Modules.concat([candidates[:n_old], context.polish(fresh)[0] if of_pairs else fresh])
        if len(pool) == n_old:
            return pool
        judge = _Judge(pool, context, self.min_novelty)
        chosen = judge.prune(judge.extend(list(range(n_old))), safe=n_old)
        if not chosen:
            return pool[:0]
        pool = pool.merged(judge.nearest(chosen))[np.searchsorted(np.unique(judge.nearest(chosen)), chosen)]
        is_new = np.array(chosen) >= n_old
        new = pool[is_new] if of_pairs else tune(pool[is_new], pool[~is_new], context, self._admissible)
        modules = Modules.concat([pool[~is_new], new])
        if not len(modules):
            return modules
        judge = _Judge(modules, context, self.min_novelty)
        return modules[judge.prune(list(range(len(modules))))]

    def _admissible(self, modules: Modules) -> Array:
        """Enough genes, and not carried by one observation."""
        return (modules.n_vars >= self.min_genes) & spread_over(modules.obs_scores)


class _Judge:
    """Decides whether a module adds anything to others.

    The module's activity is regressed on theirs, with coefficients that cannot be negative: a union
    is the sum of its parts, but a part is no sum of the union and the other parts. What the two
    halves of its genes still share afterwards is its own. The halves of a co-module are its sides.
    """

    def __init__(self, modules: Modules, context: Context, min_novelty: float) -> None:
        self._modules, self._context, self._min_novelty = modules, context, min_novelty
        if len(context.sides) > 1:
            first, second = (unit(context.residual(own)) for own in by_side(modules.var_scores, context))
        else:
            first, second = (context.score_obs(half) for half in modules.dealt(2))
        # These have a row for each module.
        self._halves = np.stack([(half - half.mean(0)).T for half in (first, second)], axis=1)
        self._activities = np.ascontiguousarray(unit(first + second).T)
        self._correlation = self._activities @ self._activities.T
        self._signed = context.direction[0] == "both"
        self._likeness = np.abs(self._correlation) if self._signed else self._correlation
        self._members = (modules.var_scores != 0).T.toarray("C")
        # The same questions come again and again.
        self._root, self._leftover = lru_cache(1)(self._cholesky), lru_cache(None)(self._regress)
        self._adds = lru_cache(None)(self._test)

    def extend(self, chosen: list[int]) -> list[int]:
        """Add, in order, each later module that the chosen ones do not explain."""
        for i in range(len(chosen), len(self._modules)):
            if self._likeness[i, chosen].max(initial=0) < _SAME and self._adds(i, tuple(chosen)):
                chosen.append(i)
        return chosen

    def prune(self, chosen: list[int], safe: int = 0) -> list[int]:
        """Drop repeats, and then, most explained first, modules that are made of the others, bar the first ``safe``."""
        excess = self._modules.z - self._modules.chance
        kept: list[int] = []
        for i in sorted(chosen, key=lambda i: -excess[i]):
            if self._likeness[i][kept].max(initial=0) < _SAME:
                kept.append(i)
        suspects, genes = [i for i in kept if i >= safe], self._modules.var_scores[:, kept] != 0
        overlaps = dict(zip(kept, (genes.T @ genes).toarray(), strict=True))
        sharing = {i: set(compress(overlaps, row)) - {i} for i, row in overlaps.items()}
        while suspects := [i for i in suspects if self._is_mixture(i, [j for j in kept if j in sharing[i]])]:
            worst = min(suspects, key=lambda i: self._leftover(i, tuple(j for j in kept if j != i))[0])
            kept, suspects = [i for i in kept if i != worst], [i for i in suspects if i != worst]
        return sorted(kept)

    def nearest(self, chosen: list[int]) -> Array:
        """For each module, the chosen one that it is a version of, or itself."""
        best = np.array(chosen)[self._likeness[:, chosen].argmax(1)]
        own = np.arange(len(best))
        return np.where(self._likeness[own, best] >= _SAME, best, own)

    def _is_mixture(self, i: int, sharing: list[int]) -> bool:
        """Whether it is made of the modules that it shares genes with."""
        parts = np.array(sharing, int)
        if any(size[i] > _STRONGER * size[parts].max(initial=0) for size in (self._modules.z, self._modules.strength)):
            return False
        strong = tuple(parts[self._modules.z[parts] > self._modules.z[i] / _SUBTYPE].tolist())
        return self._leftover(i, strong)[1] >= _COVERED and not self._adds(i, strong)

    def _test(self, i: int, others: tuple[int, ...]) -> bool:
        (novelty, cover, used), scores = self._leftover(i, others), self._modules.var_scores
        if novelty < self._min_novelty * (1 + cover / 3):
            return False
        return bool(self._context.adds(scores[:, i : i + 1], scores[:, used])[0])

    def _regress(self, i: int, others: tuple[int, ...]) -> tuple[float, float, Array]:
        """The share of signal left, the share of gene weight that the explaining modules hold, and those modules."""
        used, root = np.array(others, int), self._root(others)
        if others and not self._signed:
            target = solve_triangular(root, self._correlation[i, used], lower=True, check_finite=False)
            positive = nnls(root.T, target, maxiter=50 * len(others))[0] > 0
            used, root = used[positive], root[positive]
        if not len(used):
            return 1.0, 0.0, used
        halves, basis = self._halves[i], self._activities[used]
        residuals = halves - np.linalg.solve(root @ root.T, basis @ halves.T).astype(np.float32).T @ basis
        genes, weights = self._genes(i)
        novelty = residuals[0] @ residuals[1] / max(halves[0] @ halves[1], 1e-30)
        return novelty, weights @ self._members[used].any(0)[genes], used

    def _cholesky(self, positions: tuple[int, ...]) -> Array:
        return np.linalg.cholesky(self._correlation[np.ix_(positions, positions)] + 1e-4 * np.eye(len(positions)))

    def _genes(self, i: int) -> tuple[Array, Array]:
        genes, scores = _column(self._modules.var_scores, i)
        return genes, scores**2 / (scores**2).sum()


def _column(matrix: sp.csc_array, i: int) -> tuple[Array, Array]:
    entries = slice(matrix.indptr[i], matrix.indptr[i + 1])
    return matrix.indices[entries], matrix.data[entries]
