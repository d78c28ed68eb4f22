"""A result without its cells."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..host.names import disguised, frame, labels
from ..results.genes import model_genes
from ..results.layout import Matrices, storable
from ..results.lists import packed_names
from ..results.read import Result, Which
from ..results.writing.write import copied_params, write
from ._recurring import recurring_programs

#: A reference has the loadings of the genes with over this confidence, or up to this false discovery rate.
_LEAST_CONFIDENCE = 0.1
_LARGEST_FDR = 0.1


def reference(adata: AnnData | pd.DataFrame, module: Which = None, *, key: str = "isa") -> AnnData:
    """Return the modules as a small AnnData without any cells, to save or share.

    `tl.score` and `tl.match` accept this reference in place of the full object, so others can use your modules without
    your data. It contains nothing from ``obs``. Batch labels are stored only as hashes, which still lets `tl.score`
    recognize a batch that it has seen before.

    Parameters
    ----------
    adata
        An object with a result. For co-modules, pass one modality and ``key="comodules"``.

        It may also be the table that `tl.match` returns, or some of its rows. The reference then holds the programs
        that recur in several results, which you can score, test for enrichment, export and report like any modules.
    module
        The modules to include; by default all.
    key
        The key under which the result is stored, both in ``adata`` and in the reference.

    Returns
    -------
    An AnnData with no observations, which holds the module table, any enrichment results and the fitted model. Its
    genes are those needed for scoring, and any others that are associated with a module at a false discovery rate of at
    most 0.1 or with a confidence above 0.1.
    """
    if isinstance(adata, pd.DataFrame):
        return reference(recurring_programs(adata, key), module, key=key)
    result = Result(adata, key)
    if result.sides:
        raise TypeError("Co-modules have two sets of features. Pass one modality, as mdata[name], and key='comodules'.")
    chosen, positions = result.positions(module), model_genes(result)
    kept = np.isin(np.arange(adata.n_vars), positions)
    if result.has_confidence:
        kept |= (result.confidence > _LEAST_CONFIDENCE).any(1)
    if result.has_q_values:
        kept |= (result.q_values <= _LARGEST_FDR).any(1)
    model = result.model.part(chosen)
    model = replace(
        model,
        var_names=np.where(positions >= 0, np.asarray(adata.var_names, object)[positions], model.var_names),
        var_positions=np.where(positions >= 0, kept.cumsum()[positions] - 1, -1),
        batch_labels=None if model.batch_labels is None else disguised(model.batch_labels),
    )
    normalization = model.normalization
    if normalization is not None and normalization.group_labels is not None:
        normalization = replace(normalization, group_labels=disguised(normalization.group_labels))
        model = replace(model, normalization=normalization)
    params = {name: value for name, value in copied_params(result).items() if name != "mask_obs"}
    if not isinstance(params.get("mask_var", ""), str):
        del params["mask_var"]
    plugins = frame(params["plugins"]).astype(object)  # a seeding's options may name observations
    params["plugins"] = storable(plugins.assign(options=plugins["options"].where(plugins["stage"] != "seeding", "{}")))
    entries: dict[str, Any] = {"modules": storable(result.modules.iloc[chosen]), "params": params}
    if result.has("enrichment"):
        entries["enrichment"] = storable(result.table("enrichment", chosen.tolist()))
    if result.has("other_genes"):
        entries["other_genes"] = result.entry("other_genes")
    elif result.has_loadings and (is_other := result.loadings.any(1) & ~kept).any():
        entries["other_genes"] = packed_names(frame(adata.var)[is_other])
    out = AnnData(np.zeros((0, kept.sum()), np.float32), var=_names(frame(adata.var)[kept]))
    part = np.ix_(kept, chosen)
    no_obs = np.zeros((0, len(chosen)), np.float32)
    matrices = Matrices(
        var_scores=result.matrix("varm", key)[part],
        loadings=result.loadings[part] if result.has_loadings else None,
        confidence=result.confidence[part] if result.has_confidence else None,
        q_values=result.q_values[part] if result.has_q_values else None,
        activity=no_obs,
        expression=no_obs.copy() if result.has_expression else None,
    )
    write(out, key, matrices, model, **entries)
    return out


def _names(var: pd.DataFrame) -> pd.DataFrame:
    """The columns of text. Numbers there are statistics of the cells."""
    columns = {name: labels(var, name) for name in var.select_dtypes(exclude=["number", "bool"])}
    return storable(pd.DataFrame(columns, var.index))
