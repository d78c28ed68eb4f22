"""The module of the commonest type.

Where types exclude each other, the fit needs no module for one of them: it is the baseline, from which the others rise.
Its activity is the share of a cell that all modules leave.
"""

from dataclasses import replace

import numpy as np
from scipy.stats import binom

from ...isa.modules import Modules
from ...search.carriers import are_exclusive
from ...search.context import Context
from ...types import Array
from ..transform.model import active_levels
from .module import Broad, as_broad, marginal_z, members_by

#: Some cells always miss the module of their type. From this share of the cells on, they are a type of their own.
_LEAST_UNTYPED = 0.1
#: The baseline's activity must correlate this well with being one of those cells.
_FOLLOWS = 0.3


def baseline(modules: Modules, shares: Array, context: Context) -> list[Broad]:
    """The baseline's module in a list, which is empty unless many cells have none of the types among ``modules``.

    ``shares`` has their activities, and then those of unreported ones. The result has a weight for each of its columns.
    """
    on = shares / active_levels(shares.T)
    is_type = _are_types(on, context.alpha)
    is_untyped = on[:, is_type].sum(1) < 1 / 2
    if not is_type.any() or not _LEAST_UNTYPED <= is_untyped.mean() < 1:
        return []
    weights = -np.ones(shares.shape[1])
    activity = shares @ weights
    if np.corrcoef(activity, is_untyped)[0, 1] < _FOLLOWS:  # those cells have modules, which were not known for types
        return []
    genes = members_by(marginal_z(activity, context), context, "up")
    if genes is None:
        return []
    # It may have few genes of its own. But it is as real as the types that set it apart.
    p_value = modules.p_value[is_type[: len(modules)]].max(initial=0, keepdims=True)
    module = replace(context.measure(genes.z), p_value=p_value)
    return [Broad(as_broad(module, genes), weights)]


def _are_types(on: Array, alpha: float) -> Array:
    """Whether each module excludes another, more than any pair would by chance. ``on`` is 1 where a module is on."""
    is_member = on > 1 / 2
    carries = on > 1 / 4  # a cell with a second module has half the share of each
    shared = is_member.T.astype(float) @ carries
    sizes = is_member.sum(0)
    p_value = binom.cdf(shared, sizes[:, None], carries.mean(0))
    is_significant = np.minimum(p_value, p_value.T) * p_value.size <= alpha
    return np.asarray((are_exclusive(shared, sizes, carries.mean(0)) & is_significant).any(1))
