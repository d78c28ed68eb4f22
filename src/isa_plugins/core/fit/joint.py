"""The joint fit: fixed points propose modules, the test admits them, and one objective decides."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..compute.linalg import centred_unit_columns
from ..isa.modules import Modules
from ..search.carriers import has_several_carriers, midpoint_thresholds
from ..search.context import Context
from ..search.sides import obs_scores_by_side
from ..seeds.common import peaks
from ..seeds.noise_level import is_quiet
from ..seeds.subtypes import inside
from ..types import Array, height
from . import members as report
from . import problems
from .model import Fit
from .moves import added, offers, promising, pruned
from .objective import MAX_STEPS, State, descend

#: Two genes that agree are a pair of neighbours or of paralogues, and no program.
_FEWEST = 3


@dataclass(frozen=True)
class Joint:
    """Fit the modules together: each is projected on the data less what the others explain.

    What the fit leaves is then searched, for as long as that adds modules, and at most ``max_rounds`` times.
    """

    max_rounds: int = 50

    def __post_init__(self) -> None:
        if not isinstance(self.max_rounds, int) or self.max_rounds < 0:
            raise ValueError(f"max_rounds must be a whole number from 0 up; got {self.max_rounds!r}")

    def explores(self, context: Context) -> bool:
        """Whether it will search what its fit leaves."""
        return self.max_rounds > 0 and len(context.sides) == 1

    def __call__(self, modules: Modules, context: Context) -> tuple[Modules, Fit | None]:
        run = _Run(context)
        state, exhausted = run.improved(run.empty, modules), True
        for _ in range(self.max_rounds if len(state.origin) else 0):
            before, state = state, run.improved(state, run.proposals(state))
            if exhausted := len(state.origin) <= len(before.origin):
                break
        context.record(n_steps=run.n_steps, converged=run.converged and exhausted, objective=run.objective(state))
        return run.result(state) if len(state.origin) else (modules[:0], None)


class _Run:
    """One fit, and the fixed points that were proposed to it."""

    def __init__(self, context: Context) -> None:
        (n_obs, n_vars), is_bulk = context.data.shape, problems.is_bulk(context)
        self._context, self._is_pair = context, len(context.sides) > 1
        self._of_cells = context.data.of_cells and not self._is_pair
        self._is_nonnegative = self._of_cells and context.direction == ("up", "up")
        self._problem = problems.whitened(context) if is_bulk else problems.standardized(context)
        self._weight = (context.var_spread if is_bulk else np.ones(n_vars)).astype(np.float32)
        self._proposed = context.found[:0]
        self.empty = State(np.zeros((0, n_obs), np.float32), np.zeros((0, n_vars), np.float32), np.zeros(0, int))
        self.n_steps, self.converged, self._opened = 0, True, self.empty.origin

    def objective(self, state: State) -> float:
        return state.value + float(self._problem.costs(state.activity, state.value).sum())

    def proposals(self, state: State) -> Modules:
        """The seeds that lead to something worth its cost in what the modules leave, and that pass the test."""
        context, problem = self._context, self._problem
        if self._is_pair:  # one that has drifted to a side's own module gets another try, with that out of its way
            return context.found
        if (seeds := context.seeds(state.activity.T)) is None:
            return self._proposed[:0]
        if self._is_nonnegative:
            is_new, self._opened = ~np.isin(state.origin, self._opened), state.origin
            seeds = sp.hstack([seeds, sp.csc_array(inside(state.activity, is_new, context))], format="csc")
        genes = (promising(problem, state, self._profiles(seeds)) / self._weight).T
        # Where modules exclude each other, the last one is not left over: it is what falls where the others rise.
        total = state.activity.sum(0, keepdims=True)
        idle = peaks(-problem.var.project(np.sign(total) * np.sqrt(np.abs(total))).T)
        genes = np.hstack([genes, idle[:, idle.any(0)]])
        # Null data is pure noise, so it can vouch for a faint module only where the rest looks like that.
        faint = self._of_cells or is_quiet(context, np.linalg.qr(centred_unit_columns(state.activity.T))[0])
        if not len(found := context.test(genes, faint=faint)) and not faint:
            found = context.test(genes)  # the bound is blind to a module of very many genes
        if self._of_cells and len(found):
            found = found[context.adds(found.var_scores, report.members(problem, state, context)[0])]
        return found

    def _profiles(self, genes: sp.csc_array) -> Array:
        profiles, direction = genes.T.toarray() * self._weight, self._problem.var.direction
        return profiles if direction == "both" else height(np.abs(profiles), direction)

    def improved(self, state: State, proposed: Modules) -> State:
        """The state with some of the ``proposed`` modules if that is better, and else the same object."""
        if not len(proposed := proposed[has_several_carriers(proposed.obs_scores)]):
            return state
        first, self._proposed = len(self._proposed), Modules.concat([self._proposed, proposed])
        offered = offers(self._problem, state, self._profiles(proposed.var_scores))
        tried = added(self._problem, state, offered, first + np.arange(len(proposed)))
        if len(tried.origin) == len(state.origin):
            return state
        tried = self.settled(tried, first)
        return tried if (tried.origin >= first).any() and self.objective(tried) < self.objective(state) else state

    def settled(self, state: State, first: int) -> State:
        """Descend, and lose modules, until each is worth its price. In cells, those from ``first`` on are tested."""
        while len(state.origin):
            state, n_steps = descend(self._problem, state)
            self.n_steps, self.converged = self.n_steps + n_steps, n_steps < MAX_STEPS
            if not len(state.origin):
                break
            kept, worth = pruned(self._problem, state)
            if len(worth) == len(state.origin) and self._of_cells:
                order = np.argsort(worth)
                kept = state.take(self._passing(state, order[state.origin[order] >= first]))
            if len(kept.origin) == len(state.origin):
                return state
            state = kept
        return self.empty

    def _passing(self, state: State, tested: Array) -> Array:
        """A mask of the programs. The ``tested`` must, in turn, be significant given the others."""
        context, genes = self._context, report.members(self._problem, state, self._context)[0]
        kept = (np.count_nonzero(genes, axis=0) >= _FEWEST) & has_several_carriers(state.activity.T)
        kept &= np.all([genes[side].any(0) for side in context.sides], axis=0)
        for k in tested[kept[tested]]:
            kept[k] = False
            kept[k] = context.adds(genes[:, [k]], genes[:, kept])[0]
        return kept

    def result(self, state: State) -> tuple[Modules, Fit | None]:
        """The modules and their fit. What one sample, one gene or one side has of its own is fitted, but not shown."""
        context = self._context
        genes, heights = report.members(self._problem, state, context)
        shown = self._passing(state, np.argsort(pruned(self._problem, state)[1]) if self._is_pair else state.origin[:0])
        state, genes = state.take(np.argsort(~shown, kind="stable")), _peak_at_1(genes[:, shown])
        modules = replace(
            self._proposed[state.origin[: shown.sum()]], var_scores=genes, var_z=sp.csc_array(heights[:, shown])
        )
        if self._is_pair:
            z = (
                centred_unit_columns(np.add(*map(centred_unit_columns, obs_scores_by_side(genes, context))))
                * context.data.shape[0] ** 0.5
            )
            cuts = midpoint_thresholds(z, context.direction[1])
            obs = _peak_at_1(z * (height(z, context.direction[1]) > cuts))
            return replace(modules, obs_scores=obs, obs_threshold=np.column_stack([cuts, cuts])), None
        fit = report.nonnegative(state, context) if self._is_nonnegative else report.signed(state, self._weight)
        cuts = midpoint_thresholds(context.activities(fit)[:, : len(modules)], context.direction[1])
        return replace(modules, obs_threshold=cuts), fit


def _peak_at_1(columns: Array) -> sp.csc_array:
    return sp.csc_array((columns / (np.abs(columns).max(0) + 1e-30)).astype(np.float32))
