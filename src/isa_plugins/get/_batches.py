"""The modules in each batch, and what was set aside as the batches' own."""

import numpy as np
import pandas as pd

from ..results.genes import analysed_names
from ..results.layout import text_index
from ..results.read import Holder, Result, Which

#: A gene is named if it differs by this many standard errors.
_SURE = 4


def batches(adata: Holder, module: Which = None, *, key: str = "isa") -> pd.DataFrame:
    """A row for each module and batch, after ``tl.isa(adata, batch_key=...)``.

    ``n_obs`` is the size of the batch, ``share`` the part of it that belongs to the module, and ``activity`` its
    mean. ``agreement`` is the correlation between two halves of the module's genes within the batch, apart from
    depth, and ``z`` its z-score. The module ``holds`` there if that is above 3 and it has at least two
    members. A small batch may fall short for lack of cells.
    """
    return Result(adata, key).table("batches", module, "Run isa.tl.isa on this object with batch_key=.")


def batch_effects(adata: Holder, *, key: str = "isa", gene_symbols: str | None = None, n_top: int = 5) -> pd.DataFrame:
    """What was set aside, with a row per batch: how it differs from others where the same modules are active.

    ``size`` is the mean squared difference of the genes, less what chance gives, as a share of their variance.
    ``higher`` and ``lower`` are the ``n_top`` genes that differ most, if beyond chance. ``n_missing`` counts the
    genes that the batch lacks altogether, and ``missing`` names the first.
    Co-modules have a row for each side, named in ``mod``.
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
