"""Modules by batches."""

import numpy as np
from matplotlib.axes import Axes

from .. import get
from ..results.read import Holder, Result, Which
from . import _canvas

#: More batches than this get no labels.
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
    """Each module's mean activity in each batch, with a dot where its genes hold together there."""
    result, table = Result(adata, key), get.batches(adata, module, key=key)
    if not len(chosen := result.positions(module)) or not len(table):
        return _canvas.nothing(ax, show)
    labels, titles = list(table["batch"].unique()), _canvas.titles(result, gene_symbols)
    activity, holds = (
        table.pivot(index="module", columns="batch", values=name).reindex(result.names[chosen])[labels].to_numpy(float)
        for name in ("activity", "holds")
    )
    shown = labels if len(labels) <= _LABELLED else []
    longest, width = max((len(_canvas.plain(label)) for label in shown), default=0), min(0.25 * len(labels), 14)
    ax = _canvas.axes(ax, 4.2 + width, 1.2 + 0.08 * longest + _canvas.ROW * len(chosen))
    _canvas.signed_image(ax, activity, np.clip(np.nanmax(np.abs(activity)), 0.5, 3), "mean activity")
    x, y = np.nonzero(holds.T == 1)
    ax.scatter(x, y, min(12, (36 * width / len(labels)) ** 2), "black", edgecolors="white", linewidths=0.3)
    _canvas.label(ax, x=shown, y=[titles[i] for i in chosen])
    ax.set_xlabel(f"{len(labels)} batches; a dot where the genes hold together", fontsize=8)
    return _canvas.finish(ax, show)
