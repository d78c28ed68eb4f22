"""How a query relates to a reference: its layer, genes, batches and scale."""

import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ...core.blocks.rows import open_rows, warn_if_by_columns
from ...core.blocks.transformed import TransformedRows
from ...core.fit.transform.model import is_in_space
from ...core.matrix.data import Data
from ...core.types import Array
from ...errors import warn
from ...get import params
from ...host import log
from ...host.names import disguised, frame, labels, listed, match, mismatch_hint
from ...host.stages import Stage, resolve
from ...io import read
from ...pp._assay import excerpt, why_not_raw
from ...pp._recipe import KEY, Recipe, recipe_of
from ...results.genes import analysed_names, model_genes, model_names
from ...results.layout import is_mudata
from ...results.model import Normalization
from ...results.read import Holder, Result
from ...results.writing.scored import Places
from ..pipeline.input import matrix
from . import batches, scale
from .options import Options, in_space, layer_of

#: A new batch needs this many observations for an offset worth having.
_FEW = 10
#: Proteins may be named like their genes. A query is unclear if it has this much of one side beside the other.
_LIKE_BOTH = 0.8


def is_holder(value: Any) -> bool:
    """Whether it is an object that may hold a result, or the path of one."""
    if isinstance(value, str | os.PathLike):
        return Path(value).suffix.lower() in (".h5ad", ".h5mu", ".zarr")
    return isinstance(value, AnnData) or is_mudata(value)


def opened(holder: Any) -> Holder:
    """The object itself, or the one at a path. With Dask, its matrix stays on disk."""
    if not isinstance(holder, str | os.PathLike):
        return holder
    return read(holder, lazy=Path(holder).suffix.lower() != ".h5mu" and find_spec("dask") is not None)


def has_only_weights(result: Result) -> bool:
    """Whether the modules have never been scored in any data, as is so for the programs that several results share."""
    return result.is_given and result.model.normalization is None


def side_for(query: AnnData, result: Result, gene_symbols: str | None) -> Result:
    """Of co-modules, the side whose genes the query has."""
    if not result.sides or not isinstance(query, AnnData):
        return result.parts()[0][1]
    own, shares = labels(frame(query.var), gene_symbols if gene_symbols in query.var.columns else None), {}
    for mod, side in result.sides.items():
        names = analysed_names(side, gene_symbols if gene_symbols in side.adata.var.columns else None)
        shares[mod] = names.isin(own).mean()
    second, best = sorted(shares, key=shares.__getitem__)
    if shares[second] >= _LIKE_BOTH * shares[best] > 0:
        raise ValueError(
            f"The query has features of both {best!r} and {second!r}. Name the side to score: "
            f"isa.tl.score(query, mdata[{best!r}], key={result.key!r})."
        )
    log.info(f"The side {best!r} is scored.")
    return result.sides[best]


def batches_of(query: AnnData, result: Result, batch_key: str | None) -> tuple[Array, Array]:
    """A code for each observation's batch, and for each code the reference's batch of that label, or -1."""
    one = np.zeros(query.n_obs, np.int64), np.array([-1])
    if (stored := result.model.batch_labels) is None:
        if batch_key is not None:
            raise ValueError(
                "The reference was analysed without batch_key, so it has no batch correction to apply to the query. "
                "Leave batch_key out, or find the reference's modules again with a batch_key."
            )
        return one
    column = str(result.entry("params")["batch_key"]) if batch_key is None else batch_key
    if batch_key is None and column not in query.obs.columns:
        log.info(f"The query has no column {column!r}, and counts as one new batch. Name another with batch_key=.")
        codes, known = one
    else:
        codes, names = batches.labelled(frame(query.obs), column)
        known = pd.Index(disguised(stored)).get_indexer(pd.Index(disguised(names)))
        log.info(
            f"Batches of the reference: {listed(names[known >= 0]) or 'none'}. "
            f"New: {listed(names[known < 0]) or 'none'}."
        )
    if (few := (np.bincount(codes) < _FEW) & (known < 0)).any():
        warn(
            f"{few.sum()} new batches have fewer than {_FEW} observations. That is too few to separate a batch effect "
            "from the activity of the modules, so their scores are unreliable. Merge them with similar batches."
        )
    return codes, known


