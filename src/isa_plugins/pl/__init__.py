"""Plots of modules, their genes and their activity.

The plots follow scanpy's conventions, and share these arguments where they apply:

``module``
    The modules to draw: a name, a position, a list of either, or a boolean mask.
``key``
    The key under which the result is stored.
``gene_symbols``
    The column of ``var`` with the gene names to show. By default it is the column that `tl.isa` was given.
``ax``
    Matplotlib axes to draw into. Without it, the plot makes a figure that is large enough for its labels and legends.
    Your own figure is never resized, so create it with ``layout="constrained"`` to leave room for them.
``show``
    Whether to show the figure; by default ``sc.settings.autoshow``. With ``show=False`` the plot returns its axes, or a
    list of them if it has several panels. You can then save it with ``ax.figure.savefig("plot.pdf")``.

Groups from a column of ``obs`` keep their order if the column holds numbers, is an ordered categorical, or has
categories that you have put in an order other than the alphabetical one. Otherwise `summary`, `activity` and
`contrast_map` place similar groups next to each other. Very long names are shortened with an ellipsis.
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
