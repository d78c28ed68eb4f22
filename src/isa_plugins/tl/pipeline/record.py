"""The record of the settings that shaped a run: ``params``."""

from collections.abc import Collection, Sequence
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ...core.driver.plan import Plan
from ...core.matrix.data import Data
from ...host.names import frame
from ...host.stages import Stage
from ...pp._recipe import recipe_of
from ...results.layout import text_index
from ..inputs.options import mask
from ..inputs.scale import logarithm_params
from .settings import Settings


def params_of(adata: AnnData, settings: Settings, data: Data, plan: Plan, unused: Collection[str]) -> dict[str, Any]:
    """The settings in types that h5ad and zarr both keep. What is None or ``unused`` is left out."""
    stages = [stage for stage in settings.stages if stage.kind not in unused]
    params: dict[str, Any] = {stage.kind: stage.name for stage in stages}
    if len(settings.seedings) > 1:
        params["seeding"] = [stage.name for stage in settings.seedings]
    if settings.refinement.is_builtin("joint", "spatial"):
        params["fit_threshold"] = "soft" if plan.cuts.obs.has_default_threshold else settings.threshold.name
    if settings.refinement.is_builtin("spatial"):
        spatial: Any = settings.refinement.implementation
        params["spatial_key"] = spatial.key
        params["library_key"] = spatial.library_key
    mask_var = settings.mask_var
    if mask_var is not None and not isinstance(mask_var, str):
        mask_var = mask("mask_var", mask_var, frame(adata.var)).copy()
    recipe = recipe_of(adata, settings.layer)
    params |= {
        "layer": settings.layer,
        "mask_var": mask_var,
        "beyond_mask": settings.beyond_mask or None,
        "gene_symbols": settings.gene_symbols,
        "batch_key": settings.batch_key,
        "prepared": None if recipe is None else recipe.packed(),
        **logarithm_params(data, adata.uns),
        "var_threshold": plan.grid.var,
        "obs_threshold": plan.grid.obs,
        "tuned_thresholds": np.array(plan.grid.tunable),
        "direction": [plan.rule.var_direction, plan.rule.obs_direction],
        "data_kind": data.kind if data.kind != "levels" else None,
        "count_like": data.count_like,
        "depth_from": ", ".join(data.depth_model.sources) or "none",
        "tol": plan.rule.tol,
        "max_iter": plan.rule.max_iter,
        "n_seeds": settings.n_seeds,
        "n_permutations": settings.n_permutations,
        "alpha": settings.alpha,
        "max_rounds": settings.max_rounds,
        "polish": settings.polish,
        "sample_size": settings.sample_size,
        "rng": settings.seed,
        "plugins": _table(stages),
        "version": metadata.version("isa-plugins"),
    }
    return {name: value for name, value in params.items() if value is not None and name not in unused}


def _table(stages: Sequence[Stage]) -> pd.DataFrame:
    rows = [(stage.kind, stage.name, stage.provider, stage.package, stage.version, stage.options) for stage in stages]
    columns = ["stage", "name", "provider", "package", "version", "options"]
    return pd.DataFrame(rows, index=text_index([str(i) for i in range(len(stages))]), columns=columns, dtype=object)
