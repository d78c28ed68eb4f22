"""All modules at once."""

from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .. import get
from ..results.read import Holder, Result, Which
from . import _canvas


def overview(
    adata: Holder,
    module: Which = None,
    *,
    key: str = "isa",
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw a heatmap of every module's activity, in the observations where each module is most active.

    Each module gets an equal share of the columns, so rare modules are as visible as common ones. A row's label gives
    the module's top genes, and its size as genes x observations.
    """
    result = Result(adata, key)
    if not len(chosen := result.positions(module)):
        return _canvas.nothing(ax, show)
    activity, members = np.nan_to_num(result.activity[:, chosen]), result.obs_members[:, chosen]
    width, columns = max(4, 400 // len(chosen)), []
    for i in range(len(chosen)):
        top = np.argsort(-activity[:, i], kind="stable")[: max((members[:, i] & (activity[:, i] > 0)).sum(), 1)]
        columns.append(top[np.linspace(0, len(top) - 1, width).astype(int)])
    titles, sizes = _canvas.titles(result, gene_symbols), get.modules(adata, key=key, n_top=0)["n_vars"].to_numpy()
    ax = _canvas.axes(ax, 6, _canvas.ROW * len(chosen))
    _canvas.signed_image(ax, activity[np.concatenate(columns)].T, 4, "activity")
    counts = members.sum(0)
    _canvas.label(ax, y=[f"{titles[m]} ({sizes[m]} x {counts[i]})" for i, m in enumerate(chosen)])
    ax.set_xticks([])
    ax.set_xlabel("the observations of each module in turn (sizes in brackets are genes x observations)", fontsize=8)
    return _canvas.finish(ax, show)


def overlap(
    adata: Holder,
    module: Which = None,
    *,
    key: str = "isa",
    gene_symbols: str | None = None,
    axis: Literal["var", "obs"] = "var",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw a heatmap of how much each pair of modules overlaps, with similar modules placed together.

    The overlap is the Jaccard index: the number of members that two modules share, divided by the number in either.

    Parameters
    ----------
    axis
        ``"var"`` compares the modules' genes, and ``"obs"`` their observations.
    """
    result, table = Result(adata, key), get.overlap(adata, module, key=key, axis=axis)
    if not len(table):
        return _canvas.nothing(ax, show)
    titles, order = _canvas.titles(result, gene_symbols, 2), _canvas.by_likeness(np.sqrt(table.to_numpy()))
    table = table.iloc[order, order]
    values = np.where(np.eye(len(table), dtype=bool), np.nan, table)
    side = max(_canvas.ROW * len(table), 1.2)
    ax = _canvas.axes(ax, side, side)
    image = ax.imshow(values, _canvas.UNSIGNED, vmin=0, vmax=max(np.nan_to_num(values).max(), 0.1), aspect="auto")
    _canvas.colourbar(ax, image, f"Jaccard index of {'genes' if axis == 'var' else 'observations'}")
    _canvas.label(ax, x=list(table.columns), y=[titles[i] for i in result.positions(module)[order]])
    return _canvas.finish(ax, show)


def enrichment(
    adata: Holder,
    module: Which = None,
    *,
    key: str = "isa",
    gene_symbols: str | None = None,
    n_terms: int = 3,
    alpha: float = 0.05,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw a dot plot of the gene sets that are enriched in each module, after `tl.enrich`.

    A dot's colour shows the adjusted p-value, and its size the number of genes that the module shares with the set.

    Parameters
    ----------
    n_terms
        How many of each module's best terms get a row.
    alpha
        Only terms with an adjusted p-value of at most this are drawn.
    """
    result, table = Result(adata, key), get.enrichment(adata, module, key=key)
    table = table[table["p_adj"] <= alpha]
    if not len(table):
        return _canvas.nothing(ax, show, f"No term has an adjusted p-value of {alpha} or less")
    terms, names = (pd.Index(table.groupby("module").head(n_terms)[column].unique()) for column in ("term", "module"))
    table = table[table["term"].isin(terms)]
    ax = _canvas.axes(ax, max(0.2 * len(names) + 0.1, 1.2), _canvas.ROW * (len(terms) + 0.4))
    scale, strength = 100 / table["n_overlap"].max(), -np.log10(table["p_adj"].clip(1e-30))
    x, y = names.get_indexer(table["module"]), terms.get_indexer(table["term"])
    dots = ax.scatter(x, y, 8 + scale * table["n_overlap"], strength, cmap=_canvas.UNSIGNED, vmin=0, zorder=2)
    titles = dict(zip(result.names, _canvas.titles(result, gene_symbols, 1), strict=True))
    _canvas.label(ax, x=[titles[name] for name in names], y=[_canvas.shortened(term, 60) for term in terms])
    ax.set(xlim=(-0.7, len(names) - 0.3), ylim=(len(terms) - 0.3, -0.7))
    ax.grid(color="0.92", zorder=0)
    _canvas.colourbar(ax, dots, "-log10 adjusted p")
    counts = np.unique(np.geomspace(table["n_overlap"].min(), table["n_overlap"].max(), 3).round().astype(int))
    keys = [ax.scatter([], [], 8 + scale * count, "0.4", label=f"{count} genes") for count in counts]
    ax.legend(handles=keys, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize=7)
    return _canvas.finish(ax, show)
