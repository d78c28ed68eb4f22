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
    """Store one level of a hierarchy under ``key_added``, as an ordinary result for `get`, `pl` and `tl`."""
    result = Result(adata, key)
    chosen = np.flatnonzero(linked(result)["level"] == scanned_level(result, var_threshold))
    check_writable(adata, key_added, copy=copy, with_expression=result.has_expression)
    if key_added == key:
        raise ValueError(f"key_added={key!r} would replace the hierarchy. Choose another key.")
    adata = adata.copy() if copy else adata
    write_part(Result(adata, key), key_added, chosen)
    return adata if copy else None
