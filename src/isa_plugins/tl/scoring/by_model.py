"""Applies the model of a reference to a query."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ...core.blocks.transformed import TransformedRows, obs_factors
from ...core.compute.vectors import Vectors
from ...core.fit.transform.apply import apply, project
from ...core.fit.transform.model import Fit, for_genes, reported
from ...core.fit.transform.offsets import Typical, aligned
from ...core.fit.transform.tissue import region_activities, with_neighbours, within_sections
from ...core.matrix.data import Data
from ...core.matrix.scaling import Scaling, checked
from ...core.matrix.usable import refuse_infinity
from ...core.operators.projections import View
from ...core.operators.streaming import streamed
from ...core.scoring.activities import Batches
from ...core.scoring.expression import gene_means, own_expression
from ...core.tissue.stacking import warn_if_stacked
from ...core.types import Array
from ...errors import PluginError, warn
from ...get import params
from ...host.names import disguised, frame, labels
from ...host.needs import needed
from ...host.stages import Stage, resolve
from ...results.model import Normalization
from ...results.read import Result
from ...results.writing.scored import Scores
from ..inputs import query as _query

#: It is worth a warning if the query lacks more than this share of a module's genes.
_MUCH_MISSING = 0.2


def scores_by_model(
    query: AnnData,
    X: Any,
    result: Result,
    chosen: Array,
    positions: Array,
    *,
    batch_key: str | None = None,
    spatial: Stage | None = None,
) -> Scores:
    """The scores of the ``chosen`` modules in the values ``X``, which has the model's genes at ``positions``."""
    model = result.model
    normalization = model.normalization
    assert normalization is not None
    weights = model.scores[:, chosen]
    genes = np.flatnonzero(positions >= 0)[np.argsort(positions[positions >= 0])]
    missing = (weights[positions < 0] != 0).sum(0) / (weights != 0).sum(0)
    _query.report_missing(result.names[chosen], missing, is_worrying=bool(missing.max(initial=0) > _MUCH_MISSING))
    present = (weights[genes] ** 2).sum(0, dtype=float) / (weights**2).sum(0, dtype=float)
    batches, known = _query.batches_of(query, result, batch_key)
    normalizer = None
    if normalization.has_transform:
        normalizer = resolve("normalizer", params(result.adata, key=result.key)["normalizer"])
    needs = needed(query, filter(None, [spatial, normalizer]))
    data = Data(X, frame(query.obs), frame(query.var), query.uns, batches, needed=needs)
    data = data.select(columns=positions[genes])
    refuse_infinity(data)
    _query.warn_of_scale(data, result, normalization, genes)
    views = None if normalizer is None else _normalized(data, result, normalization, genes, normalizer)
    view = View(data, _scaling(data, result, normalization, genes, views))
    joint, stored = model.fit, model.batches
    gaps = None if stored is None else _gaps(data, stored, known, genes)
    if joint is not None:
        mixing = model.mixing()[:, chosen].astype(np.float32)
        raw = _fitted(for_genes(joint, genes), mixing, view, stored, known, gaps, spatial)
    else:
        raw = streamed(view, view, cache=False).to_obs.of_sparse(Vectors.from_columns(weights[genes])).T
        # Absent genes would have added to the sum, and to the length of a standardized observation.
        raw = raw * (len(genes) / len(weights)) ** (0.5 * normalization.standardize_obs) / np.where(present, present, 1)
        if stored is not None:
            raw = raw - _offsets(stored.offsets[:, chosen], stored.typical, None, raw, data, known)[batches]
    values = data if views is None else _before_scaling(views[1])
    means = gene_means(values, gaps) if model.var_mean is None else model.var_mean[genes]
    expression = own_expression(values, weights[genes], means, gaps)
    expression[~data.survey.obs_varies] = 0
    activity = (raw - model.activity_mean[chosen]) / model.activity_std[chosen]
    activity *= data.survey.obs_varies[:, None] & (present > 0)
    return Scores(activity.astype(np.float32), expression, missing)


