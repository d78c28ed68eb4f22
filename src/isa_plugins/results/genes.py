"""Finds the genes that were analysed in an object that may have been subset or renamed since."""

import numpy as np
import pandas as pd

from ..core.types import Array
from ..errors import warn
from ..host.names import frame, labels, match
from .read import Result


def analysed(result: Result) -> Array:
    """Where each gene that was analysed now stands in ``var``, or -1."""
    return model_genes(result)[result.model.is_analysed]


def analysed_names(result: Result, gene_symbols: str | None) -> pd.Index:
    """The present names of the genes that were analysed; for those that are gone, the names they had."""
    return model_names(result, gene_symbols)[result.model.is_analysed]


def model_genes(result: Result) -> Array:
    """The same as `analysed` for all genes of the model, which has the followers too."""
    model, now = result.model, result.adata.var_names
    names, positions = pd.Index(model.var_names), model.var_positions
    kept = positions >= 0
    if positions.max() < len(now) and (
        (names[kept] == now[positions[kept]]).all()
        or (
            not names.isin(now).all()
            and np.array_equal(result.matrix("varm", result.key)[positions[kept]], model.scores[kept])
        )
    ):
        return positions
    return match(names, now)


def model_names(result: Result, gene_symbols: str | None) -> pd.Index:
    """The same as `analysed_names` for all genes of the model."""
    positions = model_genes(result)
    now = np.asarray(labels(frame(result.adata.var), gene_symbols), object)
    n_gone = (positions[result.model.is_analysed] < 0).sum()
    if gene_symbols and n_gone and not result.is_scored:
        warn(f"The object was subset after the run, so {n_gone} analysed genes have no {gene_symbols!r} to match by.")
    return pd.Index(np.where(positions >= 0, now[positions], result.model.var_names))


def naming_for(result: Result, genes: pd.Index) -> str:
    """The stored column of symbols, unless ``var_names`` has more of these genes, which gives ""."""
    if not result.naming():
        return ""

    def n_found(column: str) -> tuple[int, int]:
        names = result.gene_names(column)
        return names.str.casefold().isin(genes.str.casefold()).sum(), names.isin(genes).sum()

    return max((result.naming(), ""), key=n_found)
