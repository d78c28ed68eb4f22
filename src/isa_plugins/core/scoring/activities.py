"""The activities of a sample's modules in all observations.

The modules are either those of a joint fit, which gives any observation's activities, or plain fixed points, whose
activity is the projection on their gene scores. Activities have shape ``(n_obs, n_modules)``.

``views`` is always the two normalized matrices of the whole data, E_G and E_C. A ``finder`` holds the sample.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..compute.vectors import Vectors
from ..driver.plan import Found, Plan
from ..fit.transform.apply import apply, beyond_sample, for_normalized, project
from ..fit.transform.model import Fit, on_both_fits, parts_of, readout_of, reported
from ..fit.transform.offsets import CENTRED, Typical, aligned, learn
from ..fit.transform.tissue import region_activities, with_neighbours, within_sections
from ..isa.modules import Modules
from ..matrix import memory
from ..matrix.sampling import Sample
from ..noise.model import NoiseModel
from ..operators.projections import Projections, View
from ..operators.streaming import streamed
from ..search.finder import Finder
from ..search.members import obs_directions, obs_members
from ..types import Array, Direction
from .carry import carry
from .followers import Followers, find_followers
from .recurrence import Batches, Recurrence, describe_batches, gaps_of_whole, recurrence
from .replication import replication


@dataclass(frozen=True, kw_only=True, eq=False)
class Scored:
    """Modules with their activities in all observations, and what it takes to score other data."""

    modules: Modules
    #: The positions of these modules among those that were found.
    kept: Array
    #: The activities as z-scores, and each module's mean and standard deviation that made them so.
    activity: Array
    mean: Array
    std: Array
    #: In a tissue: the same z-scores before the cells' modules were smoothed. Genes are judged by these.
    unsmoothed: Array | None = None
    replication: Array
    #: The matrix from which the activities follow: E_C by the fit, or without one E_G by the gene scores.
    view: View
    fit: Fit | None
    #: The genes beyond those of ``view`` and ``fit`` that add to the activities.
    followers: Followers | None = None
    #: Both are None without batches.
    batches: Batches | None
    recurrence: Recurrence | None
    #: What is not to count as a module, such as depth. Shape ``(n_obs, n_covariates)``.
    covariates: Array
    direction: Direction
    noise: NoiseModel

    def children(self, parent: int) -> Array:
        """The positions of the modules whose sum this one is, if any."""
        return parts_of(parent, self.fit, self.modules.is_broad)


class _Activities(NamedTuple):
    """Activities as z-scores, with what was taken out of them on the way."""

    z: Array
    mean: Array
    std: Array
    #: With batches: each batch's offsets, and the levels against which they were measured. See `Batches`.
    offsets: Array = np.zeros((0, 0))
    typical: Typical = CENTRED
    #: See `Scored.unsmoothed`.
    unsmoothed: Array | None = None


def score_all(
    found: Found, sample: Sample, views: tuple[View, View], finder: Finder, plan: Plan, *, in_batches: bool
) -> Scored:
    """The modules that were ``found`` in a sample, with their activities and members in the whole data."""
    obs_view, var_view = views
    followers = None
    if found.fit is not None:
        view = var_view
        fit = on_both_fits(lambda own: _fit_for_whole(own, sample, finder, view), found.fit)
        if plan.among_all_genes is not None and fit.background:
            in_sample = plan.context(finder).activities(replace(found.fit, background=0))
            followers = find_followers(plan.among_all_genes, sample, view, in_sample)
        activities = _fitted_activities(fit, len(found.modules), sample, view, followers, plan, in_batches=in_batches)
        if found.activity is not None and sample.is_all:
            # The refinement's own activities are stored. The mean and deviation stay those of the fit, for other data.
            activities = activities._replace(z=z_scores(found.activity.copy())[0])
        modules = _with_members(found.modules, activities.z, sample, plan)
        kept = np.arange(len(modules))
        replicates = replication(finder, found.modules, activities.z[sample.rows])
    else:
        view = obs_view
        fit = None
        modules, kept, maps = _fixed_points_of_whole(found.modules, sample, views, finder, plan)
        activities = _projected_activities(modules, sample, maps, in_batches=in_batches)
        replicates = replication(finder, found.modules)[kept]

    batches = None
    recurs = None
    if in_batches:
        gene_halves = [Vectors.from_columns(half) for half in found.modules[kept].dealt(2)]
        by_batch = finder.coherence.by_batch(*gene_halves)
        batches, recurs = _in_each_batch(activities, by_batch, sample, finder)
    return Scored(
        modules=modules,
        kept=kept,
        activity=activities.z,
        mean=activities.mean,
        std=activities.std,
        unsmoothed=activities.unsmoothed,
        replication=replicates,
        view=view,
        fit=fit,
        followers=followers,
        batches=batches,
        recurrence=recurs,
        covariates=_covariates(sample, finder),
        direction=plan.rule.obs_direction,
        noise=finder.noise,
    )


def score_side(
    modules: Modules, sample: Sample, views: tuple[View, View], finder: Finder, agreement: Array, by_batch: Array | None
) -> Scored:
    """One side of co-modules, with its activities in the whole data.

    The genes stay as they are. The member observations depend on both sides, and are left to the caller.
    ``agreement`` is each co-module's correlation between the sides, which stands for its replication. ``by_batch`` is
    that within each batch, as `recurrence` takes it, or None without batches.
    """
    modules = _over_all_genes(modules, sample)
    maps = finder.plain if sample.is_all else streamed(*views, cache=False)
    activities = _projected_activities(modules, sample, maps, in_batches=by_batch is not None)

    batches = None
    recurs = None
    if by_batch is not None:
        batches, recurs = _in_each_batch(activities, by_batch, sample, finder)
    return Scored(
        modules=modules,
        kept=np.arange(len(modules)),
        activity=activities.z,
        mean=activities.mean,
        std=activities.std,
        replication=agreement,
        view=views[0],
        fit=None,
        batches=batches,
        recurrence=recurs,
        covariates=_covariates(sample, finder),
        direction=finder.rule.obs_direction,
        noise=finder.noise,
    )


def z_scores(activity: Array) -> tuple[Array, Array, Array]:
    """Standardize each column in place. Returns ``activity``, and the columns' means and standard deviations."""
    mean = activity.mean(0, dtype=float)
    activity -= mean
    variance = np.einsum("ij,ij->j", activity, activity, dtype=float) / len(activity)
    std = np.where(variance > 0, np.sqrt(variance), 1)
    activity /= std
    return activity, mean, std


