"""The hierarchy across thresholds."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox
from scipy.optimize import minimize
from scipy.spatial.distance import pdist, squareform

from ... import get
from ...core.types import Array
from ...results.layout import KEY
from ...results.read import Result
from ...results.trees import linked, scanned_level
from .. import _canvas
from ..parts import layout
from ..parts.categories import PALETTE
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
    """Draw how the modules are nested in one another.

    After `tl.hierarchy`, each row is a chain: one module followed across the gene thresholds. A dot's area shows the
    number of genes, and its colour the root, which is the module that the chain leads to as the threshold falls. A
    solid link means that the chain merges into a module that contains it. A dotted link means that, at the lower
    threshold, the iteration moves on to a different module.

    If there is no hierarchy, or ``key`` names a result of `tl.isa`, each module is drawn below its ``parent`` instead.

    Parameters
    ----------
    n_chains
        The most chains to draw. Those that persist over the most thresholds are chosen.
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
    ax = _canvas.axes(ax, 5.5, _canvas.ROW * len(order))
    for chain in order:
        nodes, head = chains.get_group(chain), heads.loc[chain]
        ax.plot(nodes["level"], [row[chain]] * len(nodes), color=head["colour"], linewidth=1.2)
        sizes = 4 + 70 * nodes["n_vars"] / table["n_vars"].max()
        ax.scatter(nodes["level"], [row[chain]] * len(nodes), sizes, head["colour"], zorder=3)
        if head["above"] in row:
            ends = [table.loc[head["parent"], "level"], head["level"]], [row[head["above"]], row[chain]]
            ax.plot(*ends, "-" if head["link"] == "merges" else ":", color=head["colour"], linewidth=0.8)
    _canvas.label(ax, y=[_canvas.title(chain, heads.loc[chain, "top_genes"]) for chain in order])
    ax.set_ylim(len(order) - 0.3, -0.7)
    ax.set_xlabel("gene threshold", fontsize=8)
    ax.tick_params(labelsize=8)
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
    """Draw a map of the modules at several gene thresholds, as in the ISA paper, after `tl.hierarchy`.

    Modules lie close together if their activities are correlated across the observations. A module that persists over
    several thresholds keeps its place in all panels. A dot's area shows the number of genes, and its colour the root
    (see `tree`). Where labels would overlap, only the larger module is labelled.

    Parameters
    ----------
    var_threshold
        The gene thresholds to draw, each in a panel. By default they are the lowest, the middle and the highest, or
        only the lowest if you pass ``ax``.
    """
    result, table = Result(adata, key), _coloured(adata, key, gene_symbols)
    if not len(table):
        return _canvas.nothing(ax, show)
    every = _canvas.spread(np.unique(table["level"]), 3 if ax is None else 1)
    levels = every if var_threshold is None else [scanned_level(result, t) for t in np.ravel(var_threshold)]
    if ax is not None and len(levels) > 1:
        raise ValueError(f"One ax cannot hold {len(levels)} levels. Pass one var_threshold, or leave out ax=.")
    shown = table["level"].isin(levels).to_numpy()
    table, activity = table[shown], np.nan_to_num(result.activity[:, shown])
    codes = pd.factorize(table["chain"])[0]
    points = _layout(activity[:, np.unique(codes, return_index=True)[1]])[codes]
    panels = [ax] if ax else layout.grid(len(levels), len(levels), 3.4, 3.4)
    reach = 1.2 * max(np.abs(points).max(), 0.1)
    for panel, t in zip(panels, levels, strict=True):
        own = (table["level"] == t).to_numpy()
        sizes = 12 + 300 * table["n_vars"][own] / table["n_vars"].max()
        panel.scatter(points[own, 0], points[own, 1], sizes, list(table["colour"][own]), alpha=0.85, edgecolors="white")
        panel.set(xticks=[], yticks=[], xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        _label_points(panel, points[own], sizes.to_numpy(), table[own])
        panel.set_xlabel("nearby modules are active in similar observations", fontsize=8)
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
    """Draw the share of seeds that converged to each module at each gene threshold, after `tl.hierarchy`.

    This share is the module's basin of attraction: the larger it is, the more easily the search finds the module. The
    bars are coloured by root (see `tree`). The space above a bar stands for the seeds that reached no module.
    """
    table = _coloured(adata, key, gene_symbols).sort_values(["rank", "chain"])
    if not len(table):
        return _canvas.nothing(ax, show)
    ax, gaps = _canvas.axes(ax, 5.5, 3), np.diff(np.unique(table["level"]))
    bottoms = table.groupby("level")["basin"].cumsum() - table["basin"]
    width = 0.85 * (gaps.min() if len(gaps) else 0.1)
    ax.bar(table["level"], table["basin"], width, bottoms, color=table["colour"], edgecolor="white", linewidth=0.3)
    ax.set_ylim(0, 1)
    ax.set_xlabel("gene threshold", fontsize=8)
    ax.set_ylabel("share of seeds", fontsize=8)
    ax.tick_params(labelsize=8)
    _legend(ax, table)
    return _canvas.finish(ax, show)


def _coloured(adata: AnnData, key: str, gene_symbols: str | None) -> pd.DataFrame:
    """The table, with each module's root as a rank, a colour and a legend entry."""
    table = linked(Result(adata, key))
    table["top_genes"] = get.modules(adata, key=key, gene_symbols=gene_symbols, n_top=3)["top_genes"]
    roots = table.groupby("root")["basin"].sum().sort_values(ascending=False).index
    table["rank"] = np.minimum(roots.get_indexer(table["root"]), len(PALETTE))
    legends = [
        _canvas.title(table.loc[root, "chain"], table.loc[root, "top_genes"], 45) for root in roots[: len(PALETTE)]
    ]
    table["colour"] = np.array([*PALETTE, _REST])[table["rank"]]
    table["legend"] = np.array([*legends, "other roots"])[table["rank"]]
    return table


def _label_points(panel: Axes, points: Array, sizes: Array, table: pd.DataFrame) -> None:
    """Label the modules from the largest down, and skip each label that would overlap an earlier one."""
    panel.apply_aspect()
    boxes: list[Bbox] = []
    for k in np.argsort(-table["n_vars"].to_numpy(), kind="stable"):
        name = f"{table['chain'].iloc[k]} {table['top_genes'].iloc[k].partition(',')[0]}"
        radius = np.sqrt(sizes[k]) / 2
        text = panel.annotate(_canvas.plain(name, 20), tuple(points[k]), (0, radius), textcoords="offset points")
        text.set(fontsize=7, ha="center", va="bottom")
        box = text.get_window_extent()
        if box.x0 < panel.bbox.x0 or box.x1 > panel.bbox.x1:
            text.set_horizontalalignment("left" if points[k, 0] < 0 else "right")
        box = text.get_window_extent().padded(2)
        if box.count_overlaps(boxes):
            text.remove()
        else:
            boxes.append(box)


def _legend(ax: Axes, table: pd.DataFrame) -> None:
    entries = table.drop_duplicates("rank").sort_values("rank")
    marks = [Line2D([], [], marker="o", linestyle="", color=colour) for colour in entries["colour"]]
    texts = [_canvas.plain(text) for text in entries["legend"]]
    ax.legend(marks, texts, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)


def _depth_first(heads: pd.DataFrame, above: str) -> list[str]:
    """The chains below ``above``. Those that branch off late come first, so that no link crosses a chain."""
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
