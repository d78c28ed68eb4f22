"""Module activities in the forms that other tools take."""

from copy import deepcopy

import pandas as pd
from anndata import AnnData

from ..host.names import loaded
from ..results.read import Holder, Result, Which, is_embedding
from ._tables import modules


def activity(adata: Holder, module: Which = None, *, key: str = "isa") -> pd.DataFrame:
    """Observations by modules: z-scores, not thresholded."""
    result = Result(adata, key)
    chosen = result.positions(module)
    return pd.DataFrame(result.activity[:, chosen], index=adata.obs_names, columns=result.names[chosen])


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
