"""Renames, drops and merges modules."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..results.read import Holder, Result, Which
from ..results.writing import editing
from ..results.writing.write import check_writable, detached


def edit(
    adata: Holder,
    *,
    rename: Mapping[Any, str] | None = None,
    drop: Which = None,
    merge: Mapping[str, Sequence[str | int]] | None = None,
    gene_symbols: str | None = None,
    key: str = "isa",
    copy: bool = False,
) -> Holder | None:
    """Rename, drop or merge modules.

    Use this once you know what the modules are: to give them biological names, to hide technical ones, or to join two
    that describe the same thing. You can do all three in one call. Refer to modules by the names that they had before
    the call.

    Parameters
    ----------
    adata
        An object with a result.
    rename
        Old and new names, such as ``{"M0": "B cell"}``. The new names then work in all other functions.
    drop
        The modules to remove, as names, positions or a boolean mask. They remain in the fitted model, so the scores of
        the other modules do not change, either here or when `score` applies the result to other data.
    merge
        New names and the modules that each joins, such as ``{"T cell": ["M1", "M4"]}``. A merged module has the genes
        and observations of all its parts. Its gene scores and its activity are the sums of theirs, and the activity is
        standardized again. Its stability and explained variance are unknown, and are set to NaN.
    gene_symbols
        The column of ``var`` to take gene names from in later tables and plots, as in `tl.isa`. Pass ``""`` to go back
        to ``var_names``.
    key
        The key under which the result is stored.
    copy
        Whether to return a changed copy and leave ``adata`` as it is.

    Returns
    -------
    The copy if ``copy=True``, and otherwise None. Stored tables, such as the enrichment, get the new names. Their rows
    for dropped and merged modules are removed.
    """
    key = Result(adata, key).key
    check_writable(adata, key, copy=copy, with_expression=False)  # an edit takes no new place
    adata = adata.copy() if copy else detached(adata)
    editing.edit(Result(adata, key), rename=rename, drop=drop, merge=merge, gene_symbols=gene_symbols)
    return adata if copy else None
