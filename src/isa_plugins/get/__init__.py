"""Accessors: results as tables and files."""

from ._activity import activity, activity_adata, labels
from ._batches import batch_effects, batches
from ._export import to_csv, to_gmt
from ._plugins import plugins
from ._reference import reference
from ._tables import (
    associations,
    contrasts,
    enrichment,
    genes,
    loadings,
    modules,
    network,
    obs,
    overlap,
    params,
    priors,
)

__all__ = [
    "activity",
    "activity_adata",
    "associations",
    "batch_effects",
    "batches",
    "contrasts",
    "enrichment",
    "genes",
    "labels",
    "loadings",
    "modules",
    "network",
    "obs",
    "overlap",
    "params",
    "plugins",
    "priors",
    "reference",
    "to_csv",
    "to_gmt",
]
