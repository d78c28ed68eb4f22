"""The joint fit once more, with scores that come from the neighbours.

A region may be too faint for a single cell, or be a mixture of several types. So here an observation's activity is the
thresholded mean score of the observations around it. Its own values have no say in that, and what the fit explains of
them is therefore a prediction: a type that is scattered at random explains nothing.
"""

from dataclasses import replace

import numpy as np

from ..fit.adding import added, candidates
from ..fit.descent import descend
from ..fit.objective import Problem, State
from ..fit.pruning import pruned
from ..noise.model import Target
from ..search.context import Context
from ..seeds.common import least_skewed_genes, peaks
from ..significance.coherence import Agreement, p_bound
from ..types import Array
from .nuisance import Nuisance
from .region_seeds import region_seeds
from .region_test import agreement_with_neighbours, strongest_genes
from .scales import Neighbourhoods

#: Regions are sought in neighbourhoods of this many steps, which reach some fifty cells.
_STEPS = 4
#: The penalties of an activity and of a gene's weight, in standard errors.
_OBS_PENALTY = 0.5
_VAR_PENALTY = 2.3
#: A region must add this share of what all explain in as many observations.
_RELATIVE_COST = 0.05
#: Seeds come from this many of the most widely detected genes, whose values are held as a dense matrix.
_SEEDING_GENES = 2000
#: The steps that a seed takes before it is judged, and the most searches of the residual.
_SEED_STEPS = 4
_MAX_ROUNDS = 12


class RegionFit:
    """Finds the regions of one tissue."""

    def __init__(self, context: Context, neighbourhoods: Neighbourhoods, nuisance: Nuisance) -> None:
        self._context = context
        self._neighbourhoods = neighbourhoods
        self._nuisance = nuisance
        self._seeding_genes = least_skewed_genes(context, _SEEDING_GENES)
        self._seeding_values = nuisance.residuals(self._values(self._seeding_genes))
        self.problem = self._problem()
        self.state = State.empty(*context.data.shape)

    def grow(self, first_seeds: Array) -> None:
        """Add, descend, prune and search, for as long as the regions grow in number. Seeds are columns."""
        seeds = np.hstack([first_seeds, self._seeds()])
        for _ in range(_MAX_ROUNDS):
            grown = self._with_new(seeds)
            if grown.n_modules == self.state.n_modules:
                return
            n_before = self.state.n_modules
            self.state = self._backfit(grown)
            if self.state.n_modules <= n_before:
                return
            seeds = self._seeds()

    def agreement(self, state: State) -> Agreement:
        """The evidence for each region of ``state``, in the residual of the others."""
        positions = np.arange(state.n_modules)
        each = [self._agreement(state.profiles[k], state.take(positions != k)) for k in positions]
        return Agreement(*np.reshape(each, (-1, 2)).T)

    def _with_new(self, seeds: Array) -> State:
        """The state with the regions that the seeds lead to, if they are worth their cost and pass the test."""
        state = self.state
        offered = candidates(self.problem, state, np.ascontiguousarray(seeds.T, np.float32), _SEED_STEPS)
        grown = added(self.problem, state, offered, origin=np.arange(seeds.shape[1]))
        is_kept = np.ones(grown.n_modules, bool)
        for k in range(state.n_modules, grown.n_modules):
            is_kept[k] = p_bound(*self._agreement(grown.profiles[k], state))[0] <= self._context.alpha
        return grown.take(is_kept)

    def _backfit(self, state: State) -> State:
        """Descend and prune in turn. Once all are worth their cost, the weakest goes if it fails the test."""
        while state.n_modules:
            state, _ = descend(self.problem, state)
            if not state.n_modules:
                break
            survivors, _ = pruned(self.problem, state)
            if survivors.n_modules == state.n_modules:
                p_values = p_bound(*self.agreement(state))
                if p_values.max() <= self._context.alpha:
                    break
                survivors = state.take(np.arange(state.n_modules) != p_values.argmax())
            state = survivors
        return state

    def _seeds(self) -> Array:
        """Those of the residual, and the genes that fall wherever a region is on."""
        explained, _ = np.linalg.qr(self._centred(self.state.activity).T)
        residuals = self._seeding_values - explained @ (explained.T @ self._seeding_values)
        of_seeding_genes = region_seeds(residuals, self._of_neighbours)
        seeds = np.zeros((self._context.data.shape[1], of_seeding_genes.shape[1]), np.float32)
        seeds[self._seeding_genes] = of_seeding_genes
        falling = -self.problem.var.project(self.state.activity.sum(0, keepdims=True)).T
        return np.hstack([seeds, peaks(falling)])

    def _agreement(self, profile: Array, others: State) -> Agreement:
        genes = strongest_genes(profile)
        residuals = self._values(genes) - others.activity.T @ others.profiles[:, genes]
        weighted = residuals * profile[genes]
        alpha = self._context.alpha
        return agreement_with_neighbours(weighted, len(profile), self._neighbourhoods, self._nuisance, alpha)

    def _problem(self) -> Problem:
        z_scores = self._context.z_scores

        def to_obs(profiles: Array) -> Array:
            scores = self._nuisance.residuals(z_scores @ profiles.T)
            return self._centred(self._of_neighbours(scores).T)

        def to_var(activity: Array) -> Array:
            return (z_scores.T @ self._nuisance.contrasts(activity.T)).T

        target = Target(
            to_obs=to_obs,
            to_var=to_var,
            var_weight=np.ones(self._context.data.shape[1], np.float32),
            obs_penalty=_OBS_PENALTY / self._neighbourhoods.scales[_STEPS].n_others ** 0.5,
            var_penalty=_VAR_PENALTY,
        )
        problem = Problem.of(target, self._context)
        obs = replace(problem.obs, residual=self._centred, direction="up")
        return replace(problem, obs=obs, relative_cost=_RELATIVE_COST)

    def _values(self, genes: Array) -> Array:
        """The z-scores of some genes. Shape ``(n_obs, n_genes)``."""
        selection = (np.arange(self._context.data.shape[1])[:, None] == genes).astype(np.float32)
        return self._context.z_scores @ selection

    def _of_neighbours(self, columns: Array) -> Array:
        return self._neighbourhoods.of_others(columns, _STEPS)

    def _centred(self, rows: Array) -> Array:
        return np.ascontiguousarray(self._nuisance.centred(rows.T).T)
