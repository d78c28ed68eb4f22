"""Columns of ``obs`` as coloured bands above a heatmap, each with its own legend."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgba_array
from matplotlib.legend import Legend
from matplotlib.patches import Patch
from matplotlib.transforms import blended_transform_factory

from ...core.types import Array
from ...host.names import as_name
from ...results.read import Result
from .. import _canvas
from . import categories, layout

#: The height of a band, and the gap below each band and legend, in inches.
_HEIGHT, _GAP = 0.13, 0.04
#: The most labels that a legend lists.
_LISTED = 200
#: The colour maps that continuous columns take in turn.
_GRADIENTS = ("viridis", "copper", "cool", "bone")


class _Band(NamedTuple):
    title: str
    #: A colour for each drawn observation.
    colours: Array
    #: The legend's labels, each with its colour.
    entries: list[tuple[str, str]]


def is_continuous(column: pd.Series) -> bool:
    """Whether the column is a measurement. A few different numbers are treated as labels."""
    return pd.api.types.is_numeric_dtype(column) and column.nunique() > 12


def draw(ax: Axes, result: Result, columns: Sequence[pd.Series], drawn: Array) -> None:
    """Stack the bands above ``ax``, and their legends on top. ``drawn`` lists the observations from left to right."""
    palettes = iter(categories.colours(result, [column for column in columns if not is_continuous(column)]))
    gradients = itertools.cycle(_GRADIENTS)
    bands = [
        _of_numbers(column.iloc[drawn], next(gradients))
        if is_continuous(column)
        else _of_labels(column.iloc[drawn], next(palettes), is_grouped=i == 0)
        for i, column in enumerate(columns)
    ]
    above = blended_transform_factory(ax.transAxes, layout.inches_from(ax, 0, 1))
    y = _GAP
    for band in bands:
        strip = ax.inset_axes((0, y, 1, _HEIGHT), transform=above)
        strip.imshow(band.colours[None], aspect="auto", interpolation="nearest")
        strip.set(xticks=[], frame_on=False)
        strip.set_yticks([0], [_canvas.plain(band.title)], fontsize=8)
        strip.grid(False)
        y += _HEIGHT + _GAP
    for i, band in enumerate(bands):
        legend = _legend(ax, band, y + _GAP)
        if i == 0:
            ax.legend_ = legend
        else:  # axes have only one legend of their own
            ax.add_artist(legend).set_clip_on(False)
        y += layout.size_of(legend)[1] + 2 * _GAP


def _of_numbers(values: pd.Series, gradient: str) -> _Band:
    """The colours follow the ranks, so that outliers do not use up the scale. The legend gives the quartiles."""
    numbers = pd.Series(values.to_numpy(float, na_value=np.nan)).replace([np.inf, -np.inf], np.nan)
    cmap = plt.get_cmap(gradient).with_extremes(bad=categories.MISSING)
    ranks = numbers.rank(pct=True)
    quartiles = numbers.quantile(np.linspace(0, 1, 5), interpolation="nearest").dropna().unique()
    entries = [(_number(value), to_hex(cmap(ranks[numbers == value].iloc[0]))) for value in quartiles]
    return _Band(str(values.name), cmap(ranks.to_numpy()), entries + _missing(numbers))


def _number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def _of_labels(labels: pd.Series, palette: dict[Any, str], *, is_grouped: bool) -> _Band:
    """If the observations are grouped by these labels, the legend lists them as the band does, from left to right."""
    occurring = dict.fromkeys(labels.dropna())
    names = list(occurring) if is_grouped else [name for name in palette if name in occurring]
    colours = [palette.get(name, categories.MISSING) for name in labels]
    entries = [(as_name(name), palette[name]) for name in names[:_LISTED]]
    if len(names) > _LISTED:
        entries.append((f"and {len(names) - _LISTED:,} more", "none"))
    return _Band(str(labels.name), to_rgba_array(colours), entries + _missing(labels))


def _missing(values: pd.Series) -> list[tuple[str, str]]:
    return [("missing", categories.MISSING)] if values.isna().any() else []


def _legend(ax: Axes, band: _Band, y: float) -> Legend:
    """A legend ``y`` inches above the axes, with as many columns as fit within their width."""
    single = _in_columns(ax, band, y, 1)
    column_width = max(layout.size_of(text)[0] for text in single.get_texts()) + 0.27  # with the swatch and the gaps
    return _in_columns(ax, band, y, max(int(layout.size_of(ax)[0] / column_width), 1))


def _in_columns(ax: Axes, band: _Band, y: float, ncols: int) -> Legend:
    swatches = [
        Patch(facecolor=colour, edgecolor="0.6" if colour == categories.MISSING else "none", linewidth=0.5)
        for _, colour in band.entries
    ]
    legend = Legend(
        ax,
        swatches,
        ["label"] * len(swatches),
        ncols=ncols,
        loc="lower left",
        bbox_to_anchor=(0, y),
        bbox_transform=layout.inches_from(ax, 0, 1),
        title=_canvas.plain(band.title, 80),
        title_fontproperties={"size": 8, "weight": "bold"},
        alignment="left",
        fontsize=7,
        frameon=False,
        borderpad=0,
        borderaxespad=0,
        handlelength=1,
        handleheight=1,
        handletextpad=0.5,
        columnspacing=1.2,
        labelspacing=0.3,
    )
    # The labels are set afterwards, because older Matplotlib drops any that starts with an underscore.
    for text, (name, _) in zip(legend.get_texts(), band.entries, strict=True):
        text.set_text(_canvas.plain(name))
    return legend
