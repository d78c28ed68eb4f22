"""The activities of a sample's modules in all observations."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..compute.vectors import Vectors
from ..driver.rounds import Found, Plan
from ..fit.model import Fit, apply, beyond_sample, for_normalized, in_tissue, project
from ..fit.offsets import CENTRED, Typical, aligned, learn
from ..isa.modules import Modules
from ..matrix import memory
from ..matrix.sampling import Sample
from ..operators.projections import Projections, View
from ..operators.streaming import streamed
from ..search.finder import Finder
from ..types import Array, Direction, height
from .carry import carry
from .recurrence import Recurrence, recurrence
from .replication import replication


@dataclass(frozen=True, kw_only=True, eq=False)
class Batches:
    """What is known of the batches. The arrays have a row for each, unless they say otherwise."""

    #: The number of observations, and of those that were searched.
    sizes: Array
    sampled: Array
    #: What was subtracted from the projections, before they became activities.
    offsets: Array
    typical: Typical
    #: For each gene: whether the batch lacks it, and how far it differs there.
    gaps: Array
    effects: Array
    #: A mask of the genes whose absence tells of gaps.
    common: Array


@dataclass(frozen=True, eq=False)
class Scored:
    """Modules with their activities in all observations, and what it takes to score others."""

    modules: Modules
    #: Their positions among those that were found.
    kept: Array
    #: Observations by modules, as z-scores, and the mean and deviation that made them so.
    activity: Array
    mean: Array
    std: Array
    replication: Array
    #: The matrix from which the activities follow: E_C by the fit, or without one E_G by the gene scores.
    view: View
    fit: Fit | None
    batches: Batches | None
    recurrence: Recurrence | None
    #: Observations by measures of what is not to count as a module.
    covariates: Array
    direction: Direction


class _Raw(NamedTuple):
    """Activities before they are standardized, and with batches what was taken out of them."""

    activity: Array
    typical: Typical = CENTRED
    offsets: Array = np.zeros((0, 0))


def score_all(
    found: Found, sample: Sample, views: tuple[View, View], finder: Finder, plan: Plan, *, in_batches: bool
) -> Scored:
    """Apply what ``finder`` found in the sample to the whole data, whose two matrices are ``views``."""
    modules, kept, gaps = found.modules, np.arange(len(found.modules)), _gaps(sample) if in_batches else None
    if found.fit is not None:
        view = views[1]
        fit = found.fit if sample.is_all else beyond_sample(found.fit, finder.plain.for_var, view, sample.columns)
        fit = for_normalized(fit, view, sample.columns)
        if fit.smoothing and plan.tissue is not None:
            offsets = np.zeros((sample.whole.batches.max() + 1, len(fit.penalty)))
            raw = _Raw(np.ascontiguousarray(in_tissue(fit, view, *plan.tissue)[:, : len(modules)]), CENTRED, offsets)
        else:
            raw = _fitted(fit, view, len(modules), sample, gaps)
        activity, mean, std = z_scores(raw.activity)
        modules = _with_members(modules, activity, sample, plan)
        replicates = replication(finder, found.modules, activity[sample.rows])
    else:
        view, fit, maps = views[0], None, finder.plain
        if not sample.is_all:
            maps = streamed(*views, cache=len(modules) > 0 and memory.holds_normalized(sample.whole))
            rule = plan.rule.exact() if plan.polish else plan.rule
            modules, kept = carry(modules, sample, Finder.of(sample.whole, maps, rule))
        raw = _projected(maps, modules, sample.whole.batches if in_batches else None)
        activity, mean, std = z_scores(raw.activity)
        replicates = replication(finder, found.modules)[kept]
    batches = recurs = None
    if gaps is not None:
        halves = map(Vectors.from_columns, found.modules[kept].dealt(2))
        recurs = recurrence(finder, finder.coherence.by_batch(*halves), activity[sample.rows], len(gaps))
        batches = _batches(sample, raw, gaps, recurs)
    return Scored(
        modules,
        kept,
        activity,
        mean,
        std,
        replicates,
        view,
        fit,
        batches,
        recurs,
        _covariates(sample, finder),
        plan.rule.obs_direction,
    )


def score_side(
    modules: Modules, sample: Sample, views: tuple[View, View], finder: Finder, agreement: Array, by_batch: Array | None
) -> Scored:
    """The same for one side of co-modules, whose genes stay as they are. Their observations are left to the caller."""
    modules = _over_all_genes(modules, sample)
    maps = finder.plain if sample.is_all else streamed(*views, cache=False)
    raw = _projected(maps, modules, None if by_batch is None else sample.whole.batches)
    (activity, mean, std), batches, recurs = z_scores(raw.activity), None, None
    if by_batch is not None:
        gaps = _gaps(sample)
        recurs = recurrence(finder, by_batch, activity[sample.rows], len(gaps))
        batches = _batches(sample, raw, gaps, recurs)
    kept, covariates = np.arange(len(modules)), _covariates(sample, finder)
    return Scored(
        modules,
        kept,
        activity,
        mean,
        std,
        agreement,
        views[0],
        None,
        batches,
        recurs,
        covariates,
        finder.rule.obs_direction,
    )


def _fitted(fit: Fit, view: View, n_modules: int, sample: Sample, gaps: Array | None) -> _Raw:
    if gaps is None:
        return _Raw(apply(fit, view, np.arange(n_modules)))
    projections, batches = project(fit, view, gaps), sample.whole.batches
    typical = learn(fit, projections[sample.rows], sample.data.batches)[0]
    offsets = typical.offsets(fit, projections, batches)
    return _Raw(np.ascontiguousarray(aligned(fit, projections, offsets, batches)[:, :n_modules]), typical, offsets)


def _projected(maps: Projections, modules: Modules, batches: Array | None) -> _Raw:
    activity = maps.to_obs.of_sparse(Vectors.from_columns(modules.var_scores)).T
    if batches is None:
        return _Raw(activity)
    typical, offsets = learn(None, activity, batches)
    return _Raw((activity - offsets[batches]).astype(np.float32), typical, offsets)


def _with_members(modules: Modules, z: Array, sample: Sample, plan: Plan) -> Modules:
    """Fitted modules over all genes, and with the observations that pass their thresholds."""
    if not sample.is_all:  # the thresholds are z-scores of the sample
        own = z[sample.rows]
        modules = replace(modules, obs_threshold=(own.mean(0) + modules.obs_threshold * own.std(0)).round(3))
    obs = passing(z, plan.rule.obs_direction, modules.obs_threshold)
    return replace(_over_all_genes(modules, sample), obs_scores=obs)


def passing(z: Array, direction: Direction, thresholds: Array) -> sp.csc_array:
    """The scores of the observations whose activity passes each module's threshold."""
    members = [
        Vectors.from_columns((own * (height(own, direction) > t))[:, None])
        for own, t in zip(z.T, thresholds, strict=True)
    ]
    return Vectors.concat(members).rescaled().to_columns(len(z))


