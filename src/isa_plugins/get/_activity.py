"""Module activities in the forms that other tools take."""

from copy import deepcopy
from typing import Literal

import pandas as pd
from anndata import AnnData

from ..host.names import loaded
from ..results.read import Holder, Result, Which, is_embedding
from ._tables import modules


def activity(
    adata: Holder, module: Which = None, *, key: str = "isa", measure: Literal["zscore", "expression"] = "zscore"
) -> pd.DataFrame:
    """Observations by modules, not thresholded. Observations that were not analysed have 0.

    Parameters
    ----------
    measure
        ``"zscore"`` is each module's activity, standardized across the observations. After a joint fit the modules
        compete for it, so it can be low where another module explains the same genes.

        ``"expression"`` is the mean of the module's own genes, weighted by their scores, in the units of the data.
        Other modules have no say in it, and batch effects stay in it. Of co-modules, pass one modality.
    """
    if measure not in ("zscore", "expression"):
        raise ValueError(f"measure must be 'zscore' or 'expression'; got {measure!r}.")
    result = Result(adata, key)
    chosen = result.positions(module)
    values = result.activity if measure == "zscore" else result.expression
    return pd.DataFrame(values[:, chosen], index=adata.obs_names, columns=result.names[chosen])


def activity_adata(
    adata: Holder, module: Which = None, *, key: str = "isa", gene_symbols: str | None = None
) -> AnnData:
    """The activities as an AnnData with modules for genes, which ``sc.pl.*`` takes directly.

    It has copies of ``obs``, of the embeddings and of the category colours, and the module table as ``var``.
    """
    result = Result(adata, key)
    chosen = result.positions(module)
    return AnnData(
        result.activity[:, chosen],
        obs=result.obs.copy(),
        var=modules(adata, key=key, gene_symbols=gene_symbols).iloc[chosen].copy(),
        obsm={name: loaded(value).copy() for name, value in result.embeddings.items() if is_embedding(name)},
        uns={name: deepcopy(loaded(value)) for name, value in adata.uns.items() if name.endswith("_colors")},
    )
