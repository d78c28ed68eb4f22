"""Modules between conditions."""

import warnings

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .. import get
from ..errors import IsaWarning
from ..host.names import listed
from ..results.read import Holder, Result, Which
from ..tl.study.design import designed
from ..tl.study.scores import standardized
from . import _canvas

#: Of more levels than this, those with the smallest p-values are drawn: as points, and in a map.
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
    """Each sample's mean score as a point, with pairs joined, after `tl.contrast`.

    By default it shows the last ``column`` that was tested, its eight clearest modules, and for each the ``group`` in
    which it is clearest.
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
    with warnings.catch_warnings(action="ignore", category=IsaWarning):  # the test has said it all
        labels = call["column"], call["sample"], call["reference"] or None, call["groupby"] or None
        design = designed(result.obs, result.obs_analysed, *labels, [])
    drawn = _canvas.panels(result, module, ax, ncols, (2.7, 2.8))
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
            panel.set_xticks(range(len(shown)), [_canvas.plain(level, 16) for level in shown], rotation=30, ha="right")
            panel.set_xlim(-0.5, len(shown) - 0.5)
        where = f"{_canvas.plain(best['group'], 18)}, " * bool(best["group"])
        panel.set_title(f"{_canvas.plain(titles[position], 32)}\n{where}adjusted p {best['p_adj']:.2g}", fontsize=9)
        panel.set_xlabel(_canvas.plain(call["column"]), fontsize=8)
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
    """The effects of `tl.contrast`: modules by levels or types, in order of likeness, with a dot up to ``alpha``."""
    result, table = Result(adata, key), _of_call(adata, column, key)
    if not len(table := table[table["module"].isin(result.names[result.positions(module)])]):
        return _canvas.nothing(ax, show, "No module was tested")
    varying = [name for name in ("level", "group") if table[name].nunique() > 1] or ["level"]
    table = table.assign(where=[" in ".join(row) for row in table[varying].to_numpy()])
    kept = table.sort_values("p_value", kind="stable")["where"].unique()[:_COLUMNS]
    effect, p = (table.pivot(index="module", columns="where", values=name)[kept] for name in ("effect", "p_adj"))
    effect = effect.iloc[_canvas.by_likeness(effect.to_numpy()), _canvas.by_likeness(effect.to_numpy().T)]
    titles = dict(zip(result.names, _canvas.titles(result, gene_symbols), strict=True))
    longest = max(len(_canvas.plain(name)) for name in kept)
    ax = _canvas.axes(ax, 4.2 + 0.2 * len(kept), 1.2 + 0.07 * longest + _canvas.ROW * len(effect))
    call = table.iloc[0]
    legend = f"effect against {call['reference']}" if call["reference"] else f"effect per {call['column']}"
    _canvas.signed_image(ax, effect.to_numpy(), np.nanquantile(effect.abs(), 0.99) or 1, _canvas.plain(legend, 36))
    y, x = np.nonzero(p.loc[effect.index, effect.columns].to_numpy() <= alpha)
    ax.scatter(x, y, 10, "black", edgecolors="white", linewidths=0.4)
    _canvas.label(ax, x=list(effect.columns), y=[titles[name] for name in effect.index])
    ax.set_xlabel(f"a dot where the adjusted p is at most {alpha}", fontsize=8)
    return _canvas.finish(ax, show)


def _of_call(adata: Holder, column: str | None, key: str) -> pd.DataFrame:
    """The rows of the last call, or of the last for this column."""
    table = get.contrasts(adata, key=key)
    if column is not None and not len(table := (whole := table)[table["column"] == column]):
        raise KeyError(f"{column!r} was not tested. Choose from: {listed(whole['column'].unique()) or 'none'}.")
    call = table[["column", "groupby"]].to_numpy()
    return table[(call == call[-1:]).all(1)]
