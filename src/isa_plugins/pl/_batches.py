"""Modules by batches."""

import numpy as np
from matplotlib.axes import Axes

from .. import get
from ..results.read import Holder, Result, Which
from . import _canvas

#: With more batches than this, their names would overlap and are left out.
_LABELLED = 80


def batches(
    adata: Holder,
    module: Which = None,
    *,
    key: str = "isa",
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw a heatmap of each module's mean activity in each batch, after ``tl.isa(adata, batch_key=...)``.

    Use it to see whether a module recurs across donors or runs. A dot marks each batch in which the module's genes are
    co-expressed, as in the column ``holds`` of `get.batches`. With more than 80 batches, their names are left out.
    """
    result, table = Result(adata, key), get.batches(adata, module, key=key)
    if not len(chosen := result.positions(module)) or not len(table):
        return _canvas.nothing(ax, show)
    labels, titles = list(table["batch"].unique()), _canvas.titles(result, gene_symbols)
    activity, holds = (
        table.pivot(index="module", columns="batch", values=name).reindex(result.names[chosen])[labels].to_numpy(float)
        for name in ("activity", "holds")
    )
    shown = labels if len(labels) <= _LABELLED else []
    width = min(0.25 * len(labels), 14)
    ax = _canvas.axes(ax, width, _canvas.ROW * len(chosen))
    _canvas.signed_image(ax, activity, np.clip(np.nanmax(np.abs(activity)), 0.5, 3), "mean activity")
    x, y = np.nonzero(holds.T == 1)
    ax.scatter(x, y, min(12, (36 * width / len(labels)) ** 2), "black", edgecolors="white", linewidths=0.3)
    _canvas.label(ax, x=shown, y=[titles[i] for i in chosen])
    ax.set_xlabel(f"{len(labels)} batches\ndot: genes are co-expressed", fontsize=8)
    return _canvas.finish(ax, show)
