"""Activities on the tissue."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..host.names import column_of, listed
from ..results.read import Holder, Result, Which
from . import _canvas

#: Unless they are named, so many modules and sections are drawn.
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
    """Activities at their places and true proportions: a column for each module, and a row for each section.

    The keys are by default those of the run. ``library_id`` chooses sections, and ``size`` scales the dots.
    Of three dimensions the first two are drawn. As in an image and in squidpy, y points down.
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
    names = list(sections)[:_SECTIONS] if library_id is None else list(map(str, np.atleast_1d(library_id)))
    if unknown := set(names) - set(sections):
        raise KeyError(f"There is no section {listed(unknown)}. Choose from: {listed(sections)}.")
    spans = np.array([np.ptp(places[sections[name]], axis=0) for name in names]) + 1e-9
    width, height = 2.6 * spans.max(0) / spans.max()
    if ax is not None and len(names) * len(chosen) > 1:
        raise ValueError("One ax cannot hold several panels. Pass one module and one library_id, or no ax.")
    shape, titles = (len(names), len(chosen)), _canvas.titles(result, gene_symbols, 2)
    inches = (max(width, 1.7) + 0.1) * shape[1] + 0.4, (height + 0.15) * shape[0] + 0.9
    grid = (
        plt.subplots(*shape, figsize=inches, layout="constrained", squeeze=False)[1] if ax is None else np.array([[ax]])
    )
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
            panel.set_ylabel(_canvas.plain(name, 24) if position == chosen[0] else "", fontsize=8)
        column[0].set_title(_canvas.plain(titles[position], 26), fontsize=9)
        bar = column[0].figure.colorbar(dots, ax=list(column), location="bottom", shrink=0.6, pad=0.02, aspect=12)
        bar.set_label("activity", fontsize=8)
        bar.ax.tick_params(labelsize=7)
    return _canvas.finish(grid.ravel(), show)