def _fit_for_whole(fit: Fit, sample: Sample, finder: Finder, view: View) -> Fit:
    """A fit to the sample's z-scores, rewritten so that it applies to the rows of ``view``."""
    if not sample.is_all:
        fit = beyond_sample(fit, finder.plain.for_var, view, sample.columns)
    return for_normalized(fit, view, sample.columns)


def _fitted_activities(
    fit: Fit, n_modules: int, sample: Sample, view: View, followers: Followers | None, plan: Plan, *, in_batches: bool
) -> _Activities:
    """The activities of the fit's modules. It may have further profiles, such as depth, which are not reported."""
    readout = readout_of(fit, n_modules)
    batches = sample.whole.batches
    gaps = gaps_of_whole(sample)
    if followers is not None:
        fit = followers.extended_fit(fit)
        view = followers.extended_view(view)
        gaps = followers.merged(gaps, False)
    if fit.smoothing and plan.tissue is not None:
        activity = within_sections(fit, view, *plan.tissue)  # it centres the batches itself
        offsets = np.zeros((batches.max() + 1, len(fit.penalty)))
        typical = CENTRED
    elif in_batches:
        projections = project(fit, view, gaps)
        typical, _ = learn(fit, projections[sample.rows], sample.data.batches)
        offsets = typical.offsets(fit, projections, batches)
        activity = aligned(fit, projections, offsets, batches)
    elif fit.tissue is not None:
        activity = reported(fit, project(fit, view, gaps))
        offsets = np.zeros((0, 0))
        typical = CENTRED
    else:
        return _Activities(*z_scores(apply(fit, view, readout)))
    if fit.tissue is None or plan.tissue is None:
        return _Activities(*z_scores(activity @ readout), offsets=offsets, typical=typical)

    graph, _ = plan.tissue
    of_regions = region_activities(fit.tissue, view, gaps, graph)
    of_modules = with_neighbours(fit.tissue, activity, of_regions, graph, readout)
    unsmoothed, _, _ = z_scores(np.hstack([activity, of_regions]) @ readout)
    return _Activities(*z_scores(of_modules), offsets=offsets, typical=typical, unsmoothed=unsmoothed)


