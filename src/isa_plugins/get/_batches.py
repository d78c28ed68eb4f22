"""The modules in each batch, and what was set aside as the batches' own."""

import numpy as np
import pandas as pd

from ..results.genes import analysed_names
from ..results.layout import text_index
from ..results.read import Holder, Result, Which

#: A gene is named if it differs by this many standard errors.
_SURE = 4


def batches(adata: Holder, module: Which = None, *, key: str = "isa") -> pd.DataFrame:
    """Return a table that shows in which batches each module is found.

    Use this after ``tl.isa(adata, batch_key=...)`` to tell the modules that recur across donors or runs from those that
    rest on a single batch. The evidence is co-expression within the batch: a module's genes are split into two halves,
    which should correlate across the batch's cells. A small batch may fail this test only because it has too few cells.

    Parameters
    ----------
    adata
        An object whose modules were found with a ``batch_key``.
    module
        The modules to include; by default all.
    key
        The key under which the result is stored.

    Returns
    -------
    A table with a row for each ``module`` and ``batch``.

    ``n_obs``
        The number of observations in the batch.
    ``share``
        The fraction of those observations that are members of the module.
    ``activity``
        The module's mean activity in the batch.
    ``agreement``, ``z``
        The correlation between the two halves of the module's genes, adjusted for sequencing depth, and its z-score.
    ``holds``
        Whether the module is found in the batch: ``z`` is above 3, and at least two observations are members.
    """
    return Result(adata, key).table("batches", module, "Run isa.tl.isa on this object with batch_key=.")


def batch_effects(adata: Holder, *, key: str = "isa", gene_symbols: str | None = None, n_top: int = 5) -> pd.DataFrame:
    """Return a table of the batch effects that were removed when the modules were found.

    Batch correction can also remove biology, for example when each batch is one condition. Use this after
    ``tl.isa(adata, batch_key=...)`` to see what was removed. A batch effect here is the difference in a gene's
    expression between one batch and the others that remains after accounting for the modules' activities.

    Parameters
    ----------
    adata
        An object whose modules were found with a ``batch_key``.
    key
        The key under which the result is stored.
    gene_symbols
        The column of ``var`` with the gene names to show; by default the one that was given to `tl.isa`.
    n_top
        The largest number of genes to name in each list.

    Returns
    -------
    A table with a row for each batch. Co-modules have a row for each batch and modality, which is named in ``mod``.

    ``n_obs``
        The number of observations in the batch.
    ``size``
        The strength of the batch effect: the mean squared difference of the genes as a fraction of their variance,
        minus the value expected from sampling noise.
    ``higher``, ``lower``
        The genes that are most raised and most lowered in the batch, among those that differ by more than 4 standard
        errors.
    ``n_missing``, ``missing``
        The number of genes that the batch lacks altogether, and the names of the first few.
    """
    result = Result(adata, key)
    if result.sides:
        parts = result.parts(gene_symbols)
        tables = {
            mod: batch_effects(side.adata, key=side.key, gene_symbols=names, n_top=n_top) for mod, side, names in parts
        }
        return pd.concat([table.assign(mod=mod) for mod, table in tables.items()])
    if (stored := result.model.batches) is None:
        raise KeyError(f".uns[{key!r}] has no batches. Run isa.tl.isa with batch_key=.")
    names, rows = analysed_names(result, result.naming(gene_symbols)), []
    all_effects = stored.effects[:, result.model.is_analysed]
    all_gaps = stored.gaps[:, result.model.is_analysed]
    for effects, gaps, n, sampled in zip(all_effects, all_gaps, stored.sizes, stored.sampled, strict=True):
        noise = max(1 / max(sampled, 1) - 1 / stored.sampled.sum(), 0)
        sure = effects * (~gaps & (effects**2 > _SURE**2 * noise))
        higher, lower = (np.argsort(-side, kind="stable")[: min(n_top, (side > 0).sum())] for side in (sure, -sure))
        size = max(float((effects[~gaps] ** 2).sum()) / max((~gaps).sum(), 1) - noise, 0)
        rows.append(
            (
                n,
                size,
                *(", ".join(names[genes]) for genes in (higher, lower)),
                gaps.sum(),
                ", ".join(names[gaps][:n_top]),
            )
        )
    columns = ["n_obs", "size", "higher", "lower", "n_missing", "missing"]
    return pd.DataFrame(rows, text_index(result.model.batch_labels, "batch"), columns)
