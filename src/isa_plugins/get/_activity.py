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
    """Return how active each module is in each observation (cell, spot or sample).

    Use these continuous scores for your own plots and statistics. No threshold is applied: for the observations that
    are members of a module, see `get.obs`.

    Parameters
    ----------
    adata
        An object with a result.
    module
        The modules to include; by default all.
    key
        The key under which the result is stored.
    measure
        ``"zscore"`` is the module's activity, standardized across the observations. Modules that were fitted jointly
        compete for shared genes, so a module's activity can be low where another module explains the same genes.

        ``"expression"`` is the mean expression of the module's genes, weighted by their scores, in the units of the
        data. It does not depend on other modules, and is not corrected for batch effects. For co-modules, pass one
        modality.

        ``"share"`` is the fraction of the observation's expression that the module explains, like a usage in cNMF.
        Shares are never negative, and add up to at most 1; the remainder is what no module explains. A broad module
        that is the sum of several finer ones has a share of 0, so that nothing is counted twice.
        If the activities are signed, shares are computed from how far each activity lies above its mean.

    Returns
    -------
    A table of observations by modules. Observations that were not analysed have 0.
    """
    result = Result(adata, key)
    chosen = result.positions(module)
    values = measured(result, measure)
    return pd.DataFrame(values[:, chosen], index=adata.obs_names, columns=result.names[chosen])


def labels(adata: Holder, module: Which = None, *, key: str = "isa") -> pd.Series:
    """Label each observation with its dominant module.

    Use this when you need one label for each cell, as from a clustering:
    ``adata.obs["module"] = isa.get.labels(adata)``. The dominant module is the one with the largest ``"share"``, as
    described in `get.activity`.

    Parameters
    ----------
    adata
        An object with a result.
    module
        The modules to choose among; by default all.
    key
        The key under which the result is stored.

    Returns
    -------
    A categorical Series of module names. The value is missing for an observation in which none of the modules is
    active.
    """
    shares = activity(adata, module, key=key, measure="share")
    with_none = np.column_stack([np.zeros(len(shares)), shares])
    leading = pd.Categorical.from_codes(with_none.argmax(1) - 1, pd.Index(list(shares.columns), dtype=object))
    return pd.Series(leading, shares.index, name="module")


def activity_adata(
    adata: Holder, module: Which = None, *, key: str = "isa", gene_symbols: str | None = None
) -> AnnData:
    """Return the activities as a new AnnData that has modules in place of genes.

    Use this to draw modules with scanpy's own plots, such as ``sc.pl.umap``, ``sc.pl.dotplot`` or ``sc.pl.violin``:
    give a module's name wherever they expect a gene's.

    Parameters
    ----------
    adata
        An object with a result.
    module
        The modules to include; by default all.
    key
        The key under which the result is stored.
    gene_symbols
        The column of ``var`` with the gene names to show in the module table, as in `get.modules`.

    Returns
    -------
    An AnnData with the activities (z-scores) as ``X`` and the module table as ``var``. It has copies of ``obs``, of the
    embeddings and of the category colours.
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
