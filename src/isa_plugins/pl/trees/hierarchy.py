"""The hierarchy across thresholds."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.optimize import minimize
from scipy.spatial.distance import pdist, squareform

from ... import get
from ...core.types import Array
from ...results.layout import KEY
from ...results.read import Result
from ...results.trees import linked, scanned_level
from .. import _canvas
from .nesting import nesting

#: The roots with the largest basins get the palette's colours, and the others this grey.
_REST = "#b8b8b8"


def tree(
    adata: AnnData,
    *,
    key: str = "isa_hierarchy",
    gene_symbols: str | None = None,
    n_chains: int = 60,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """The ``n_chains`` most persistent chains over the thresholds, coloured by root.

    A dot's area follows the number of genes. A solid link is a merge, and a dotted one a flow to another module.

    Of a result of `tl.isa`, which is the default without a hierarchy, it draws each module below its ``parent``.
    """
    result = Result(adata, KEY if key == "isa_hierarchy" and key not in adata.uns and KEY in adata.uns else key)
    if "parent" in result.modules and "chain" not in result.modules:
        return nesting(result, gene_symbols, ax, show)
    table = _coloured(adata, key, gene_symbols)
    if not len(table):
        return _canvas.nothing(ax, show)
    chains = table.groupby("chain", sort=False)
    ranked = chains["basin"].agg(["size", "sum"]).sort_values(["size", "sum"], ascending=False)
    heads = chains.head(1).reset_index().set_index("chain")
    heads["above"] = table["chain"].reindex(heads["parent"]).fillna("").to_numpy()
    order = [chain for chain in _depth_first(heads, "") if chain in ranked.index[:n_chains]]
    row = {chain: i for i, chain in enumerate(order)}
    ax = _canvas.axes(ax, 8, 1.1 + _canvas.ROW * len(order))
    for chain in order:
        nodes, head = chains.get_group(chain), heads.loc[chain]
        ax.plot(nodes["level"], [row[chain]] * len(nodes), color=head["colour"], linewidth=1.2)
        sizes = 4 + 70 * nodes["n_vars"] / table["n_vars"].max()
        ax.scatter(nodes["level"], [row[chain]] * len(nodes), sizes, head["colour"], zorder=3)
        if head["above"] in row:
            ends = [table.loc[head["parent"], "level"], head["level"]], [row[head["above"]], row[chain]]
            ax.plot(*ends, "-" if head["link"] == "merges" else ":", color=head["colour"], linewidth=0.8)
    _canvas.label(ax, y=[f"{chain}: {heads.loc[chain, 'top_genes']}" for chain in order])
    ax.set(xlabel="gene threshold", ylim=(len(order) - 0.3, -0.7))
    ax.set_title(f"{len(order)} of {len(heads)} chains", fontsize=9)
    return _canvas.finish(ax, show)


def module_map(
    adata: AnnData,
    var_threshold: float | Sequence[float] | None = None,
    *,
    key: str = "isa_hierarchy",
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """The paper's map: a panel per level, with modules placed by their correlation over observations.

    A chain keeps its place in all panels. Colours are roots, and areas follow the number of genes.
    By default it shows the lowest, the middle and the highest level, or only the lowest in a given ``ax``.
    """
    result, table = Result(adata, key), _coloured(adata, key, gene_symbols)
    if not len(table):
        return _canvas.nothing(ax, show)
    every = _canvas.spread(np.unique(table["level"]), 3 if ax is None else 1)
    levels = every if var_threshold is None else [scanned_level(result, t) for t in np.ravel(var_threshold)]
    if ax is not None and len(levels) > 1:
        raise ValueError(f"One ax cannot hold {len(levels)} levels. Pass one threshold, or no ax.")
    shown = table["level"].isin(levels).to_numpy()
    table, activity = table[shown], np.nan_to_num(result.activity[:, shown])
    codes = pd.factorize(table["chain"])[0]
    points = _layout(activity[:, np.unique(codes, return_index=True)[1]])[codes]
    size = (3.6 * len(levels) + 2.4, 3.8)
    panels = [ax] if ax else plt.subplots(1, len(levels), figsize=size, layout="constrained", squeeze=False)[1][0]
    reach = 1.15 * max(np.abs(points).max(), 0.1)
    for panel, t in zip(panels, levels, strict=True):
        own = (table["level"] == t).to_numpy()
        sizes = 12 + 300 * table["n_vars"][own] / table["n_vars"].max()
        panel.scatter(points[own, 0], points[own, 1], sizes, list(table["colour"][own]), alpha=0.85, edgecolors="white")
        labelled: list[Array] = []
        for k in np.flatnonzero(own)[np.argsort(-table["n_vars"].to_numpy()[own], kind="stable")]:
            if all((np.abs(points[k] - other) > [0.4 * reach, 0.09 * reach]).any() for other in labelled):
                text = f"{table['chain'].iloc[k]} {table['top_genes'].iloc[k].partition(',')[0]}"
                panel.text(points[k, 0], points[k, 1], _canvas.plain(text, 16), fontsize=7, ha="center", va="bottom")
                labelled.append(points[k])
        panel.set_xlabel("near modules act in like observations", fontsize=8)
        panel.set(xticks=[], yticks=[], xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        panel.set_title(f"gene threshold {t:g}: {own.sum()} modules", fontsize=9)
    _legend(panels[-1], table)
    return _canvas.finish(panels, show)


def basins(
    adata: AnnData,
    *,
    key: str = "isa_hierarchy",
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """At each threshold, the share of seeds that reached each module, coloured by root. The rest reached none."""
    table = _coloured(adata, key, gene_symbols).sort_values(["rank", "chain"])
    if not len(table):
        return _canvas.nothing(ax, show)
    ax, gaps = _canvas.axes(ax, 8.5, 3.5), np.diff(np.unique(table["level"]))
    bottoms = table.groupby("level")["basin"].cumsum() - table["basin"]
    width = 0.85 * (gaps.min() if len(gaps) else 0.1)
    ax.bar(table["level"], table["basin"], width, bottoms, color=table["colour"], edgecolor="white", linewidth=0.3)
    ax.set(xlabel="gene threshold", ylabel="share of seeds", ylim=(0, 1))
    _legend(ax, table)
    return _canvas.finish(ax, show)


def _coloured(adata: AnnData, key: str, gene_symbols: str | None) -> pd.DataFrame:
    """The table, with each module's root as a rank, a colour and a legend entry."""
    table = linked(Result(adata, key))
    table["top_genes"] = get.modules(adata, key=key, gene_symbols=gene_symbols, n_top=3)["top_genes"]
    roots = table.groupby("root")["basin"].sum().sort_values(ascending=False).index
    table["rank"] = np.minimum(roots.get_indexer(table["root"]), len(_canvas.PALETTE))
    legends = [f"{table.loc[root, 'chain']}: {table.loc[root, 'top_genes']}" for root in roots[: len(_canvas.PALETTE)]]
    table["colour"] = np.array([*_canvas.PALETTE, _REST])[table["rank"]]
    table["legend"] = np.array([*legends, "other roots"])[table["rank"]]
    return table


