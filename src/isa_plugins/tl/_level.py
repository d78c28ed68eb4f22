"""One level of a hierarchy, as a result of its own."""

import numpy as np
from anndata import AnnData

from ..results.read import Result
from ..results.trees import linked, scanned_level
from ..results.writing.write import check_writable, write_part


def level(
    adata: AnnData,
    var_threshold: float,
    *,
    key: str = "isa_hierarchy",
    key_added: str = "isa_level",
    copy: bool = False,
) -> AnnData | None:
    """Extract the modules at one level of a hierarchy, and store them as an ordinary result.

    `tl.hierarchy` finds modules at a series of gene thresholds, from large and general to small and specific. Once you
    have chosen a threshold, use this to plot, test or edit only its modules with the functions of `get`, `pl` and `tl`.

    Parameters
    ----------
    adata
        An object on which `tl.hierarchy` has run.
    var_threshold
        The gene threshold of the level. It must be one of those that the hierarchy scanned.
    key
        The key under which the hierarchy is stored.
    key_added
        The key for the new result. Pass it as ``key`` to other functions.
    copy
        Whether to return a changed copy and leave ``adata`` as it is.

    Returns
    -------
    The copy if ``copy=True``, and otherwise None.
    """
    result = Result(adata, key)
    chosen = np.flatnonzero(linked(result)["level"] == scanned_level(result, var_threshold))
    check_writable(adata, key_added, copy=copy, with_expression=result.has_expression)
    if key_added == key:
        raise ValueError(f"key_added={key!r} would replace the hierarchy. Choose another key.")
    adata = adata.copy() if copy else adata
    write_part(Result(adata, key), key_added, chosen)
    return adata if copy else None
