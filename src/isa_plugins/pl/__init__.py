"""Plots.

All follow scanpy's conventions. ``ax`` is the axes to draw into. ``show`` defaults to
``sc.settings.autoshow``; if it is false the axes are returned, as a list where there are several.
"""

from ._batches import batches
from ._contrast import contrast, contrast_map
from ._genes import genes, heatmap
from ._match import match
from ._modules import enrichment, overlap, overview
from ._obs import activity, embedding
from ._spatial import spatial
from ._summary import summary
from ._trend import trend
from .trees.hierarchy import basins, module_map, tree

__all__ = [
    "activity",
    "basins",
    "batches",
    "contrast",
    "contrast_map",
    "embedding",
    "enrichment",
    "genes",
    "heatmap",
    "match",
    "module_map",
    "overlap",
    "overview",
    "spatial",
    "summary",
    "tree",
    "trend",
]