def _fitted(
    fit: Fit, mixing: Array, view: View, stored: Batches | None, known: Array, gaps: Array | None, spatial: Stage | None
) -> Array:
    """The modules' activities by their joint fit, before they become z-scores."""
    data = view.data
    neighbours = None if spatial is None else spatial.neighbours(data)
    if neighbours is None and stored is None:
        return apply(fit, view, mixing)
    if neighbours is not None and fit.tissue is None:
        return within_sections(fit, view, *neighbours) @ mixing

    gaps = np.zeros((1, data.shape[1]), bool) if gaps is None else gaps
    projections = project(fit, view, gaps)
    if stored is None:
        activity = reported(fit, projections)
    else:
        offsets = _offsets(stored.offsets, stored.typical, fit, projections, data, known)
        activity = aligned(fit, projections, offsets, data.batches)
    if neighbours is None or fit.tissue is None:
        return activity @ mixing

    graph, sections = neighbours
    if not sections.any():
        warn_if_stacked(graph, data.obs, data.uns, activity)
    return with_neighbours(fit.tissue, activity, region_activities(fit.tissue, view, gaps, graph), graph, mixing)


def _gaps(data: Data, stored: Batches, known: Array, genes: Array) -> Array:
    """A mask of the genes that each batch lacks: as ``stored`` for a known batch, and else from its own values."""
    gaps = stored.gaps[known][:, genes]
    is_new = known < 0
    if is_new.any():
        gaps[is_new] = data.gaps(data.batches, stored.common[genes])[is_new]
    return gaps


def _before_scaling(view: View) -> Data:
    """The values that a normalizer made, before it centred and scaled them. They are computed as blocks are read."""
    factor = obs_factors(view.scaling.obs_factor, view.data.shape[0])
    return view.data.with_values(TransformedRows.of(view.data.rows, view.scaling.transform, factor))


def _offsets(stored: Array, typical: Typical, fit: Fit | None, projections: Array, data: Data, known: Array) -> Array:
    """Each batch's offsets: those that are ``stored`` for a known one, and else its own."""
    offsets = stored[known]
    if (new := (known[data.batches] < 0) & data.survey.obs_varies).any():
        codes = np.unique(data.batches[new])
        offsets[codes] = typical.offsets(fit, projections[new], data.batches[new])[codes]
    return offsets


def _normalized(
    data: Data, result: Result, normalization: Normalization, genes: Array, stage: Stage
) -> tuple[View, View]:
    """E_G and E_C of the query, from a normalizer that is given what it fitted to the reference."""
    side = _scored_side(result)
    state = {name: values[..., genes] for name, values in (normalization.var_state or {}).items()}
    data = data.with_state(state | (normalization.state or {}))
    views = stage.normalize(data)
    if stage.refits(data, views[side], side):
        problem = f"{stage} is fitted anew to the query, so a cell's score depends on the other cells."
        if int(result.entry("format_version")) > 1:
            raise PluginError(
                f"{problem} The plugin must return its fitted values as the state of its Scaling, and reuse them from "
                "data.state when it is given a query."
            )
        warn(problem)  # such results have always been scored like this
    return views


def _scored_side(result: Result) -> int:
    """Which of a normalizer's two matrices gives the activities: E_C with a fit, and else E_G."""
    return int(result.model.fit is not None)


def _scaling(
    data: Data, result: Result, normalization: Normalization, genes: Array, views: tuple[View, View] | None
) -> Scaling:
    """The reference's centres and scales, after any transform of the normalizer's ``views``."""
    center, scale = normalization.var_center[:, genes], normalization.var_scale[:, genes]
    scaling = Scaling(var_center=center[0], var_scale=scale[0], standardize_obs=normalization.standardize_obs)
    if normalization.groups_from is not None:
        column, known = normalization.groups_from, pd.Index(disguised(np.asarray(normalization.group_labels)))
        own = labels(data.obs, column) if column in data.obs else pd.Index([""] * data.shape[0])
        groups = known.get_indexer(pd.Index(disguised(own)))
        if (groups < 0).any():
            warn(
                f"{(groups < 0).sum()} cells have no {column!r} that occurs in the reference, so they are normalized "
                "with the average of the reference's groups. Check that the query has this column, with the same "
                "labels."
            )
        used, groups = np.unique(groups, return_inverse=True)
        center, scale = (np.vstack([values, values.mean(0)])[used] for values in (center, scale))
        scaling = replace(scaling, groups=groups, var_center=center, var_scale=scale)
    if views is not None:
        own_scaling = views[_scored_side(result)].scaling
        scaling = replace(scaling, transform=own_scaling.transform, obs_factor=own_scaling.obs_factor)
    return checked(scaling, data.shape)
