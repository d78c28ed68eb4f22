"""Scores other data with a reference's modules."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.blocks.transformed import TransformedRows, obs_factors
from ..core.compute.parallel import threads
from ..core.compute.vectors import Vectors
from ..core.fit.transform.apply import apply, project
from ..core.fit.transform.model import Fit, for_genes, reported
from ..core.fit.transform.offsets import Typical, aligned
from ..core.fit.transform.tissue import region_activities, with_neighbours, within_sections
from ..core.matrix.data import Data
from ..core.matrix.scaling import Scaling, checked
from ..core.matrix.usable import refuse_infinity
from ..core.operators.projections import View
from ..core.operators.streaming import streamed
from ..core.scoring.activities import Batches
from ..core.scoring.expression import gene_means, own_expression
from ..core.tissue.stacking import warn_if_stacked
from ..core.types import Array
from ..errors import PluginError, warn
from ..get import params
from ..host import options
from ..host.names import disguised, frame, labels
from ..host.needs import needed
from ..host.stages import Stage, resolve
from ..results.model import Recipe
from ..results.read import Holder, Result, Which
from ..results.write import check_writable, own_result, write_scored
from .inputs import query as _query


def score(
    query: AnnData,
    reference: Holder | str | os.PathLike[str],
    module: Which = None,
    *,
    key: str = "isa",
    key_added: str | None = None,
    layer: str | None = None,
    use: Any = None,
    gene_symbols: str | None = None,
    batch_key: str | None = None,
    spatial_key: str | None = None,
    library_key: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Compute the activity of the reference's modules in the query.

    The query must be preprocessed as the reference was. If that was by `pp.prepare`, raw values will do: they are
    prepared alike, and stay as they are. The query is normalized with the reference's gene
    statistics, so a cell's score does not depend on the other cells. Modules that were fitted together
    are scored by that fit, in which all of them compete. Genes are matched by name, and a module that
    lacks some is scored from the rest.

    Parameters
    ----------
    query
        The data to score: in memory, backed or Dask.
    reference
        An object with a result of `tl.isa` under ``key``, a `get.reference`, or the path of either. Its matrix is not
        read. Of co-modules one side is
        scored: pass ``mdata["rna"]`` with ``key="comodules"``, or the MuData for the side whose features the query has.
    module
        The modules to score; by default all.
    key_added
        Where to store the scores; by default ``key``.
    layer
        The query's layer; by default the one that was analysed in the reference.
    use
        The same as scanpy 1.13 names it: ``"X"``, ``"layers.scaled"`` or an accessor of ``anndata.acc``.
    gene_symbols
        A column of ``var`` to match by, in whichever of the two objects has it.
    batch_key
        For a reference that was analysed in batches: the query's column of batches, by default of the same name.
        A label that the reference knows gets its offset from there. Any other batch is aligned with the
        reference from its own cells, whose scores then do depend on each other. Without such a column, the
        query is one new batch.
    spatial_key, library_key
        For modules of a tissue: the query's coordinates or graph, and its sections; by default as in the reference.

    Returns
    -------
    None, or the copy. These fields of the query are written:

    ``.obsm[key_added + "_activity"]``
        Observations by modules, in the reference's standard deviations from its mean.
    ``.obsm[key_added]``
        The same where it passes the reference's threshold, with a largest magnitude of 1, and else 0.
    ``.obsm[key_added + "_expression"]``
        Observations by modules: the weighted mean of those of the module's genes that the query has, in its units.
        A missing value counts as the gene's mean in the reference; before format version 4, as that in the query.
    ``.varm[key_added]``
        The scores of the module genes that were matched.
    ``.uns[key_added]``
        The reference's tables. ``"modules"`` gains ``missing_share``, the share of each module's
        genes that the query lacks.
    """
    result = _query.side_for(query, Result(_query.opened(reference), key), gene_symbols)
    key_added = result.key if key_added is None else key_added
    model, chosen = result.model, result.positions(module)
    if (recipe := model.recipe) is None:
        raise ValueError(
            f"The normalizer {result.entry('params')['normalizer']!r} cannot be applied to other data: "
            "it would have to return a Scaling, with groups_from if it has groups."
        )
    X = _query.values_to_score(query, result, layer, use)
    weights = model.scores[:, chosen]
    own = own_result(query, key_added, weights) if isinstance(key_added, str) else None
    check_writable(query, key_added, copy=copy, with_expression=own is None or not own.has("without_expression"))
    positions = _query.gene_positions(query, result, gene_symbols)
    genes = np.flatnonzero(positions >= 0)[np.argsort(positions[positions >= 0])]
    missing = (weights[positions < 0] != 0).sum(0) / (weights != 0).sum(0)
    _query.report_missing(result.names[chosen], missing)
    present = (weights[genes] ** 2).sum(0, dtype=float) / (weights**2).sum(0, dtype=float)
    batches, known = _query.batches_of(query, result, batch_key)
    spatial = _query.spatial_for(query, result, spatial_key, library_key)
    normalizer = None
    if recipe.has_transform:
        normalizer = resolve("normalizer", params(result.adata, key=result.key)["normalizer"])
    with threads(options.n_jobs(n_jobs)):
        needs = needed(query, filter(None, [spatial, normalizer]))
        data = Data(X, frame(query.obs), frame(query.var), query.uns, batches, needed=needs)
        data = data.select(columns=positions[genes])
        refuse_infinity(data)
        _query.warn_of_scale(data, result, recipe, genes)
        views = None if normalizer is None else _normalized(data, result, recipe, genes, normalizer)
        view = View(data, _scaling(data, result, recipe, genes, views))
        joint, stored = model.fit, model.batches
        gaps = None if stored is None else _gaps(data, stored, known, genes)
        if joint is not None:
            mixing = model.mixing()[:, chosen].astype(np.float32)
            raw = _fitted(for_genes(joint, genes), mixing, view, stored, known, gaps, spatial)
        else:
            raw = streamed(view, view, cache=False).to_obs.of_sparse(Vectors.from_columns(weights[genes])).T
            # Absent genes would have added to the sum, and to the length of a standardized observation.
            raw = raw * (len(genes) / len(weights)) ** (0.5 * recipe.standardize_obs) / np.where(present, present, 1)
            if stored is not None:
                raw = raw - _offsets(stored.offsets[:, chosen], stored.typical, None, raw, data, known)[batches]
        values = data if views is None else _before_scaling(views[1])
        means = gene_means(values, gaps) if model.var_mean is None else model.var_mean[genes]
        expression = own_expression(values, weights[genes], means, gaps)
    expression[~data.survey.obs_varies] = 0
    activity = (raw - model.activity_mean[chosen]) / model.activity_std[chosen]
    activity *= data.survey.obs_varies[:, None] & (present > 0)
    query = query.copy() if copy else query
    activity = activity.astype(np.float32)
    write_scored(query, key_added, result, chosen, positions, activity=activity, expression=expression, missing=missing)
    return query if copy else None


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