def spatial_for(query: AnnData, result: Result, spatial_key: str | None, library_key: str | None) -> Stage | None:
    """For modules of a tissue, the refinement that knows the query's neighbours."""
    run = result.entry("params")
    if not is_in_space(result.model.fit):
        if spatial_key is not None or library_key is not None:
            raise ValueError(
                "The reference was analysed without spatial_key, so its modules do not use spatial neighbours. Leave "
                "spatial_key and library_key out."
            )
        return None
    if "spatial_key" not in run:
        return resolve("refinement", params(result.adata, key=result.key)["refinement"])
    library_key = library_key or (run["library_key"] if run.get("library_key") in query.obs.columns else None)
    return resolve("refinement", in_space(query, spatial_key or str(run["spatial_key"]), library_key))


def warn_of_scale(data: Data, result: Result, normalization: Normalization, genes: Array) -> None:
    """Warn if the query was plainly not preprocessed as the reference was."""
    count_like = bool(result.entry("params")["count_like"])
    if scale.looks_raw(data):
        if not normalization.raw_counts:
            warn("The query looks like raw counts, and the reference did not. Preprocess both alike.")
        return
    if normalization.values is None:
        return
    of_reference = normalization.values[:, genes]
    if (zero := scale.padded(data, of_reference, count_like=count_like)).any():
        warn(
            f"{zero.sum()} of the reference's genes are zero throughout the query, although many are commonly "
            f"expressed: {listed(data.var.index[zero], 3)}. If the query was padded with zeros for genes that were not "
            "measured, remove those genes. Scoring corrects for missing genes, but zeros lower the scores."
        )
        return
    if count_like and result.model.batches is None and (where := scale.padded_part(data, of_reference)):
        warn(
            f"The observations {where} have only zeros for many common genes. This happens when studies with different "
            "genes are combined by an outer join. Scoring corrects for missing genes, but zeros lower the scores, so "
            "score each study separately, with only the genes that it measured."
        )
        return
    run = result.entry("params")
    there = run.get("log_base")
    was_prepared_alike = isinstance(data.rows, TransformedRows)
    shown = None if was_prepared_alike else scale.logarithm_of(data.rows.with_all_columns())
    here = there if shown is None else shown.base or scale.log_base(data.uns)
    if here and there and not np.isclose(here, there):
        how: str | None = f"it is logged to base {here:.3g}, and the reference was to base {there:.3g}"
    else:
        factor = float(np.log(here or np.e) / np.log(there or np.e))
        how = scale.difference(data, of_reference, count_like=count_like, factor=round(factor, 6))
    if how is None and shown is not None:
        how = _other_logarithm(shown, there, run.get("log_total"))
    if how:
        warn(f"The query seems to be on another scale than the reference: {how}. Preprocess both alike.")


def _other_logarithm(shown: scale.Logarithm, base: float | None, total: float | None) -> str | None:
    """How the query was scaled to another total than the reference, or logged in several ways, if it was."""
    if len(bases := np.unique(shown.bases[~np.isnan(shown.bases)])) > 1:
        return f"its observations are logged to the bases {' and '.join(f'{own:.3g}' for own in bases)}"
    if shown.base == base and shown.total and total and not 0.8 < shown.total / total < 1.25:
        return f"its counts were scaled to {shown.total:,.0f}, and the reference's to {total:,.0f}"
    return None


