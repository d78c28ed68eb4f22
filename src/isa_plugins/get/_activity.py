"""Module activities in the forms that other tools take."""

from copy import deepcopy

import numpy as np
import pandas as pd
from anndata import AnnData

from ..host.names import loaded
from ..results.measures import Measure, measured
from ..results.read import Holder, Result, Which, is_embedding
from ._tables import modules


def activity(adata: Holder, module: Which = None, *, key: str = "isa", measure: Measure = "zscore") -> pd.DataFrame:
    """Observations by modules, not thresholded. Observations that were not analysed have 0.

    Parameters
    ----------
    measure
        ``"zscore"`` is each module's activity, standardized across the observations. After a joint fit the modules
        compete for it, so it can be low where another module explains the same genes.

        ``"expression"`` is the mean of the module's own genes, weighted by their scores, in the units of the data.
        Other modules have no say in it, and batch effects stay in it. Of co-modules, pass one modality.

        ``"share"`` is the part of the observation that each module explains, like cNMF's usages. Shares are not
        negative, and their sum is at most 1: the rest is what no module explains. A parent is the sum of its parts,
        and has no share of its own.
    """
    result = Result(adata, key)
    chosen = result.positions(module)
    values = measured(result, measure)
    return pd.DataFrame(values[:, chosen], index=adata.obs_names, columns=result.names[chosen])


def labels(adata: Holder, module: Which = None, *, key: str = "isa") -> pd.Series:
    """Each observation's leading module: the one with the largest share, of all or of those in ``module``.

    It is a categorical Series, to be put into ``obs``. An observation in which none is active has a missing value.
    """
    shares = activity(adata, module, key=key, measure="share")
    with_none = np.column_stack([np.zeros(len(shares)), shares])
    leading = pd.Categorical.from_codes(with_none.argmax(1) - 1, pd.Index(list(shares.columns), dtype=object))
    return pd.Series(leading, shares.index, name="module")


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
