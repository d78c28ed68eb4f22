"""Scores gene sets, and the programs that other methods have found."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ...core.blocks.rows import warn_if_by_columns
from ...core.fit.transform.apply import apply
from ...core.fit.transform.factors import fit_of_factors, own_genes
from ...core.fit.transform.model import Fit
from ...core.matrix.data import Data
from ...core.matrix.scaling import Scaling, checked
from ...core.matrix.usable import refuse_infinity
from ...core.operators.projections import View
from ...core.regression.moments import regress
from ...core.scoring.activities import z_scores
from ...core.scoring.expression import own_expression
from ...core.search.carriers import member_thresholds
from ...core.types import Array
from ...errors import warn
from ...host.names import frame, labels, listed, mismatch_hint
from ...pp._assay import excerpt
from ...pp._recipe import recipe_of
from ...results.layout import LOADINGS, storable
from ...results.model import Normalization
from ...results.read import Result, Which
from ...results.writing.given import reference_of
from ...results.writing.scored import Places, Scores, write_scored
from ...results.writing.write import check_writable
from ..inputs import scale
from ..inputs.options import Options
from ..inputs.query import report_missing
from ..pipeline.input import matrix
from ..sets.library import best_naming, spelled_as
from ..sets.programs import Programs

#: Gene sets always have genes that a tissue does not express. It is odd only if most lack more than this share.
_USUALLY_MISSING = 0.5


def score_programs(
    query: AnnData,
    programs: Programs,
    module: Which,
    key: str,
    *,
    layer: str | None,
    gene_symbols: str | None,
    copy: bool,
) -> AnnData | None:
    """Store the scores of the programs in the query, or in its copy."""
    X = matrix(query, layer)
    check_writable(query, key, copy=copy)
    warn_if_by_columns(X, Options.sample_size)
    var = frame(query.var)
    naming = best_naming(var, programs.weights.index) if gene_symbols is None else gene_symbols
    names = labels(var, naming)
    weights = programs.weights.set_axis(spelled_as(names, programs.weights.index))
    weights = weights[~weights.index.duplicated()]
    if not weights.index.isin(names).any():
        raise ValueError(f"The query has none of the programs' genes. {mismatch_hint(names, weights.index, var)}")

    data = _varying_genes(X, query)
    genes = data.rows.columns
    found = _with_genes(weights.reindex(names[genes], fill_value=0))
    is_member = weights[found.columns].to_numpy() != 0
    missing = is_member[~weights.index.isin(found.index)].sum(0) / is_member.sum(0)
    report_missing(found.columns, missing, is_worrying=bool(np.median(missing) > _USUALLY_MISSING))
    fit = _fit(data, found.to_numpy()) if programs.are_factors and found.shape[1] > 1 else None
    gene_scores = found if fit is None else pd.DataFrame(own_genes(fit, data.moments().std), columns=found.columns)
    gene_scores = gene_scores.set_axis(query.var_names[genes])
    reference = reference_of(gene_scores, key, programs.table, **_params(query, layer, data))
    activity, expression = _complete(reference, key, data, fit)

    result = Result(reference, key)
    chosen = result.positions(module)
    scores = Scores(activity[:, chosen], expression[:, chosen], missing[chosen])
    query = query.copy() if copy else query
    write_scored(query, key, result, chosen, Places(genes, genes), scores, naming)
    return query if copy else None


def _varying_genes(X: Any, query: AnnData) -> Data:
    data = Data(X, frame(query.obs), frame(query.var), query.uns)
    refuse_infinity(data)
    if scale.looks_raw(data):
        warn(
            "The query looks like raw counts, so the scores will mostly reflect sequencing depth. Run isa.pp.prepare "
            "first."
        )
    if data.shape[0] < 2:
        raise ValueError("Programs are standardized within the query, which needs at least two observations.")
    return data.select(columns=data.moments().std > 0)


def _with_genes(weights: pd.DataFrame) -> pd.DataFrame:
    """The programs that have any gene."""
    has_genes = weights.any(axis=0)
    if not has_genes.any():
        raise ValueError("None of the programs' genes varies in the query. Check the gene names and the layer.")
    if not has_genes.all():
        empty = listed(weights.columns[~has_genes])
        warn(f"These programs have no gene that varies in the query, and are left out: {empty}.")
    return weights.loc[:, has_genes]


def _fit(data: Data, weights: Array) -> Fit:
    """That of factors, over all genes of ``data``. Those that no factor has do not count."""
    is_used = np.asarray(weights.any(1))
    used = data.select(columns=is_used)
    _, mean, std, _ = used.moments()
    values = excerpt(used.rows).X
    z = np.nan_to_num(((values if isinstance(values, np.ndarray) else values.toarray()) - mean) / std)
    fit = fit_of_factors(weights[is_used], z, -mean / std if used.survey.var_min.min() >= 0 else None)
    profiles = np.zeros(weights.shape)
    profiles[is_used] = fit.profiles
    baseline = np.zeros(len(weights))
    baseline[is_used] = fit.baseline
    return replace(fit, profiles=profiles, var_weight=is_used.astype(float), baseline=baseline)


def _params(query: AnnData, layer: str | None, data: Data) -> dict[str, Any]:
    recipe = recipe_of(query, layer)
    params = {
        "layer": layer,
        "count_like": data.count_like,
        **scale.logarithm_params(data, query.uns),
        "prepared": None if recipe is None else recipe.packed(),
    }
    return {name: value for name, value in params.items() if value is not None}


def _complete(reference: AnnData, key: str, data: Data, fit: Fit | None) -> tuple[Array, Array]:
    """The activities and the expression in ``data``. The reference gains what it takes to score other data alike."""
    result = Result(reference, key)
    gene_scores = result.model.scores
    _, mean, std, _ = data.moments()
    expression = own_expression(data, gene_scores, mean, None)
    var_scale = np.ones(len(mean)) if fit is None else std
    if fit is None:
        raw = expression * np.abs(gene_scores).sum(0) - (mean @ gene_scores).astype(np.float32)
    else:
        view = View(data, checked(Scaling(var_center=mean, var_scale=var_scale), data.shape))
        raw = apply(fit, view, np.eye(gene_scores.shape[1]))
    is_scored = data.survey.obs_varies
    activity = np.zeros_like(raw)
    activity[is_scored], activity_mean, activity_std = z_scores(raw[is_scored])
    expression[~is_scored] = 0

    normalization = Normalization(
        var_center=mean[None],
        var_scale=var_scale[None],
        standardize_obs=False,
        has_transform=False,
        raw_counts=scale.looks_raw(data),
        values=scale.summary(data),
    )
    model = replace(
        result.model,
        var_mean=mean,
        activity_mean=activity_mean,
        activity_std=activity_std,
        normalization=normalization,
        fit=fit,
        columns=None if fit is None else np.arange(gene_scores.shape[1]),
    )
    thresholds, directions = member_thresholds(activity[is_scored], "up" if data.count_like else "both")
    table = result.modules.assign(obs_threshold=thresholds, obs_direction=directions)
    regression = regress(data.rows, activity, np.zeros((len(activity), 0)))
    reference.varm[key + LOADINGS] = regression.loadings(np.full(activity.shape[1], fit is not None))
    reference.uns[key] |= {"model": model.packed(), "modules": storable(table)}
    return activity, expression
