"""Modules within modules."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from ...results.read import Result
from .. import _canvas


def nesting(result: Result, gene_symbols: str | None, ax: Axes | None, show: bool | None) -> Axes | None:
    """Draw an indented tree of the modules. A dot's area shows the module's number of observations."""
    if not len(result.names):
        return _canvas.nothing(ax, show)
    parent, sizes = result.names.get_indexer(result.modules["parent"]), result.obs_members.sum(0)

    def below(above: int, level: int) -> Iterator[tuple[int, int]]:
        for k in sorted(np.flatnonzero(parent == above).tolist(), key=lambda k: -sizes[k]):
            yield k, level
            yield from below(k, level + 1)

    place = {k: (level, row) for row, (k, level) in enumerate(below(-1, 0))}
    ax, titles = _canvas.axes(ax, 5.5, 1.2 * _canvas.ROW * len(place)), _canvas.titles(result, gene_symbols)
    for k, (x, y) in place.items():
        if parent[k] >= 0:
            ax.plot([x - 1, x - 1, x], [place[parent[k]][1], y, y], color="0.6", linewidth=0.8, zorder=1)
        ax.scatter(x, y, 8 + 110 * sizes[k] / max(sizes.max(), 1), _canvas.DOWN, zorder=2)
        ax.text(x + 0.5, y, _canvas.plain(titles[k], 64) + f"  ({sizes[k]:,})", va="center", fontsize=8)
    ax.set(xlim=(-0.5, max(x for x, _ in place.values()) + 14), ylim=(len(place) - 0.3, -0.7))
    ax.set_title("Modules below the module that contains them (number of observations)", fontsize=9, loc="left")
    ax.set_axis_off()
    return _canvas.finish(ax, show)
