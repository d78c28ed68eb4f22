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
    """Rename, drop and merge modules. All three take the names from before the call.

    Parameters
    ----------
    rename
        Maps old names to new ones, which then work wherever a module is named.
    drop
        Modules to leave out: their names or positions, or a mask. They still compete in the fit, so no other score
        changes, here or in `score`.
    merge
        Maps a new name to the modules that it joins. It has their genes and observations, and the sum of their
        gene scores and of their activities. Its stability and explained variance are not known, and are NaN.
    gene_symbols
        The column of ``var`` that names the genes from now on, as in `isa`. ``""`` goes back to ``var_names``.

    Returns
    -------
    None, or the copy. Stored tables follow the new names, and lose the rows of dropped and merged modules.
    """
    key = Result(adata, key).key
    check_writable(adata, key, copy=copy, with_expression=False)  # an edit takes no new place
    adata = adata.copy() if copy else detached(adata)
    editing.edit(Result(adata, key), rename=rename, drop=drop, merge=merge, gene_symbols=gene_symbols)
    return adata if copy else None
