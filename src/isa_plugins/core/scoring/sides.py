"""From the samples' modules to all observations of each side."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from ..compute.vectors import Vectors
from ..driver.rounds import Found, Plan
from ..isa.iteration import places
from ..isa.modules import Modules
from ..matrix.batches import indicators
from ..matrix.sampling import Sample
from ..operators.projections import View
from ..search.finder import BaseFinder, Finder
from ..search.pairs import PairFinder
from ..types import Array, height
from .activities import Scored, passing, score_all, score_side, z_scores


class ScoredSides(NamedTuple):
    """Each side as a result of its own, in its own order, and what they share in the order of the first."""

    sides: list[Scored]
    #: The z-scores of the sum of the sides' activities, and the scores of the observations that belong.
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
    """Apply what ``finder`` found in the samples to the whole data, each side's two matrices being ``views``."""
    if isinstance(finder, PairFinder):
        return _of_pair(found.modules, samples, views, finder, in_batches=in_batches)
    only = score_all(found, samples[0], views[0], cast(Finder, finder), plan, in_batches=in_batches)
    return ScoredSides([only], only.activity, only.modules.obs_scores)


def _of_pair(
    modules: Modules,
    samples: Sequence[Sample],
    views: Sequence[tuple[View, View]],
    finder: PairFinder,
    *,
    in_batches: bool,
) -> ScoredSides:
    agreement, by_batch = finder.agreement(modules).correlation, _by_batch(finder, modules) if in_batches else None
    t_var, t_obs = (t.reshape(len(modules), 2) for t in (modules.var_threshold, modules.obs_threshold))
    sides = []
    for i, own in enumerate(places(finder.sides(finder.rule))):
        part = replace(
            modules,
            var_scores=modules.var_scores[own],
            var_z=None if modules.var_z is None else modules.var_z[own],
            var_threshold=t_var[:, i],
            obs_threshold=t_obs[:, i],
        )
        sides.append(score_side(part, samples[i], views[i], finder.parts[i], agreement, by_batch))
    activity, obs = z_scores(sides[0].activity + sides[1].activity[samples[1].order])[0], modules.obs_scores
    if not samples[0].is_all:  # the same share of all observations belongs as of the sample
        ordered = np.sort(height(activity[samples[0].rows], finder.rule.obs_direction), axis=0)
        obs = passing(
            activity,
            finder.rule.obs_direction,
            ordered[::-1][np.minimum(modules.n_obs, len(ordered) - 1), np.arange(len(modules))],
        )
    for i, sample in enumerate(samples):
        sides[i] = replace(sides[i], modules=replace(sides[i].modules, obs_scores=obs[np.argsort(sample.order)]))
    return ScoredSides(sides, activity, obs)


def _by_batch(finder: PairFinder, modules: Modules) -> Array:
    """For each batch of the sample: the correlation of the two sides, and its z-score."""
    batches = np.unique(finder.data.batches, return_inverse=True)[1]
    first, second = (own.T for own in finder.accord.activities(Vectors.from_columns(modules.var_scores)))
    products, *squares = (indicators(batches).T @ x.astype(float) for x in (first * second, first**2, second**2))
    r = products / np.sqrt(np.maximum(squares[0] * squares[1], 1e-60))
    return np.stack([r, np.maximum(r, 0) * np.sqrt(np.bincount(batches)[:, None] - 1)])