def _with_members(modules: Modules, z: Array, sample: Sample, plan: Plan) -> Modules:
    """Fitted modules over all genes, and with the observations whose activity ``z`` passes their thresholds."""
    thresholds = modules.obs_threshold
    directions = obs_directions(modules, plan.rule.obs_direction)
    if not sample.is_all:
        # The thresholds are z-scores within the sample, and must become z-scores within the whole.
        sampled_z = z[sample.rows]
        shift = np.where(directions == "down", -1, 1) * sampled_z.mean(0)
        thresholds = (shift + thresholds * sampled_z.std(0)).round(3)
    obs_scores = obs_members(z, thresholds, plan.cuts.obs, directions)
    return replace(_over_all_genes(modules, sample), obs_threshold=thresholds, obs_scores=obs_scores)


def _fixed_points_of_whole(
    modules: Modules, sample: Sample, views: tuple[View, View], finder: Finder, plan: Plan
) -> tuple[Modules, Array, Projections]:
    """The sample's fixed points that hold in the whole data, their positions in ``modules``, and that data's maps."""
    if sample.is_all:
        return modules, np.arange(len(modules)), finder.plain
    maps = streamed(*views, cache=len(modules) > 0 and memory.can_cache_normalized(sample.whole))
    rule = plan.rule.exact() if plan.polish else plan.rule
    carried, kept = carry(modules, sample, Finder.of(sample.whole, maps, rule))
    return carried, kept, maps


def _projected_activities(modules: Modules, sample: Sample, maps: Projections, *, in_batches: bool) -> _Activities:
    """The activities of fixed points: the projections of the observations on their gene scores."""
    activity = maps.to_obs.of_sparse(Vectors.from_columns(modules.var_scores)).T
    if not in_batches:
        return _Activities(*z_scores(activity))
    batches = sample.whole.batches
    typical, offsets = learn(None, activity, batches)
    corrected = (activity - offsets[batches]).astype(np.float32)
    return _Activities(*z_scores(corrected), offsets=offsets, typical=typical)


def _over_all_genes(modules: Modules, sample: Sample) -> Modules:
    """The same modules with a row for each gene of the whole data."""
    var_z = None if modules.var_z is None else sample.over_all_genes(modules.var_z)
    return replace(modules, var_scores=sample.over_all_genes(modules.var_scores), var_z=var_z)


def _in_each_batch(
    activities: _Activities, by_batch: Array, sample: Sample, finder: Finder
) -> tuple[Batches, Recurrence]:
    """What is known of each batch, and how the modules fare in it."""
    n_batches = sample.whole.batches.max() + 1
    recurs = recurrence(finder, by_batch, activities.z[sample.rows], n_batches)
    return describe_batches(sample, activities.offsets, activities.typical, recurs.effects), recurs


def _covariates(sample: Sample, finder: Finder) -> Array:
    """The covariates of the search, at a mean square of 1. Beyond its sample, the noise model has rough ones."""
    if sample.is_all:
        return finder.covariates * len(finder.covariates) ** 0.5
    return finder.noise.cheap_covariates(sample.whole)
