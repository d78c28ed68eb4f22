"""Activities on the tissue."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..host.names import column_of, listed
from ..results.read import Holder, Result, Which
from . import _canvas
from .parts import categories, layout

#: How many modules and sections are drawn if the user does not choose them.
_MODULES, _SECTIONS = 8, 8


def spatial(
    adata: Holder,
    module: Which = None,
    *,
    key: str = "isa",
    spatial_key: str | None = None,
    library_key: str | None = None,
    library_id: str | list[str] | None = None,
    gene_symbols: str | None = None,
    size: float = 1.0,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Draw the modules' activity on the tissue, with a column for each module and a row for each section.

    All sections are drawn to the same scale. As in an image and in squidpy, the y axis points down. Of
    three-dimensional coordinates, the first two are used. By default the first eight modules and sections are drawn.

    Parameters
    ----------
    spatial_key
        The coordinates in ``obsm``; by default those that `tl.isa` used, or else ``"spatial"``.
    library_key
        The column of ``obs`` that names the sections; by default the one that `tl.isa` used.
    library_id
        The sections to draw.
    size
        A factor for the area of the dots.
    """
    result = Result(adata, key)
    run, embeddings = result.entry("params"), result.embeddings
    spatial_key = spatial_key or (run["spatial_key"] if run.get("spatial_key") in embeddings else "spatial")
    if spatial_key not in embeddings:
        raise KeyError(f"There are no coordinates in .obsm[{spatial_key!r}]. Choose from: {listed(embeddings)}.")
    if not len(chosen := result.positions(module)[: _MODULES if module is None else None]):
        return _canvas.nothing(ax, show)
    library_key = library_key or (run["library_key"] if run.get("library_key") in result.obs else None)
    labels = np.full(adata.n_obs, "") if library_key is None else column_of(result.obs, library_key, "obs").astype(str)
    places = np.asarray(embeddings[spatial_key], float)[:, :2]
    known = np.flatnonzero(np.isfinite(places).all(1))
    sections = {name: known[rows] for name, rows in pd.Series(known).groupby(np.asarray(labels)[known]).indices.items()}
    if library_key is not None:
        order = np.argsort(categories.ranks(list(sections), result.obs[library_key]), kind="stable")
        sections = {name: sections[name] for name in np.array(list(sections), object)[order]}
    names = list(sections)[:_SECTIONS] if library_id is None else list(map(str, np.atleast_1d(library_id)))
    if unknown := set(names) - set(sections):
        raise KeyError(f"There is no section {listed(unknown)}. Choose from: {listed(sections)}.")
    spans = np.array([np.ptp(places[sections[name]], axis=0) for name in names]) + 1e-9
    width, height = 2.6 * spans.max(0) / spans.max()
    if ax is not None and len(names) * len(chosen) > 1:
        raise ValueError("One ax cannot hold several panels. Choose one module and one library_id, or leave out ax=.")
    shape, titles = (len(names), len(chosen)), _canvas.titles(result, gene_symbols, 2)
    panels = layout.grid(shape[0] * shape[1], shape[1], max(width, 1.3), max(height, 0.5)) if ax is None else [ax]
    grid = np.array(panels, object).reshape(shape)
    if ax is None and module is None and len(chosen) < len(result.names):
        note = f"The first {len(chosen)} of {len(result.names)} modules. Choose others with module=."
        panels[0].figure.suptitle(note, fontsize=10)
    for column, position in zip(grid.T, chosen, strict=True):
        activity = np.nan_to_num(result.activity[:, position])
        style = _canvas.colours(activity, result.obs_members[:, position])
        for panel, name, span in zip(column, names, spans, strict=True):
            rows = sections[name][np.argsort(np.abs(activity[sections[name]]), kind="stable")]
            area = size * min((72 * 2.6 / spans.max()) ** 2 * span.prod() / len(rows), 40)
            dots = panel.scatter(
                *places[rows].T, max(area, 0.1), activity[rows], linewidths=0, rasterized=True, **style
            )
            middle, reach = (places[rows].min(0) + places[rows].max(0)) / 2, 0.52 * spans.max(0)
            low, high = middle - reach, middle + reach
            panel.set(aspect="equal", xticks=[], yticks=[], xlim=(low[0], high[0]), ylim=(low[1], high[1]))
            panel.yaxis.set_inverted(True)
            panel.spines[:].set_visible(False)
            panel.set_ylabel(_canvas.wrapped(name, 24) if position == chosen[0] else "", fontsize=8)
        column[0].set_title(_canvas.wrapped(titles[position], 26, 3), fontsize=9)
        _canvas.colourbar(column[-1], dots, "activity", below=True)
    return _canvas.finish(grid.ravel(), show)
