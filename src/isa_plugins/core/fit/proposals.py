"""Searches the residual of a fit for further modules."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from ..compute.linalg import centred_unit_columns
from ..compute.parallel import both
from ..isa.modules import Modules
from ..search.context import Context
from ..seeds.common import peaks
from ..seeds.noise_level import looks_like_noise
from ..seeds.subtypes import last_subtype_seeds, subtype_seeds
from ..types import Array, height
from .adding import promising
from .members import members
from .objective import Problem, State


class Proposer:
    """Proposes modules to one fit.

    Parameters
    ----------
    var_weight
        What each gene's z-scores are multiplied by in the problem's matrix.
    has_types
        Whether the modules are cell types and states, within which subtypes may hide.
    """

    def __init__(self, problem: Problem, context: Context, var_weight: Array, *, has_types: bool) -> None:
        self._problem = problem
        self._context = context
        self._var_weight = var_weight
        self._has_types = has_types
        self._searched_within = np.zeros(0, int)

    def profiles(self, genes: sp.csc_array) -> Array:
        """Gene vectors, which are columns, as profiles of the problem's matrix, which are rows."""
        profiles = genes.T.toarray() * self._var_weight
        direction = self._problem.var.direction
        return profiles if direction == "both" else height(np.abs(profiles), direction)

    def __call__(self, state: State) -> Modules:
        """The seeds that lead to something worth its cost in the residual, and that pass the test."""
        context = self._context
        if len(context.sides) > 1:
            # A co-module that has drifted to a module of one side gets another try, with that out of its way.
            return context.found
        seeds = self._seeds(state)
        if seeds is None:
            return context.found[:0]
        profiles = promising(self._problem, state, self.profiles(seeds))
        genes = np.hstack([(profiles / self._var_weight).T, self._genes_of_baseline(state)])
        if context.noise.is_tested_by_bound:
            return self._significant_given(state, context.test(genes))
        return self._significant_by_null_searches(state, genes)

    def _seeds(self, state: State) -> sp.csc_array | None:
        """Those of the adaptive seedings and, in cells, those of the subtypes of the modules."""
        of_seedings = partial(self._context.seeds, state.activity.T)
        if not self._has_types:
            return of_seedings()
        seeds, of_subtypes = both(of_seedings, partial(self._subtype_seeds, state))
        return None if seeds is None else sp.hstack([seeds, of_subtypes], format="csc")

    def _subtype_seeds(self, state: State) -> sp.csc_array:
        is_new = ~np.isin(state.origin, self._searched_within)
        self._searched_within = state.origin
        within_new = subtype_seeds(state.activity, is_new, self._context)
        of_last = last_subtype_seeds(state.activity, self._context)
        return sp.csc_array(np.hstack([within_new, of_last]))

    def _genes_of_baseline(self, state: State) -> Array:
        """The genes that fall where any module rises, as one column or none.

        Of modules that exclude each other, the last leaves no residual: it is the absence of the others.
        """
        total = state.activity.sum(0, keepdims=True)
        damped = np.sign(total) * np.sqrt(np.abs(total))
        genes = peaks(-self._problem.var.project(damped).T)
        return genes[:, genes.any(0)]

    def _significant_given(self, state: State, found: Modules) -> Modules:
        if not len(found):
            return found
        known = members(self._problem, state, self._context)
        return found[self._context.adds(found.var_scores, known.z)]

    def _significant_by_null_searches(self, state: State, genes: Array) -> Modules:
        """Null data is pure noise, so it can vouch for a faint module only where the residual looks like that."""
        context = self._context
        explained, _ = np.linalg.qr(centred_unit_columns(state.activity.T))
        if not looks_like_noise(context, explained):
            found = context.test(genes, faint=False)
            if len(found):
                return found
        # Null searches also have their say if the bound admits nothing, as it is blind to a module of very many genes.
        return context.test(genes)
