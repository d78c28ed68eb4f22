"""Chooses one fixed point for each program, by forward selection and backward elimination."""

import numpy as np

from ..compute.linalg import centred_unit_columns
from ..compute.mixture import RIDGE, Mixture
from ..isa.modules import Modules
from ..search.carriers import has_several_carriers
from ..search.context import Context
from ..search.sides import obs_scores_by_side
from ..types import Array
from .resizing import resized

#: Candidates that correlate this well in genes and observations are one, and only the strongest is judged.
_REPEAT = 0.9


def choose_programs(candidates: Modules, context: Context, min_genes: int, min_novelty: float) -> Modules:
    """The modules so far and the new candidates, without repeats, unions or mixtures."""
    n_old = len(context.found)
    polished, _ = context.polish(_without_repeats(candidates[n_old:], min_genes))
    pool = Modules.concat([candidates[:n_old], polished])
    if len(pool) == n_old:
        return pool
    novelty = _Novelty(pool, context)

    chosen = list(range(n_old))
    for k in range(n_old, len(pool)):
        share, explaining = novelty.given(k, chosen)
        if share >= min_novelty and context.adds(pool.var_scores[:, [k]], pool.var_scores[:, explaining])[0]:
            chosen.append(k)
    while len(chosen) > 1:  # a union may have come before its parts
        shares = [novelty.given(k, _without(chosen, k))[0] for k in chosen]
        if min(shares) >= min_novelty:
            break
        del chosen[np.argmin(shares)]

    old = [k for k in chosen if k < n_old]
    new = [k for k in chosen if k >= n_old]
    if not context.tunable[0] or not new:
        return pool[chosen]
    unshared = [novelty.residuals(k, _without(chosen, k))[0].sum(0) for k in new]
    return Modules.concat([pool[old], resized(pool[new], np.column_stack(unshared), context)])


def _without(positions: list[int], k: int) -> list[int]:
    return [other for other in positions if other != k]


def _without_repeats(modules: Modules, min_genes: int) -> Modules:
    """The strongest of each group of near-identical modules, if it is large enough. The strongest come first."""
    modules = modules[(modules.n_vars >= min_genes) & has_several_carriers(modules.obs_scores)]
    modules = modules[np.argsort(modules.chance - modules.z, kind="stable")]
    leader = modules.similar(_REPEAT)
    # Two modules that split the data between them are each other's mirror image, but share no gene.
    shares_genes = abs(modules.var_scores * modules.var_scores[:, leader]).sum(0) > 0
    return modules.merged(np.where(shares_genes, leader, np.arange(len(modules))))


class _Novelty:
    """How much of a module's signal is no sum of other modules.

    Noise would count as novel too. So the genes are split into two halves, whose noise is independent, and the signal
    is the covariance of the halves. The halves of a co-module are its sides.
    """

    def __init__(self, modules: Modules, context: Context) -> None:
        if len(context.sides) > 1:
            sides = obs_scores_by_side(modules.var_scores, context)
            halves = [centred_unit_columns(context.residual(side)) for side in sides]
        else:
            halves = [context.score_obs(genes) for genes in modules.dealt(2)]
        #: Shape ``(n_modules, 2, n_obs)``.
        self._halves = np.stack([(half - half.mean(0)).T for half in halves], axis=1)
        #: Shape ``(n_modules, n_obs)``.
        self._activities = np.ascontiguousarray(centred_unit_columns(halves[0] + halves[1]).T)
        self._gram = self._activities @ self._activities.T
        self._signed = context.direction[0] == "both"

    def given(self, k: int, others: list[int]) -> tuple[float, Array]:
        """The share of module k's signal that ``others`` leave, and those of them that explain the rest."""
        residuals, explaining = self.residuals(k, others)
        first, second = self._halves[k]
        return residuals[0] @ residuals[1] / max(first @ second, 1e-30), explaining

    def residuals(self, k: int, others: list[int]) -> tuple[Array, Array]:
        """The residuals of module k's two halves, and those of the ``others`` that they were regressed on."""
        explaining = np.array(others, int)
        if not self._signed:
            mixture = Mixture(self._gram[np.ix_(explaining, explaining)])
            explaining = explaining[mixture.weights(self._gram[explaining, k]) > 0]
        components = self._activities[explaining]
        products = self._gram[np.ix_(explaining, explaining)]
        halves = self._halves[k]
        slopes = np.linalg.solve(products + RIDGE * np.eye(len(products)), components @ halves.T)
        return halves - slopes.T @ components, explaining
