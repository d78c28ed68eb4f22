"""From the samples' modules to all observations of each side. Modules have one side, and co-modules have two."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from ..compute.vectors import Vectors
from ..driver.plan import Found, Plan
from ..isa.iteration import gene_spans
from ..isa.modules import Modules
from ..matrix.batches import indicators
from ..matrix.sampling import Sample
from ..operators.projections import View
from ..search.base import BaseFinder
from ..search.cuts import Cut
from ..search.finder import Finder
from ..search.members import obs_members
from ..search.pairs import PairFinder
from ..types import Array, height
from .activities import Scored, score_all, score_side, z_scores


class ScoredSides(NamedTuple):
    """The result of each side, and what the sides share."""

    #: Each has its observations in the order of its data.
    sides: list[Scored]
    #: The z-scores of the sum of the sides' activities, and the scores of the member observations.
    #: Both have shape ``(n_obs, n_modules)``, and the order of the first side.
    activity: Array
    obs_scores: sp.csc_array


def score(
    found: Found,
    samples: Sequence[Sample],
    views: Sequence[tuple[View, View]],
    finder: BaseFinder,
    plan: Plan,
    *,
    in_batches: bool,
) -> ScoredSides:
    """The modules that ``finder`` found in the samples, with their activities and members in the whole data.

    ``views`` has the two normalized matrices of each side's whole data.
    """
    if isinstance(finder, PairFinder):
        return _score_pair(found.modules, samples, views, finder, plan, in_batches=in_batches)
    scored = score_all(found, samples[0], views[0], cast(Finder, finder), plan, in_batches=in_batches)
    return ScoredSides([scored], scored.activity, scored.modules.obs_scores)


def _score_pair(
    modules: Modules,
    samples: Sequence[Sample],
    views: Sequence[tuple[View, View]],
    finder: PairFinder,
    plan: Plan,
    *,
    in_batches: bool,
) -> ScoredSides:
    """Score each side on its own, and then give both the members that their joint activity has."""
    agreement = finder.agreement(modules).correlation
    by_batch = _agreement_by_batch(finder, modules) if in_batches else None
    sides = []
    for side, genes in enumerate(gene_spans(finder.sides(finder.rule))):
        side_modules = _one_side(modules, side, genes)
        sides.append(score_side(side_modules, samples[side], views[side], finder.parts[side], agreement, by_batch))

    first, second = sides
    activity, _, _ = z_scores(first.activity + second.activity[samples[1].order])
    obs_scores = _members_of_whole(modules, activity, samples[0], plan)

    sides_with_members = []
    for scored, sample in zip(sides, samples, strict=True):
        in_side_order = obs_scores[np.argsort(sample.order)]
        sides_with_members.append(replace(scored, modules=replace(scored.modules, obs_scores=in_side_order)))
    return ScoredSides(sides_with_members, activity, obs_scores)


def _one_side(modules: Modules, side: int, genes: slice) -> Modules:
    """Co-modules cut to the ``genes`` and thresholds of one side."""
    return replace(
        modules,
        var_scores=modules.var_scores[genes],
        var_z=None if modules.var_z is None else modules.var_z[genes],
        var_threshold=modules.var_threshold.reshape(len(modules), 2)[:, side],
        obs_threshold=modules.obs_threshold.reshape(len(modules), 2)[:, side],
    )


def _members_of_whole(modules: Modules, activity: Array, sample: Sample, plan: Plan) -> sp.csc_array:
    """The observation scores in the whole data, of which about the same share are members as of the sample."""
    if sample.is_all:
        return modules.obs_scores
    direction = plan.rule.obs_direction
    descending = np.sort(height(activity[sample.rows], direction), axis=0)[::-1]
    rank_of_first_outsider = np.minimum(modules.n_obs, len(descending) - 1)
    thresholds = descending[rank_of_first_outsider, np.arange(len(modules))]
    only_weights = Cut(weight=plan.cuts.obs.weight, has_linear_weight=plan.cuts.obs.has_linear_weight)
    return obs_members(activity, thresholds, only_weights, direction)


def _agreement_by_batch(finder: PairFinder, modules: Modules) -> Array:
    """The correlation of the two sides in each batch of the sample, and its z-score, which is at least 0.

    Shape ``(2, n_present, n_modules)``.
    """
    _, batches = np.unique(finder.data.batches, return_inverse=True)
    membership = indicators(batches).T

    def batch_sums(rows: Array) -> Array:
        return membership @ rows.T.astype(float)

    # The activities have a row for each module, and are already centred in each batch.
    first, second = finder.accord.activities(Vectors.from_columns(modules.var_scores))
    lengths = np.sqrt(np.maximum(batch_sums(first**2) * batch_sums(second**2), 1e-60))
    correlation = batch_sums(first * second) / lengths
    z = np.maximum(correlation, 0) * np.sqrt(np.bincount(batches)[:, None] - 1)
    return np.stack([correlation, z])
