"""Modules between conditions."""

import warnings

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .. import get
from ..core.types import Array
from ..errors import IsaWarning
from ..host.names import listed
from ..results.read import Holder, Result, Which
from ..tl.study.design import designed
from ..tl.study.scores import standardized
from . import _canvas
from .parts import categories

#: The most levels that `contrast` compares with the reference, and the most columns in `contrast_map`.
_POINTS, _COLUMNS = 5, 60
_MEASURES = {"zscore": "activity", "expression": "expression", "share": "share"}


def contrast(
    adata: Holder,
    module: Which = None,
    *,
    column: str | None = None,
    group: str | None = None,
    key: str = "isa",
    gene_symbols: str | None = None,
    ncols: int = 4,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot each sample's mean module score against the condition, after `tl.contrast`.

    Use it to check that an effect is shared by the replicates. Each module gets a panel and each sample a point, which
    is larger if the sample has more cells. Lines join the points of paired samples. Of a condition with many levels,
    the reference and the five levels with the smallest p-values are drawn.

    Parameters
    ----------
    module
        By default the eight modules with the smallest p-values.
    column
        The condition to show; by default the one that was tested last.
    group
        The cell type to show, if the test had a ``groupby``. By default each panel shows the type in which its module
        has the smallest p-value.
    ncols
        The number of panels in a row.
    """
    result, table = Result(adata, key), _of_call(adata, column, key)
    if group is not None and not len(table := (whole := table)[table["group"] == group]):
        raise KeyError(f"The group {group!r} was not tested. Choose from: {listed(whole['group'].unique())}.")
    table = table.sort_values("p_value", kind="stable")
    module = list(table["module"].unique()[:8]) if module is None else module
    if not len(module := [name for name in result.names[result.positions(module)] if name in set(table["module"])]):
        return _canvas.nothing(ax, show, "No module was tested")
    call = table.iloc[0]
    scores = standardized(result, call.get("measure", "zscore"))
    titles = _canvas.titles(result, gene_symbols, 2)
    with warnings.catch_warnings(action="ignore", category=IsaWarning):  # tl.contrast has already warned
        labels = call["column"], call["sample"], call["reference"] or None, call["groupby"] or None
        design = designed(result.obs, result.obs_analysed, *labels, [])
    drawn = _canvas.panels(result, module, ax, ncols, (2.2, 1.8))
    for position, panel in drawn.items():
        rows = table[table["module"] == result.names[position]]
        rows = rows[rows["group"] == (best := rows.iloc[0])["group"]]
        cells = design.cells[design.cells["group"] == best["group"]]
        points = design.units(cells).assign(y=design.means(cells, scores.z[:, [position]]).values[:, 0])
        shown = [level for level in design.levels if level in {design.levels[0], *rows["level"][:_POINTS]}]
        points["x"] = points["level"].map({level: i for i, level in enumerate(shown)}) if shown else points["level"]
        points = points.dropna().sort_values("x")
        for _, own in points.groupby("sample") if design.pairing != "unpaired" else ():
            panel.plot(own["x"], own["y"], color="0.7", linewidth=0.8, zorder=1)
        sizes = 10 + 30 * points["n_cells"] / points["n_cells"].max()
        panel.scatter(points["x"], points["y"], sizes, _canvas.DOWN, alpha=0.8, linewidths=0, zorder=2)
        if shown:
            names = [_canvas.plain(level, 24) for level in shown]
            panel.set_xticks(range(len(shown)), names, rotation=35, ha="right", rotation_mode="anchor")
            panel.set_xlim(-0.5, len(shown) - 0.5)
        lines = [_canvas.wrapped(titles[position], 32), _canvas.plain(best["group"], 32)]
        lines.append(f"adjusted p = {best['p_adj']:.2g}")
        panel.set_title("\n".join(filter(None, lines)), fontsize=9)
        panel.set_xlabel(_canvas.wrapped(call["column"], 32), fontsize=8)
        panel.set_ylabel(f"mean {_MEASURES[scores.measure]}, z-score", fontsize=8)
        panel.tick_params(labelsize=8)
        panel.spines[["top", "right"]].set_visible(False)
    return _canvas.finish(drawn.values(), show)


def contrast_map(
    adata: Holder,
    module: Which = None,
    *,
    column: str | None = None,
    alpha: float = 0.05,
    key: str = "isa",
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw a heatmap of all effects that `tl.contrast` estimated for a condition.

    Each row is a module, and similar modules are placed together. Each column is a level of the condition, a cell type,
    or a level within a cell type. If there are more than 60 columns, those with the smallest p-values are drawn.

    Parameters
    ----------
    column
        The condition to show; by default the one that was tested last.
    alpha
        A dot marks each effect whose adjusted p-value is at most this.
    """
    result, table = Result(adata, key), _of_call(adata, column, key)
    if not len(table := table[table["module"].isin(result.names[result.positions(module)])]):
        return _canvas.nothing(ax, show, "No module was tested")
    varying = [name for name in ("level", "group") if table[name].nunique() > 1] or ["level"]
    table = table.assign(where=[" in ".join(row) for row in table[varying].to_numpy()])
    kept = table.sort_values("p_value", kind="stable")["where"].unique()[:_COLUMNS]
    effect, p = (table.pivot(index="module", columns="where", values=name)[kept] for name in ("effect", "p_adj"))
    effect = effect.iloc[_canvas.by_likeness(effect.to_numpy()), _column_order(effect, table, result.obs)]
    titles = dict(zip(result.names, _canvas.titles(result, gene_symbols), strict=True))
    ax = _canvas.axes(ax, 0.2 * len(kept), _canvas.ROW * len(effect))
    call = table.iloc[0]
    level = "" if "level" in varying else f" of {call['level']}"
    legend = f"effect{level} against {call['reference']}" if call["reference"] else f"effect per {call['column']}"
    _canvas.signed_image(ax, effect.to_numpy(), np.nanquantile(effect.abs(), 0.99) or 1, legend)
    y, x = np.nonzero(p.loc[effect.index, effect.columns].to_numpy() <= alpha)
    ax.scatter(x, y, 10, "black", edgecolors="white", linewidths=0.4)
    _canvas.label(ax, x=list(effect.columns), y=[titles[name] for name in effect.index])
    ax.set_xlabel(f"dot: adjusted p ≤ {alpha}", fontsize=8)
    return _canvas.finish(ax, show)


def _column_order(effect: pd.DataFrame, table: pd.DataFrame, obs: pd.DataFrame) -> Array:
    """Sort the map's columns by cell type and then by level, where those have an order, and otherwise by similarity."""
    call = table.iloc[0]
    columns = table.drop_duplicates("where").set_index("where").loc[effect.columns]
    by_similarity = np.argsort(_canvas.by_likeness(effect.to_numpy().T))
    keys = [by_similarity]
    for part, name in (("level", call["column"]), ("group", call["groupby"])):
        if name in obs and categories.has_order(obs[name]):
            keys.append(categories.ranks(list(columns[part]), obs[name]))
        elif part == "group" and len(keys) > 1:  # each cell type's ordered levels stay side by side
            keys.append(pd.Series(by_similarity).groupby(columns[part].to_numpy()).transform("min").to_numpy())
    return np.lexsort(keys)


def _of_call(adata: Holder, column: str | None, key: str) -> pd.DataFrame:
    """The rows from the last call of `tl.contrast`, or from the last call that tested ``column``."""
    table = get.contrasts(adata, key=key)
    if column is not None and not len(table := (whole := table)[table["column"] == column]):
        raise KeyError(f"{column!r} was not tested. Choose from: {listed(whole['column'].unique()) or 'none'}.")
    call = table[["column", "groupby"]].to_numpy()
    return table[(call == call[-1:]).all(1)]
