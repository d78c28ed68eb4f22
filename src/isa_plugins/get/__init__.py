"""Accessors: results as tables and files."""

from ._activity import activity, activity_adata
from ._batches import batch_effects, batches
from ._export import to_csv, to_gmt
from ._plugins import plugins
from ._tables import associations, enrichment, genes, modules, network, obs, overlap, params

__all__ = [
    "activity",
    "activity_adata",
    "associations",
    "batch_effects",
    "batches",
    "enrichment",
    "genes",
    "modules",
    "network",
    "obs",
    "overlap",
    "params",
    "plugins",
    "to_csv",
    "to_gmt",
]
