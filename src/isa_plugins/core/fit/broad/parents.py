"""Genes that several modules share are a program of their own, and its module is their parent.

A subtype that four patients share is explained just as well by the four patients' modules, each with the subtype's
genes added. So the parts that profiles have in common are factored out, the largest first.
"""

from collections.abc import Iterator
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.stats import poisson

from ...compute.linalg import gram
from ...search.context import Context
from ...search.members import Members
from ...significance.broad_genes import shared_z
from ...types import Array
from ..objective import State
from ..transform.model import active_levels
from .module import Broad, as_broad, marginal_z, members_by

#: The common part must be this share of its modules' profiles, in sums of squares.
_LEAST_SHARE = 0.05
#: What more than this share of the cells have in common is only that they lack the other cells' modules.
_MOST_CELLS = 2 / 3
#: Chance is reckoned within groups of about so many genes that are detected equally often.
_GROUP_SIZE = 20


class _Family(NamedTuple):
    """Some modules, and the part that their profiles have in common."""

    children: list[int]
    #: Shape ``(n_vars,)``.
    common: Array
    #: The variance that the common part explains.
    variance: float


def parents(state: State, genes: Members, shares: Array, context: Context) -> list[Broad]:
    """The parents of the modules of ``state``, which form trees. Each has a weight for each of those modules.

    ``genes`` are the modules' members, and ``shares`` their activities as reported. Shape ``(n_obs, n_modules)``.
    """
    levels = active_levels(state.activity)
    profiles = state.profiles * levels[:, None]  # how far each gene rises where the module is on
    on = state.activity / levels[:, None]
    covariance = gram(on - on.mean(1, keepdims=True))
    least_common = _LEAST_SHARE * np.square(profiles).sum(1)

    found: list[Broad] = []
    accepted: list[set[int]] = []
    refused: list[set[int]] = []
    while True:
        for family in _families(profiles, covariance, least_common):
            children = set(family.children)
            if children in refused or not _fits_tree(children, accepted):
                continue
            parent = _parent(family.children, genes, shares, context)
            if parent is not None:
                break
            refused.append(children)
        else:
            return found
        found.append(parent)
        accepted.append(children)
        profiles[family.children] -= family.common


def _families(profiles: Array, covariance: Array, least_common: Array) -> list[_Family]:
    """The families that grow from each module, in order of falling variance."""
    families = []
    for first in range(len(profiles)):
        for family in _grown(first, profiles, covariance):
            if family.common @ family.common < least_common[family.children].mean():
                break
            families.append(family)
    return sorted(families, key=lambda family: -family.variance)


def _grown(first: int, profiles: Array, covariance: Array) -> Iterator[_Family]:
    """Ever larger families of one module, each time with the module added for which the variance is largest."""
    children = [first]
    genes = np.flatnonzero(profiles[first] > 0)
    of_genes = profiles[:, genes]
    common = of_genes[first]
    while len(children) < len(profiles):
        common_with = np.minimum(of_genes, common)
        among_children = covariance[np.ix_(children, children)].sum()
        variance_of_sum = among_children + 2 * covariance[children].sum(0) + np.diag(covariance)
        variance = np.square(common_with).sum(1) * variance_of_sum
        variance[children] = -np.inf
        best = int(variance.argmax())
        children = sorted([*children, best])
        common = common_with[best]
        over_all_genes = np.zeros(profiles.shape[1])
        over_all_genes[genes] = common
        yield _Family(children, over_all_genes, float(variance[best]))


def _fits_tree(family: set[int], others: list[set[int]]) -> bool:
    return all(family < other or family > other or family.isdisjoint(other) for other in others)


def _parent(children: list[int], genes: Members, shares: Array, context: Context) -> Broad | None:
    """The module of the children's shared genes, if those are more than chance gives, and pass the test."""
    weights = np.zeros(shares.shape[1])
    weights[children] = 1 / active_levels(shares.T[children])  # each child counts 1 where it is on
    activity = shares @ weights
    if np.mean(activity > 1 / 2) > _MOST_CELLS:
        return None
    standardized_weights = weights[children] * shares[:, children].std(0) / activity.std()
    z = shared_z(genes.heights[:, children], standardized_weights, marginal_z(activity, context))
    members = members_by(z, context, "up")
    if members is None:
        return None
    by_chance = _shared_by_chance(genes.z[:, children] != 0, context.data.moments().skew)
    n_families = comb(shares.shape[1], len(children))
    if poisson.sf(np.count_nonzero(members.z) - 1, by_chance) * n_families > context.alpha:
        return None
    tested = context.test(members.z)
    return Broad(as_broad(tested, members), weights) if len(tested) else None


def _shared_by_chance(is_member: Array, skew: Array) -> float:
    """How many genes to expect in all of some unrelated modules. ``is_member`` has shape ``(n_vars, n_modules)``.

    Widely detected genes, which have a low ``skew``, are more often members of anything.
    """
    n_groups = max(len(skew) // _GROUP_SIZE, 1)
    bounds = np.quantile(skew, np.arange(1, n_groups) / n_groups)
    groups = np.searchsorted(bounds, skew)
    sizes = np.bincount(groups)
    shares = np.stack([np.bincount(groups, of_module) for of_module in is_member.T]) / np.maximum(sizes, 1)
    return float(sizes @ shares.prod(0))
