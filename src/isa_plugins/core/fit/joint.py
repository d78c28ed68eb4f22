"""The driver of the joint fit.

Fixed points are found one by one, so related modules blur into each other. Here they compete to explain the data:

1. **Add** the proposed modules that lower the objective.
2. **Descend** to a minimum, by steps of ISA on each module's residual.
3. **Prune** the modules that are not worth their cost or fail the test, and go back to 2 if any went.
4. **Search** the residual for new proposals, and go back to 1 for as long as the modules grow in number.
5. **Report** the modules, and beside them the broad ones that their competition has lost.
"""

import numpy as np

from ..isa.modules import Modules
from ..search.carriers import has_several_carriers
from ..search.context import Context
from . import report
from .adding import added, candidates
from .broad.adding import with_projections, with_sums
from .broad.fixed_points import Unfitted
from .broad.module import Broad
from .descent import MAX_STEPS, descend
from .members import are_programs, members, significant_in_turn
from .objective import Problem, State
from .proposals import Proposer
from .pruning import pruned
from .relaxing import relaxed
from .transform.model import Fit


def fit_jointly(fixed_points: Modules, context: Context, max_rounds: int) -> tuple[Modules, Fit | None]:
    """Fit from ``fixed_points`` on, and search the residual at most ``max_rounds`` times."""
    fit = _JointFit(context)
    fit.try_adding(fixed_points)
    is_growing = False
    for _ in range(max_rounds if fit.state.n_modules else 0):
        n_before = fit.state.n_modules
        fit.try_adding(fit.propose(fit.state))
        is_growing = fit.state.n_modules > n_before
        if not is_growing:
            break
    converged = fit.last_descent_converged and not is_growing
    context.record(n_steps=fit.n_steps, converged=converged, objective=fit.problem.objective(fit.state))
    return fit.result(fixed_points, max_rounds)


class _JointFit:
    """One fit, as it grows."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.is_pair = len(context.sides) > 1
        #: A cell is a sum of its types and states, none of which can be negative.
        self.is_nonnegative = context.noise.has_cells and not self.is_pair and context.direction == ("up", "up")
        self.target = context.noise.target(context.standardized)
        self.problem = Problem.of(self.target, context)
        self.propose = Proposer(self.problem, context, self.target.var_weight, has_types=self.is_nonnegative)
        self.state = State.empty(*context.data.shape)
        #: All proposals so far. `State.origin` holds positions in this list.
        self.proposals = context.found[:0]
        self.n_steps = 0
        self.last_descent_converged = True

    def try_adding(self, proposals: Modules) -> None:
        """Add some of the proposals and fit again. That is undone unless one stays and the objective falls."""
        proposals = proposals[has_several_carriers(proposals.obs_scores)]
        if not len(proposals):
            return
        first_new = len(self.proposals)
        self.proposals = Modules.concat([self.proposals, proposals])
        offered = candidates(self.problem, self.state, self.propose.profiles(proposals.var_scores))
        trial = added(self.problem, self.state, offered, origin=first_new + np.arange(len(proposals)))
        if trial.n_modules == self.state.n_modules:
            return
        trial = self._backfit(trial, first_new)
        has_new_module = (trial.origin >= first_new).any()
        if has_new_module and self.problem.objective(trial) < self.problem.objective(self.state):
            self.state = trial

    def _backfit(self, state: State, first_new: int) -> State:
        """Descend and prune in turn, until every module stays."""
        while state.n_modules:
            state, n_steps = descend(self.problem, state)
            self.n_steps += n_steps
            self.last_descent_converged = n_steps < MAX_STEPS
            survivors = self._survivors(state, first_new)
            if survivors.n_modules == state.n_modules:
                break
            state = survivors
        return state

    def _survivors(self, state: State, first_new: int) -> State:
        """The modules that are worth their cost. If all are, the new ones must pass the test with their new genes."""
        if not state.n_modules:
            return state
        worthy, worth = pruned(self.problem, state)
        if worthy.n_modules < state.n_modules or self.is_pair or not self.context.noise.is_tested_by_bound:
            return worthy
        weakest_first = np.argsort(worth)
        new = weakest_first[state.origin[weakest_first] >= first_new]
        genes = members(self.problem, state, self.context)
        is_program = are_programs(state, genes, self.context)
        return state.take(significant_in_turn(genes, is_program, new, self.context))

    def result(self, fixed_points: Modules, max_rounds: int) -> tuple[Modules, Fit | None]:
        """The modules and their fit. What one observation, gene or side has of its own is fitted, but not reported."""
        context = self.context
        if self.is_pair and not self.state.n_modules:
            return fixed_points[:0], None
        genes = members(self.problem, self.state, context)
        is_reported = are_programs(self.state, genes, context)
        if self.is_pair:
            _, worth = pruned(self.problem, self.state)
            is_reported = significant_in_turn(genes, is_reported, np.argsort(worth), context)
        modules = report.with_genes(self.proposals[self.state.origin[is_reported]], genes.take(is_reported))
        if self.is_pair:
            return report.with_shared_observations(modules, context), None

        state = self.state.take(np.argsort(~is_reported, kind="stable"))
        for_scoring = relaxed(self.problem, state)
        if self.is_nonnegative and len(modules):
            fit = report.nonnegative_fit(for_scoring, context)
            modules, fit = with_sums(modules, fit, state, genes.take(is_reported), context)
        else:
            fit = report.signed_fit(for_scoring, self.target.var_weight)
            unfitted = self._unfitted(fixed_points, modules, fit, max_rounds)
            modules, fit = with_projections(modules, fit, unfitted)
        return report.with_thresholds(modules, fit, context), fit

    def _unfitted(self, fixed_points: Modules, modules: Modules, fit: Fit, max_rounds: int) -> list[Broad]:
        """The fixed points that are none of the fitted ``modules``."""
        activities = self.context.activities(fit)[:, : len(modules)]
        unfitted = Unfitted(modules, activities, self.context, self.problem.var.direction)
        if self.target.has_diffuse_covariance:
            unfitted.add_flattened(fixed_points)
        else:
            unfitted.add_faint(fixed_points, max_rounds)
        return unfitted.found
