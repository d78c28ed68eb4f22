"""The genes of fitted modules, and the checks that they must pass."""

import numpy as np

from ..compute.linalg import gram
from ..search.carriers import has_several_carriers
from ..search.context import Context
from ..search.members import FEWEST_GENES, Members, eliminated_backwards, gene_members
from ..types import Array
from .objective import Problem, State


def members(problem: Problem, state: State, context: Context) -> Members:
    """A gene's z-score is its projection on the module's activity, in the residual of the other modules."""
    activity = problem.obs.residual(state.activity)
    products = gram(activity)
    squares = np.diag(products)
    of_others = (products - np.diag(squares)) @ state.profiles
    z = (problem.var.project(state.activity) - of_others).T / np.sqrt(squares + 1e-20)
    z = context.noise.credible_z(z, lambda: context.var_z(activity.T))
    if problem.var.direction == "both":
        return gene_members(z, context.cuts.var, context.var_directions)
    return gene_members(z, context.cuts.var, [problem.var.direction] * len(context.sides))


def are_programs(state: State, genes: Members, context: Context) -> Array:
    """Whether each module has several genes, on every side, and several observations."""
    is_program = np.count_nonzero(genes.z, axis=0) >= FEWEST_GENES
    is_program &= has_several_carriers(state.activity.T)
    for side in context.sides:
        is_program &= genes.z[side].any(0)
    return is_program


def significant_in_turn(genes: Members, kept: Array, order: Array, context: Context) -> Array:
    """The mask ``kept`` without the modules that fail the test given the others. Those in ``order`` are tested."""

    def passes(k: int, others: Array) -> bool:
        return bool(context.adds(genes.z[:, [k]], genes.z[:, others])[0])

    return eliminated_backwards(kept, order, passes)
