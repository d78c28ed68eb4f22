"""Writes the scores of modules that were found in other data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from anndata import AnnData

from ...core.types import Array
from ...errors import warn
from ..layout import ACTIVITY, EXPRESSION, Matrices, is_result, storable
from ..read import Result
from .write import Change, assign, copied_params, write


class Scores(NamedTuple):
    """What some modules have in a query."""

    #: Both have shape ``(n_obs, n_modules)``.
    activity: Array
    expression: Array
    #: The share of each module's genes that the query lacks.
    missing_share: Array


class Places(NamedTuple):
    """Where a query has the genes of a reference, or -1."""

    #: For the genes of its model, and for all of its ``var``.
    of_model: Array
    of_var: Array


def own_result(query: AnnData, key: str, scores: Array) -> Result | None:
    """The result under ``key``, if the modules with these gene scores were found in the query itself."""
    if not is_result(query.uns.get(key)):
        return None
    own = Result(query, key)
    return own if not own.is_scored and np.array_equal(own.model.scores, scores) else None


def write_scored(
    query: AnnData, key: str, source: Result, chosen: Array, places: Places, scores: Scores, gene_symbols: str
) -> None:
    """Store the ``scores`` of the ``chosen`` modules of ``source`` in another object."""
    model = source.model.part(chosen)
    if (own := own_result(query, key, model.scores)) is not None:
        _update(own, scores)
        return
    if is_result(query.uns.get(key)) and not Result(query, key).is_scored:
        warn(
            f"The query's own result under {key!r} is replaced by the scored modules. To keep both, pass another "
            "key_added=."
        )

    def of_source(matrix: Array, fill: float = 0) -> Array:
        return _placed(matrix[:, chosen], places.of_var, query.n_vars, fill)

    activity = scores.activity
    members = activity * (source.passing(activity, chosen) & activity.any(1, keepdims=True))
    members /= np.abs(members).max(0, initial=1e-30)
    var_scores = _placed(model.scores, places.of_model, query.n_vars, 0)
    matrices = Matrices(
        var_scores=var_scores,
        loadings=of_source(source.loadings) if source.has_loadings else None,
        confidence=of_source(source.confidence) if source.has_confidence else None,
        q_values=of_source(source.q_values, 1) if source.has_q_values else None,
        obs_scores=members,
        activity=activity,
        expression=scores.expression,
    )
    table = source.modules.iloc[chosen].drop(columns="depth_correlation", errors="ignore")
    sizes = {"n_vars": np.count_nonzero(var_scores, axis=0), "n_obs": np.count_nonzero(members, axis=0)}
    entries = {
        "modules": storable(table.assign(**sizes, missing_share=scores.missing_share)),
        "params": copied_params(source) | ({"gene_symbols": gene_symbols} if gene_symbols else {}),
        "scored": True,
    }
    if source.has("enrichment"):
        entries["enrichment"] = storable(source.table("enrichment", chosen.tolist()))
    if source.has("other_genes"):
        entries["other_genes"] = source.entry("other_genes")
    names = np.where(places.of_model >= 0, np.asarray(query.var_names, object)[places.of_model], model.var_names)
    write(query, key, matrices, replace(model, var_names=names, var_positions=places.of_model), **entries)


def _update(own: Result, scores: Scores) -> None:
    """The query is the reference or a part of it, so the rest of its result still holds, and keeps its version."""
    query = own.adata
    entry = {**query.uns[own.key], "modules": storable(own.modules.assign(missing_share=scores.missing_share))}
    changes: list[Change] = [(query, "obsm", own.key + ACTIVITY, scores.activity), (query, "uns", own.key, entry)]
    if not own.has("without_expression"):
        changes.append((query, "obsm", own.key + EXPRESSION, scores.expression))
    assign(changes)


def _placed(rows: Array, positions: Array, length: int, fill: float) -> Array:
    """A matrix of this ``length`` that has each of the ``rows`` at its position, unless that is -1."""
    placed = np.full((length, rows.shape[1]), fill, np.float32)
    placed[positions[positions >= 0]] = rows[positions >= 0]
    return placed
