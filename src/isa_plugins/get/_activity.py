"""Module activities in the forms that other tools take."""

from copy import deepcopy

import pandas as pd
from anndata import AnnData

from ..host.names import frame, loaded
from ..results.read import Result, Which
from ._tables import modules


def activity(adata: AnnData, module: Which = None, *, key: str = "isa") -> pd.DataFrame:
    """Observations by modules: z-scores, not thresholded."""
    result = Result(adata, key)
    chosen = result.positions(module)
    return pd.DataFrame(result.activity[:, chosen], index=adata.obs_names, columns=result.names[chosen])


def activity_adata(
    adata: AnnData, module: Which = None, *, key: str = "isa", gene_symbols: str | None = None
) -> AnnData:
    """The activities as an AnnData with modules for genes, which ``sc.pl.*`` takes directly.

    It has copies of ``obs``, of the embeddings and of the category colours, and the module table as ``var``.
    """
    result = Result(adata, key)
    chosen = result.positions(module)
    return AnnData(
        result.activity[:, chosen],
        obs=frame(adata.obs).copy(),
        var=modules(adata, key=key, gene_symbols=gene_symbols).iloc[chosen].copy(),
        obsm={
            name: loaded(value).copy()
            for name, value in adata.obsm.items()
            if name.startswith("X_") or name == "spatial"
        },
        uns={name: deepcopy(loaded(value)) for name, value in adata.uns.items() if name.endswith("_colors")},
    )