def _legend(ax: Axes, table: pd.DataFrame) -> None:
    entries = table.drop_duplicates("rank").sort_values("rank")
    marks = [Line2D([], [], marker="o", linestyle="", color=colour) for colour in entries["colour"]]
    texts = [_canvas.plain(text, 36) for text in entries["legend"]]
    ax.legend(marks, texts, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)


def _depth_first(heads: pd.DataFrame, above: str) -> list[str]:
    """Chains that branch off late come first, so that links cross no chain."""
    below = heads[heads["above"] == above].sort_values("level", ascending=not above, kind="stable")
    return [name for chain in below.index for name in (chain, *_depth_first(heads, chain))]


def _layout(activity: Array) -> Array:
    """Points in the plane whose distances best match one minus the correlations."""
    if activity.shape[1] < 2:
        return np.zeros((1, 2))
    correlation = np.corrcoef(activity.T)
    wanted, centred = squareform(1 - correlation, checks=False), correlation - correlation.mean(0)
    values, vectors = np.linalg.eigh(centred - centred.mean(1, keepdims=True))

    def stress(flat: Array) -> tuple[float, Array]:
        points = flat.reshape(-1, 2)
        distances = pdist(points) + 1e-9
        pull = squareform(1 - wanted / distances)
        return ((distances - wanted) ** 2).sum(), 2 * (pull.sum(1)[:, None] * points - pull @ points).ravel()

    points = minimize(stress, (vectors[:, -2:] * np.abs(values[-2:]) ** 0.5).ravel(), jac=True, method="L-BFGS-B").x
    return points.reshape(-1, 2) - (points.reshape(-1, 2).max(0) + points.reshape(-1, 2).min(0)) / 2