def _over_all_genes(modules: Modules, sample: Sample) -> Modules:
    def placed(scores: sp.csc_array) -> sp.csc_array:
        entries = scores.data, sample.columns[scores.indices], scores.indptr
        return sp.csc_array(entries, (sample.whole.shape[1], len(modules)))

    z = None if modules.var_z is None else placed(modules.var_z)
    return replace(modules, var_scores=placed(modules.var_scores), var_z=z)


def _covariates(sample: Sample, finder: Finder) -> Array:
    """Those of the search. Beyond its sample, only the number of detected genes is known."""
    if sample.is_all:
        return finder.covariates * len(finder.covariates) ** 0.5
    return np.log1p(sample.whole.depth[:, None]) if sample.whole.of_cells else np.zeros((sample.whole.shape[0], 0))


def _gaps(sample: Sample) -> Array:
    gaps = np.zeros((sample.whole.batches.max() + 1, sample.whole.shape[1]), bool)
    gaps[: sample.data.batches.max() + 1, sample.columns] = sample.data.batch_gaps
    return gaps


def _batches(sample: Sample, raw: _Raw, gaps: Array, recurs: Recurrence) -> Batches:
    effects, common = np.zeros(gaps.shape, np.float32), np.zeros(gaps.shape[1], bool)
    effects[:, sample.columns], common[sample.columns] = recurs.effects, sample.data.common
    sizes, sampled = (np.bincount(data.batches, minlength=len(gaps)) for data in (sample.whole, sample.data))
    return Batches(
        sizes=sizes,
        sampled=sampled,
        offsets=raw.offsets,
        typical=raw.typical,
        gaps=gaps,
        effects=effects,
        common=common,
    )


def z_scores(activity: Array) -> tuple[Array, Array, Array]:
    """Standardize each column in place. Also returns their means and deviations."""
    mean = activity.mean(0, dtype=float)
    activity -= mean
    std = np.sqrt(np.einsum("ij,ij->j", activity, activity, dtype=float) / len(activity))
    std = np.where(std > 0, std, 1)
    activity /= std
    return activity, mean, std