def values_to_score(query: AnnData, result: Result, layer: str | None, use: Any) -> Any:
    """The matrix that was asked for, or else the one that was analysed. Raw values are prepared as the reference's."""
    run = result.entry("params")
    recipe = Recipe.stored_in(run.get("prepared"))
    is_named = use is not None or layer is not None
    layer = layer_of(use, layer) if is_named else run.get("layer")
    lacks_layer = not is_named and layer is not None and isinstance(query, AnnData) and layer not in query.layers
    X = matrix(query, None if lacks_layer else layer)
    warn_if_by_columns(X, Options.sample_size)
    raw = None if recipe is None else _raw_values(query, X, None if lacks_layer else layer, recipe)
    if recipe is not None and raw is not None:
        log.info(f"The query's raw values are prepared as the reference's were: {recipe.described()}.")
        return recipe.on_reading(raw, frame(query.var))
    if lacks_layer:
        warn(f"The reference was analysed on the layer {layer!r}, which the query lacks. Its X is scored.")
    return X


def _raw_values(query: AnnData, X: Any, layer: str | None, recipe: Recipe) -> Any:
    """``X`` if it is raw. If it was prepared by another recipe, the values that it was made of. Or else None."""
    if why_not_raw(excerpt(open_rows(X))) is None:
        return X
    if recipe_of(query, layer) in (None, recipe):
        return None
    raw_layer = str(query.uns[KEY]["raw_layer"])
    return query.layers.get(raw_layer) if raw_layer else query.X


def gene_places(query: AnnData, result: Result, gene_symbols: str | None) -> Places:
    """Where the query has the genes of the reference."""
    var = frame(query.var)
    of_query, of_reference = _namings(var, result, gene_symbols)
    wanted = model_names(result, of_reference)
    names = labels(var, of_query)
    if (
        query is not result.adata
        and wanted.str.isdecimal().all()
        and any(map(_are_running, (names, result.adata.var_names)))
    ):
        warn(
            "The genes are matched only by running numbers, so their names may have been lost. Unless both objects "
            "have the same genes in the same order, set var_names, or pass gene_symbols=."
        )
    if query.var_names.equals(result.adata.var_names) and ((positions := model_genes(result)) >= 0).all():
        return Places(positions, np.arange(query.n_vars))
    positions = match(wanted, names)
    is_missing = (positions < 0) & result.model.is_analysed
    if len(ambiguous := wanted[is_missing & wanted.isin(names)].unique()):
        warn(
            "These names stand for several genes, so they cannot be matched and count as missing: "
            f"{listed(ambiguous)}. To use them, match by unique names, such as gene ids."
        )
    if (positions >= 0).sum() < 3:
        raise ValueError(f"The query has almost none of the reference's genes. {mismatch_hint(names, wanted, var)}")
    return Places(positions, match(result.gene_names(of_reference), names))


def _namings(var: pd.DataFrame, result: Result, gene_symbols: str | None) -> tuple[str, str]:
    """The columns by which to match the genes, in the query's ``var`` and in the reference's. "" is the index."""
    if gene_symbols is not None:
        in_reference = gene_symbols in result.adata.var.columns
        in_query = gene_symbols in var or not in_reference
        return gene_symbols if in_query else "", gene_symbols if in_reference else ""
    symbols = result.naming()
    if not symbols:
        return "", ""
    choices = [("", ""), ("", symbols), *[(symbols, symbols)] * (symbols in var)]
    return max(choices, key=lambda pair: (match(result.gene_names(pair[1]), labels(var, pair[0])) >= 0).sum())


def _are_running(names: pd.Index) -> bool:
    """Whether these are row numbers, perhaps of a subset. Entrez ids lie far wider apart."""
    return bool(
        names.astype(str).str.fullmatch(r"\d{1,6}").all()
        and names.astype(int).max() <= max(len(names), min(30 * len(names), 70_000))
    )


def report_missing(names: pd.Index, missing: Array, *, is_worrying: bool) -> None:
    """Log the share of each module's genes that the query lacks, or warn of it."""
    shares = [f"{names[i]} {missing[i]:.0%}" for i in np.argsort(-missing, kind="stable") if missing[i]]
    message = f"Share of each module's genes that the query lacks: {listed(shares) or 'none'}."
    (warn if is_worrying else log.info)(message)
