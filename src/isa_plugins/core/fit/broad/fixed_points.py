"""Significant fixed points that the fit has no module for.

The fit loses them in two ways. Where samples covary across all genes, whitening flattens a subtype of many samples
along with that covariance. Where they do not, a module may be too faint to pay the fit's penalties.
"""

from itertools import product

import numpy as np
from scipy.special import ndtri

from ...compute.linalg import centred_unit_columns, standardized_columns
from ...isa.modules import Modules
from ...search.carriers import member_thresholds
from ...search.context import Context
from ...search.members import FEWEST_GENES, Members
from ...seeds.noise_level import looks_like_noise
from ...significance.broad_genes import beyond_other_genes
from ...types import Array, Direction, Matrix, column_heights
from .module import Broad, as_broad, members_by

#: A fixed point whose activity correlates this well with a reported module's is that module.
_SAME = 0.9
#: This share of a broad module's genes must follow it more closely than they follow any narrow one.
_OWN_GENES = 0.25
#: The tail of normal z-scores gives a handful of members, and never so many.
_MORE_THAN_A_TAIL = 10
#: Fixed points that correlate this well lead to the same members, so only the strongest is tried.
_REPEAT = 0.7


class Unfitted:
    """Collects the fixed points that differ from a fit's modules. Their weights are over the genes' z-scores.

    Parameters
    ----------
    modules, activities
        Those of the fit. The activities have shape ``(n_obs, n_modules)``.
    direction
        That of the genes.
    """

    def __init__(self, modules: Modules, activities: Array, context: Context, direction: Direction) -> None:
        self.found: list[Broad] = []
        self._context = context
        self._direction = direction
        #: The activities of the fit's modules, and of those found since.
        self._activities = centred_unit_columns(activities)
        self._n_narrow_of_gene = np.count_nonzero(modules.var_scores.toarray(), axis=1)
        self._sums_of_genes = self._activity(modules.var_scores.toarray())

    def add_flattened(self, fixed_points: Modules) -> None:
        """Add the fixed points that have genes of their own. Those of a blend each follow one of its parts better."""
        closest_narrow = np.abs(self._correlations(self._known)).max(1, initial=0)
        for k in range(len(fixed_points)):
            genes = self._new_members(fixed_points[[k]])
            if genes is None or not self._stand_out(genes, len(fixed_points)):
                continue
            is_member = genes.z[:, 0] != 0
            if (self._n_narrow_of_gene[is_member] > 1).all():  # it is only where modules overlap
                continue
            correlation = np.abs(self._correlations(self._activity(genes.z))[:, 0])
            if np.mean(correlation[is_member] > closest_narrow[is_member]) >= _OWN_GENES:
                self._add(fixed_points[[k]], genes)

    def add_faint(self, fixed_points: Modules, max_rounds: int) -> None:
        """Add the fixed points that are significant given all modules so far, and search on as the paper does."""
        self._add_significant(fixed_points)
        for _ in range(max_rounds):
            n_before = len(self.found)
            self._add_significant(self._further_fixed_points())
            if len(self.found) == n_before:
                break

    def _stand_out(self, genes: Members, n_tried: int) -> bool:
        """Whether the genes are more than the normal tail of all others, which is all that diffuse covariance has."""
        beyond_tail = -ndtri(self._context.alpha / (len(genes.z) * n_tried))
        n_beyond = np.count_nonzero(genes.heights > beyond_tail)
        return bool(n_beyond >= FEWEST_GENES or np.count_nonzero(genes.z) >= _MORE_THAN_A_TAIL)

    def _add_significant(self, fixed_points: Modules) -> None:
        for k in range(len(fixed_points)):
            genes = self._members_that_add(fixed_points[[k]])
            if genes is not None:
                self._add(fixed_points[[k]], genes)

    def _further_fixed_points(self) -> Modules:
        """The significant ones that seeds from the residual lead to, strongest first.

        Null searches can vouch for them only if that residual looks like noise. Without a test there are none, as
        noise would give ever more.
        """
        context = self._context
        explained, _ = np.linalg.qr(self._activities)
        seeds = context.seeds(self._activities) if looks_like_noise(context, explained) else None
        if seeds is None:
            return context.found[:0]
        # Null searches take longer than all the rest, so they are run only for a fixed point that could be added.
        found = self._fixed_points(seeds, faint=False)
        undecided = np.flatnonzero((found.p_value > context.alpha) & (found.z > 0))
        if any(self._members_that_add(found[[k]]) is not None for k in undecided):
            found = self._fixed_points(seeds, faint=True)
        found = found[found.p_value <= context.alpha]
        found = found[np.argsort(found.chance - found.z, kind="stable")]
        return found.merged(found.similar(_REPEAT))

    def _fixed_points(self, seeds: Matrix, *, faint: bool) -> Modules:
        context = self._context
        pairs = product(context.var_thresholds, context.obs_thresholds)
        return Modules.concat([context.iterate(seeds, *pair, faint=faint)[0] for pair in pairs])

    def _members_that_add(self, fixed_point: Modules) -> Members | None:
        """Its `_new_members`, if those are significant given all modules so far."""
        genes = self._new_members(fixed_point)
        if genes is None or not self._context.adds_to(genes.z, self._activities)[0]:
            return None
        return genes

    def _new_members(self, fixed_point: Modules) -> Members | None:
        """The genes that stand out in the fixed point's observations, unless they repeat a known module."""
        context = self._context
        activity = standardized_columns(self._activity(fixed_point.var_scores.toarray()))
        thresholds, directions = member_thresholds(activity, context.direction[1])
        of_members = centred_unit_columns(activity * (column_heights(activity, directions) > thresholds))
        # Fisher's transformation, a little short of the pole that a perfect correlation would meet.
        fisher_z = np.arctanh(0.99 * self._correlations(of_members)[:, 0]) * len(activity) ** 0.5
        genes = members_by(beyond_other_genes(fisher_z), context, self._direction)
        if genes is None or np.abs(self._known.T @ self._activity(genes.z)).max(initial=0) > _SAME:
            return None
        return genes

    def _add(self, fixed_point: Modules, genes: Members) -> None:
        self._activities = np.hstack([self._activities, self._activity(genes.z)])
        self.found.append(Broad(as_broad(fixed_point, genes), genes.z[:, 0]))

    @property
    def _known(self) -> Array:
        return np.hstack([self._activities, self._sums_of_genes])

    def _activity(self, genes: Array) -> Array:
        """The weighted sums of the genes' z-scores, centred and at length 1."""
        return centred_unit_columns(self._context.z_scores @ genes.astype(np.float32))

    def _correlations(self, activities: Array) -> Array:
        """Genes by activities, which are centred and of length 1."""
        products = self._context.z_scores.T @ activities.astype(np.float32)
        return np.clip(products / len(activities) ** 0.5, -1, 1)
