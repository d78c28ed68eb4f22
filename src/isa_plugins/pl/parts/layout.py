"""Sizes a figure to its contents.

Labels come from the user's data, so the room that they need is not known in advance. A plot therefore asks only for the
size of its plotting area. Once everything is drawn, `fit` measures the labels, legends and colour bars, and enlarges
the figure to hold them. Matplotlib's constrained layout then keeps them inside if the user changes the figure.
"""

from typing import cast
from weakref import WeakSet

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.transforms import Affine2DBase, ScaledTranslation, Transform

from ...core.types import Array

#: The blank space on each side of a panel and its labels, in inches.
_PAD = 0.07
#: The figures that `grid` has made and `fit` has not yet sized. A figure that the user made is never resized.
_UNFITTED: WeakSet[Figure] = WeakSet()


def grid(n_panels: int, ncols: int, width: float, height: float) -> list[Axes]:
    """The panels of a new figure, row by row. Each has a plotting area of ``width`` by ``height`` inches."""
    nrows = -(-n_panels // ncols)
    figure = plt.figure(figsize=(ncols * width, nrows * height), layout="none")
    figure.subplots_adjust(left=0, bottom=0, right=1, top=1, wspace=0, hspace=0)
    figure.set_layout_engine(ConstrainedLayoutEngine(h_pad=_PAD, w_pad=_PAD, hspace=0, wspace=0))
    _UNFITTED.add(figure)
    cells = figure.add_gridspec(nrows, ncols)
    panels = [figure.add_subplot(cells[i]) for i in range(n_panels)]
    for panel in panels:
        panel.grid(False)
    return panels


def inches_from(ax: Axes, x: float, y: float) -> Transform:
    """Coordinates in inches, whose origin is the point (``x``, ``y``) in fractions of the axes."""
    return ax.figure.dpi_scale_trans + ScaledTranslation(x, y, cast(Affine2DBase, ax.transAxes))


def size_of(artist: Artist) -> Array:
    """The width and height of a text, a legend or a plotting area, in inches."""
    assert artist.figure is not None
    return np.array(artist.get_window_extent().size) / artist.figure.dpi


def fit(panels: list[Axes]) -> None:
    """Enlarge a figure from `grid` until it holds all that is drawn around its panels."""
    figure = panels[0].figure
    if not isinstance(figure, Figure) or figure not in _UNFITTED:
        return
    _UNFITTED.remove(figure)
    cells = panels[0].get_gridspec()
    assert cells is not None
    nrows, ncols = cells.get_geometry()
    heading_width, heading_height = size_of(figure.texts[0]) + 2 * _PAD if figure.texts else (0, 0)

    # Constrained layout makes no room for the length of a title or an axis label, so the panels must be that large.
    width, height = figure.get_size_inches() / (ncols, nrows)
    width = max(
        width, heading_width / ncols, *(size_of(text)[0] for ax in panels for text in (ax.title, ax.xaxis.label))
    )
    with_colour_bars = [ax for panel in panels for ax in (panel, *panel.child_axes)]
    height = max(height, *(size_of(ax.yaxis.label)[1] for ax in with_colour_bars if isinstance(ax, Axes)))
    figure.set_size_inches(ncols * width, nrows * height)

    margins = np.zeros((nrows * ncols, 4))
    margins[: len(panels)] = [_margins(panel) for panel in panels]
    margins = margins.reshape(nrows, ncols, 4) + _PAD
    left, right = margins[..., 0].max(0), margins[..., 2].max(0)
    bottom, top = margins[..., 1].max(1), margins[..., 3].max(1)
    column_ends = np.cumsum(left + width + right)
    row_ends = heading_height + np.cumsum(top + height + bottom)
    total = np.array([column_ends[-1], row_ends[-1]])
    figure.set_size_inches(*total)

    # Constrained layout takes only two steps from the present positions, so it must start near the solution.
    for i, panel in enumerate(panels):
        row, column = divmod(i, ncols)
        x = column_ends[column] - right[column] - width
        y = row_ends[-1] - row_ends[row] + bottom[row]
        panel.set_position((x / total[0], y / total[1], width / total[0], height / total[1]))
        panel.set_in_layout(True)


def _margins(panel: Axes) -> Array:
    """How far the panel's labels and legends reach beyond its left, bottom, right and top edges, in inches."""
    area = panel.get_position(original=True).transformed(panel.figure.transSubfigure)
    whole = panel.get_tightbbox() or area
    beyond = np.array([area.x0 - whole.x0, area.y0 - whole.y0, whole.x1 - area.x1, whole.y1 - area.y1])
    return np.maximum(beyond, 0) / panel.figure.dpi
