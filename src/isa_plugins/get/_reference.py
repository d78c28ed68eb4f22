"""A result without its cells."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from ..host.names import disguised, frame, labels
from ..results.genes import model_genes
from ..results.layout import Matrices, storable
from ..results.read import Result, Which
from ..results.write import write


def reference(adata: AnnData, module: Which = None, *, key: str = "isa") -> AnnData:
    """The modules as a small AnnData without observations, which `tl.score` and `tl.match` take in place of ``adata``.

    It has the genes that score the modules and any others that may belong to a module, the module table, the
    enrichment, and the model. Nothing of ``obs`` is in it: the labels of batches are hashed, so that known ones are
    still recognized. Of co-modules, pass one modality and ``key="comodules"``.
    """
    result = Result(adata, key)
    if result.sides:
        raise TypeError("Co-modules have two sets of features. Pass one modality, as mdata[name], and key='comodules'.")
    chosen, positions = result.positions(module), model_genes(result)
    kept = np.isin(np.arange(adata.n_vars), positions)
    loadings, confidence = None, None
    if result.has_confidence:
        kept |= (result.confidence > 0.1).any(1)
        confidence = result.confidence[kept][:, chosen]
    if result.has_loadings:
        loadings = result.loadings[kept][:, chosen]
    model = result.model.part(chosen)
    model = replace(
        model,
        var_names=np.where(positions >= 0, np.asarray(adata.var_names, object)[positions], model.var_names),
        var_positions=np.where(positions >= 0, kept.cumsum()[positions] - 1, -1),
        batch_labels=None if model.batch_labels is None else disguised(model.batch_labels),
    )
    if model.recipe is not None and model.recipe.group_labels is not None:
        model = replace(model, recipe=replace(model.recipe, group_labels=disguised(model.recipe.group_labels)))
    params = {name: deepcopy(value) for name, value in result.entry("params").items() if name != "mask_obs"}
    if not isinstance(params.get("mask_var", ""), str):
        del params["mask_var"]
    plugins = frame(params["plugins"]).astype(object)  # a seeding's options may name observations
    params["plugins"] = storable(plugins.assign(options=plugins["options"].where(plugins["stage"] != "seeding", "{}")))
    entries = {"modules": storable(result.modules.iloc[chosen]), "params": params}
    if result.has("enrichment"):
        entries["enrichment"] = storable(result.table("enrichment", chosen.tolist()))
    out = AnnData(np.zeros((0, kept.sum()), np.float32), var=_names(frame(adata.var)[kept]))
    scores = result.matrix("varm", key)[kept][:, chosen]
    activity = np.zeros((0, len(chosen)), np.float32)
    expression = activity.copy() if result.has_expression else None
    write(out, key, Matrices(scores, loadings, confidence, activity=activity, expression=expression), model, **entries)
    return out


def _names(var: pd.DataFrame) -> pd.DataFrame:
    """The columns of text. Numbers there are statistics of the cells."""
    columns = {name: labels(var, name) for name in var.select_dtypes(exclude=["number", "bool"])}
    return storable(pd.DataFrame(columns, var.index))
