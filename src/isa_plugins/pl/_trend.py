"""Modules along time."""

import warnings

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..core.statistics.trends import Curves
from ..core.types import Array
from ..errors import IsaWarning
from ..results.measures import Measure
from ..results.read import Holder, Result, Which
from ..tl.study.scores import standardized
from ..tl.study.time import curves_along, has_labels
from . import _canvas
from .parts import layout

#: The most branches that are drawn side by side.
_MOST_GROUPS = 8


def trend(
    adata: Holder,
    column: str | None = None,
    module: Which = None,
    *,
    groupby: str | None = None,
    measure: Measure | None = None,
    key: str = "isa",
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Draw how the modules change along pseudotime, time or dose, as a heatmap of the curves of `tl.trend`.

    Modules are sorted by the time of their peak. The colours of a row run from that module's lowest level to its
    highest, but a module that changes by less than two standard deviations stays pale. The time axis is spaced by rank.

    Parameters
    ----------
    column
        The column of ``obs`` with the times; by default that of the last `tl.trend`.
    groupby
        The column with the branches, of which the first eight get a panel each. By default it is that of the last
        `tl.trend`. Pass ``""`` for a single panel.
    measure
        The score to draw, as in `get.activity`; by default that of the last `tl.trend`.
    """
    result = Result(adata, key)
    if not len(chosen := result.positions(module)):
        return _canvas.nothing(ax, show)
    calls = result.table("trends") if result.has("trends") else pd.DataFrame(columns=["column"])
    calls = calls if column is None else calls[calls["column"] == column]
    if len(calls):
        last = calls.iloc[-1]
        column = last["column"]
        groupby = (last["groupby"] or None) if groupby is None else groupby or None
        measure = measure or last["measure"]
    elif column is None:
        raise KeyError("No trend has been fitted. Name a column of obs, or run isa.tl.trend first.")
    assert column is not None
    scores = standardized(result, measure)
    with warnings.catch_warnings(action="ignore" if len(calls) else None, category=IsaWarning):  # the fit has warned
        groups = curves_along(result, column, groupby, scores.z[:, chosen])
    if ax is not None and len(groups) > 1:
        raise ValueError(f"One ax cannot hold {len(groups)} groups. Pass groupby='' to pool them, or leave out ax=.")

    shown = dict(list(groups.items())[:_MOST_GROUPS])
    stacked = np.vstack([curves.values for curves in shown.values()])
    lowest = stacked.min(0)
    spread = np.maximum(stacked.max(0) - lowest, 2)  # a change of under two standard deviations is not stretched
    order = _by_peak(list(shown.values()))
    height = max(_canvas.ROW * len(chosen), 0.9)
    panels = [_canvas.axes(ax, 5, height)] if len(shown) == 1 else layout.grid(len(shown), len(shown), 2.2, height)
    for panel, (group, curves) in zip(panels, shown.items(), strict=True):
        levels = ((curves.values - lowest) / spread).T[order]
        image = panel.imshow(levels, _canvas.RISING, vmin=0, vmax=1, aspect="auto", interpolation="nearest")
        panel.set(yticks=[], title=_canvas.wrapped(group, 28))
        panel.title.set_fontsize(9)
        _mark_times(panel, curves.times, result.obs[column], 6 if len(shown) == 1 else 3)
    titles = _canvas.titles(result, gene_symbols)
    _canvas.label(panels[0], y=[titles[k] for k in chosen[order]])
    _canvas.colourbar(panels[-1], image, "from lowest to highest")
    if len(shown) < len(groups):
        panels[0].figure.suptitle(f"The first {len(shown)} of {len(groups)} groups", fontsize=9)
    return _canvas.finish(panels, show)


def _by_peak(groups: list[Curves]) -> Array:
    """Sort the modules by their peak in the group where each is highest. Ties go by the curve's centre of mass."""
    highest_in = np.argmax([curves.values.max(0) for curves in groups], axis=0)
    modules = np.arange(len(highest_in))
    peaks = np.array([curves.peaks for curves in groups])[highest_in, modules]
    centres = []
    for curves in groups:
        mass = curves.values - curves.values.min(0) + 1e-12
        centres.append(np.linspace(0, 1, len(mass)) @ mass / mass.sum(0))
    return np.lexsort((np.array(centres)[highest_in, modules], peaks))


def _mark_times(panel: Axes, times: Array, column: pd.Series, n_ticks: int) -> None:
    ticks = _canvas.spread(np.arange(len(times)), 12 if len(times) <= 12 else n_ticks)
    if has_labels(column):
        names = [_canvas.plain(column.cat.categories[int(time)], 24) for time in times[ticks]]
        panel.set_xticks(ticks, names, fontsize=8, rotation=45, ha="right", rotation_mode="anchor")
    else:
        panel.set_xticks(
            ticks, [f"{time:.3g}" for time in times[ticks]], fontsize=8, rotation=90 * (len(ticks) > n_ticks + 2)
        )
    panel.set_xlabel(_canvas.wrapped(column.name, 32), fontsize=8)
