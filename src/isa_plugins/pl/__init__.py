"""Plots.

All follow scanpy's conventions. ``ax`` is the axes to draw into. ``show`` defaults to
``sc.settings.autoshow``; if it is false the axes are returned, as a list where there are several.
"""

from ._batches import batches
from ._genes import genes, heatmap
from ._hierarchy import basins, module_map, tree
from ._modules import enrichment, overlap, overview
from ._obs import activity, embedding

__all__ = [
    "activity",
    "basins",
    "batches",
    "embedding",
    "enrichment",
    "genes",
    "heatmap",
    "module_map",
    "overlap",
    "overview",
    "tree",
]
