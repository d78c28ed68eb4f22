"""Which sources share which programs."""

import pandas as pd
from matplotlib.axes import Axes

from . import _canvas


def match(table: pd.DataFrame, *, ax: Axes | None = None, show: bool | None = None) -> Axes | None:
    """Draw which sources share which programs, from the table that `tl.match` returns.

    Each row is a program that at least two sources have, labelled with its top consensus genes. The most widely shared
    programs come first. The colour is the similarity of a source's module to its best match. With up to eight sources,
    the cells also name the modules.
    """
    if not isinstance(table, pd.DataFrame) or "consensus" not in table:
        raise TypeError("pl.match draws the table that isa.tl.match returns. Run that first, and pass its result.")
    shared, sources = table[table["n_sources"] > 1], list(table["source"].unique())
    if not len(shared):
        return _canvas.nothing(ax, show, "No program is shared")
    heads = shared.sort_values(["n_sources", "similarity"], ascending=False).drop_duplicates("program")
    values, names = (
        shared.pivot(index="program", columns="source", values=column).reindex(heads["program"], columns=sources)
        for column in ("similarity", "module")
    )
    is_roomy = len(sources) <= 8
    ax = _canvas.axes(ax, (1.15 if is_roomy else 0.2) * len(sources), 1.3 * _canvas.ROW * len(heads))
    image = ax.imshow(values.to_numpy(float), "Blues", vmin=0, vmax=1, aspect="auto")
    for y, x in zip(*(names.notna().to_numpy() & is_roomy).nonzero(), strict=True):
        colour = "white" if values.to_numpy()[y, x] > 0.55 else "black"
        ax.text(x, y, _canvas.plain(names.iloc[y, x], 16), ha="center", va="center", fontsize=7, color=colour)
    rows = zip(heads["program"], heads["consensus"], strict=True)
    _canvas.label(ax, x=sources, y=[_canvas.title(name, ", ".join(genes.split(", ")[:3])) for name, genes in rows])
    _canvas.colourbar(ax, image, "similarity to the best match")
    return _canvas.finish(ax, show)
