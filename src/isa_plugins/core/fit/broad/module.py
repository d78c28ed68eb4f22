"""A broad module on its way into the result."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...compute.linalg import centred_unit_columns
from ...isa.modules import Modules
from ...search.context import Context
from ...search.members import FEWEST_GENES, Members, gene_members, peak_at_one
from ...types import Array, Direction


class Broad(NamedTuple):
    """One broad module."""

    module: Modules
    #: Where its activity comes from: a weight for each of the fit's profiles, or one for each gene.
    weights: Array


def marginal_z(activity: Array, context: Context) -> Array:
    """Every gene's z-score for one activity, beyond the covariates and without regard to other modules."""
    return context.var_z(centred_unit_columns(context.residual(activity[:, None])))[:, 0]


def members_by(z: Array, context: Context, direction: Direction) -> Members | None:
    """The members of one module with these z-scores, unless they are too few."""
    genes = gene_members(z[:, None].astype(np.float32), context.cuts.var, [direction])
    return genes if np.count_nonzero(genes.z) >= FEWEST_GENES else None


def as_broad(module: Modules, genes: Members) -> Modules:
    """The module with these members, and marked as broad."""
    scores = peak_at_one(genes.scores)
    return replace(module, var_scores=scores, var_z=sp.csc_array(genes.heights), is_broad=np.ones(1, bool))