def _normalized(data: Data, result: Result, recipe: Recipe, genes: Array, stage: Stage) -> tuple[View, View]:
    """E_G and E_C of the query, from a normalizer that is given what it fitted to the reference."""
    side = _scored_side(result)
    state = {name: values[..., genes] for name, values in (recipe.var_state or {}).items()}
    data = data.with_state(state | (recipe.state or {}))
    views = stage.normalize(data)
    if stage.refits(data, views[side], side):
        problem = f"{stage} is fitted anew to the query, so a cell's score depends on the other cells."
        if int(result.entry("format_version")) > 1:
            raise PluginError(f"{problem} It must give what it fitted as the state of its Scaling, and use data.state.")
        warn(problem)  # such results have always been scored like this
    return views


def _scored_side(result: Result) -> int:
    """Which of a normalizer's two matrices gives the activities: E_C with a fit, and else E_G."""
    return int(result.model.fit is not None)


def _scaling(data: Data, result: Result, recipe: Recipe, genes: Array, views: tuple[View, View] | None) -> Scaling:
    """The reference's centres and scales, after any transform of the normalizer's ``views``."""
    center, scale = recipe.var_center[:, genes], recipe.var_scale[:, genes]
    scaling = Scaling(var_center=center[0], var_scale=scale[0], standardize_obs=recipe.standardize_obs)
    if recipe.groups_from is not None:
        column, known = recipe.groups_from, pd.Index(disguised(np.asarray(recipe.group_labels)))
        own = labels(data.obs, column) if column in data.obs else pd.Index([""] * data.shape[0])
        groups = known.get_indexer(pd.Index(disguised(own)))
        if (groups < 0).any():
            warn(f"{(groups < 0).sum()} cells have no {column!r} of the reference's, and are centred on the mean one.")
        used, groups = np.unique(groups, return_inverse=True)
        center, scale = (np.vstack([values, values.mean(0)])[used] for values in (center, scale))
        scaling = replace(scaling, groups=groups, var_center=center, var_scale=scale)
    if views is not None:
        own_scaling = views[_scored_side(result)].scaling
        scaling = replace(scaling, transform=own_scaling.transform, obs_factor=own_scaling.obs_factor)
    return checked(scaling, data.shape)
