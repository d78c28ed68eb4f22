"""The default fusion: one fixed point for each program."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from ..compute.linalg import centred_unit_columns
from ..isa.modules import Modules
from ..search.carriers import has_several_carriers, midpoint_thresholds
from ..search.context import Context
from ..search.sides import obs_scores_by_side
from ..types import Array, height

#: Candidates this alike in genes and observations are one, and only the best is judged.
_REPEAT = 0.9


@dataclass(frozen=True)
class Programs:
    """One module for each program, without repeats, unions or mixtures.

    A module needs ``min_genes`` genes. At least ``min_novelty`` of the signal that its genes share
    must be left once the other modules are regressed out.
    """

    min_genes: int = 3
    min_novelty: float = 0.08

    def __call__(self, candidates: Modules, context: Context) -> Modules:
        n_old = len(context.found)
        fresh = candidates[n_old:]
        fresh = fresh[(fresh.n_vars >= self.min_genes) & has_several_carriers(fresh.obs_scores)]
        fresh = fresh[np.argsort(fresh.chance - fresh.z, kind="stable")]
        leader = fresh.similar(_REPEAT)
        # Two modules that split the data between them are each other's mirror image, but share no gene.
        leader = np.where(abs(fresh.var_scores * fresh.var_scores[:, leader]).sum(0) > 0, leader, np.arange(len(fresh)))
        pool = Modules.concat([candidates[:n_old], context.polish(fresh.merged(leader))[0]])
        if len(pool) == n_old:
            return pool
        judge, chosen = _Judge(pool, context), list(range(n_old))
        for i in range(n_old, len(pool)):
            novelty, used = judge.novelty(i, chosen)
            if novelty >= self.min_novelty and context.adds(pool.var_scores[:, [i]], pool.var_scores[:, used])[0]:
                chosen.append(i)
        # A union may have come before its parts.
        while len(chosen) > 1:
            left = [judge.novelty(i, [j for j in chosen if j != i])[0] for i in chosen]
            if min(left) >= self.min_novelty:
                break
            del chosen[np.argmin(left)]
        old, new = [i for i in chosen if i < n_old], [i for i in chosen if i >= n_old]
        if not (context.tunable[0] and new):
            return pool[chosen]
        own = np.column_stack([judge.rest(i, [j for j in chosen if j != i])[0].sum(0) for i in new])
        return Modules.concat([pool[old], _resized(pool[new], own, context)])


def _resized(modules: Modules, own: Array, context: Context) -> Modules:
    """Each module at the thresholds that pass as many as belong to its ``own`` activity, if that suits it."""
    activity, way = centred_unit_columns(own) * context.data.shape[0] ** 0.5, context.direction[1]
    t_obs = midpoint_thresholds(activity, way).round(1) if context.tunable[1] else modules.obs_threshold
    obs = activity * (height(activity, way) > t_obs)
    z = context.var_z(obs)
    z *= np.sign((modules.var_scores * z).sum(0) * modules.var_scores.sum(0))
    members = context.confidence(np.abs(z) if context.direction[0] == "both" else z) > 0.5
    sizes, seeds = members.sum(0).clip(1, len(z) - 1), z * members * np.sign(modules.var_scores.sum(0))
    scores = height(
        centred_unit_columns(context.score_var(obs * np.sign(modules.obs_scores.multiply(obs).sum(0)))),
        context.direction[0],
    )
    ordered, each = -np.sort(-scores, axis=0) * len(z) ** 0.5, np.arange(len(modules))
    t_var = (ordered[sizes - 1, each] + ordered[sizes, each]).astype(float) / 2
    ends, origin = context.iterate(seeds, t_var.round(1), t_obs)
    ends, settled = context.polish(ends)
    starts = modules[origin := origin[settled]]
    same = _jaccard(ends, members[:, origin]) > _jaccard(starts, members[:, origin])
    # It is the same program, so the test that it has passed still counts.
    ends = replace(ends, n_seeds=starts.n_seeds, n_iter=starts.n_iter, p_value=starts.p_value)
    each[origin[same]] = len(modules) + np.flatnonzero(same)
    return Modules.concat([modules, ends])[each]


def _jaccard(modules: Modules, members: Array) -> Array:
    genes = modules.var_scores.toarray() != 0
    return (genes & members).sum(0) / (genes | members).sum(0)


class _Judge:
    """Regresses a module's activity on others', with coefficients that cannot be negative.

    A union is then the sum of its parts, but a part is no sum of the union and the other parts. What the two
    halves of its genes still share afterwards is its own. The halves of a co-module are its sides.
    """

    def __init__(self, modules: Modules, context: Context) -> None:
        if len(context.sides) > 1:
            first, second = (
                centred_unit_columns(context.residual(own)) for own in obs_scores_by_side(modules.var_scores, context)
            )
        else:
            first, second = (context.score_obs(half) for half in modules.dealt(2))
        self._halves = np.stack([(half - half.mean(0)).T for half in (first, second)], axis=1)
        self._activities, self._signed = (
            np.ascontiguousarray(centred_unit_columns(first + second).T),
            context.direction[0] == "both",
        )

    def novelty(self, i: int, others: list[int]) -> tuple[float, Array]:
        """The share of the module's signal that ``others`` leave, and those of them that explain the rest."""
        (rest, used), halves = self.rest(i, others), self._halves[i]
        return rest[0] @ rest[1] / max(halves[0] @ halves[1], 1e-30), used

    def rest(self, i: int, others: list[int]) -> tuple[Array, Array]:
        """What ``others`` leave of the module's two halves, and those of them that took part."""
        used, halves = np.array(others, int), self._halves[i]
        basis = self._activities[used]
        products = basis @ basis.T + 1e-4 * np.eye(len(used))
        if others and not self._signed:
            root = np.linalg.cholesky(products)
            positive = nnls(root.T, np.linalg.solve(root, basis @ self._activities[i]), maxiter=50 * len(used))[0] > 0
            used, basis, products = used[positive], basis[positive], products[np.ix_(positive, positive)]
        return halves - np.linalg.solve(products, basis @ halves.T).T @ basis, used
