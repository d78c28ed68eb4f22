"""Where modules are active."""

from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from matplotlib.axes import Axes

from ..host.names import column_of, listed
from ..results.read import Holder, Result, Which
from . import _canvas
from .parts import categories


def embedding(
    adata: Holder,
    basis: str = "umap",
    module: Which = None,
    *,
    key: str = "isa",
    gene_symbols: str | None = None,
    ncols: int = 4,
    ax: Axes | None = None,
    show: bool | None = None,
    **kwargs: Any,
) -> Axes | list[Axes] | None:
    """Colour an embedding, such as a UMAP, by each module's activity.

    Each module gets a panel. Unless you choose the modules, the first 16 are drawn. The colour scale ends at the
    activity of a typical member, so that a few extreme cells do not wash out the rest.

    Parameters
    ----------
    basis
        The embedding in ``obsm``, with or without its prefix ``X_``.
    ncols
        The number of panels in a row.
    kwargs
        Passed on to ``sc.pl.embedding``.
    """
    result = Result(adata, key)
    embeddings, (mod, colon, short) = result.embeddings, basis.rpartition(":")
    name = next((name for name in (basis, f"{mod}{colon}X_{short}") if name in embeddings), None)
    if name is None:
        others = listed(name[2:] for name in embeddings if name.startswith("X_")) or "none"
        raise KeyError(f"There is no embedding {basis!r}. Run sc.tl.umap, or choose from: {others}.")
    if not len(result.positions(module)):
        return _canvas.nothing(ax, show)
    drawn, titles = _canvas.panels(result, module, ax, ncols, (2.6, 2.4)), _canvas.titles(result, gene_symbols)
    points = AnnData(np.nan_to_num(result.activity), obsm={basis: np.asarray(embeddings[name])})
    for position, panel in drawn.items():
        style = _canvas.colours(points.X[:, position], result.obs_members[:, position]) | {"frameon": False}
        style |= {"size": min(50_000 / adata.n_obs + 0.5, 80), "title": _canvas.wrapped(titles[position], 36)}
        style |= {"colorbar_loc": None}  # the size of scanpy's own bar is not known until the figure is drawn
        if "color_map" in kwargs:
            del style["cmap"]
        # From scanpy 1.13 a preset may put other plots in sc.pl, and those that draw into axes in legacy.
        getattr(sc.pl, "legacy", sc.pl).embedding(
            points, basis, color=str(position), ax=panel, show=False, **style | kwargs
        )
        panel.title.set_fontsize(9)
        coloured = [dots for dots in panel.collections if dots.get_array() is not None]
        if coloured and "colorbar_loc" not in kwargs:
            _canvas.colourbar(panel, coloured[-1], "activity")
    return _canvas.finish(drawn.values(), show)


def activity(
    adata: Holder,
    groupby: str,
    module: Which = None,
    *,
    key: str = "isa",
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw a heatmap of each module's mean activity in each group of observations, such as cell types.

    Groups that have an order keep it, and otherwise similar groups are placed together. Modules are sorted by the group
    in which they are most active, unless you list them in ``module``.

    Parameters
    ----------
    groupby
        The column of ``obs`` with the groups. It may have up to 200 different values.
    """
    result = Result(adata, key)
    groups = column_of(result.obs, groupby, "obs")
    if not 0 < groups.nunique() <= 200:
        raise ValueError(
            f"obs[{groupby!r}] has {groups.nunique()} different values. Use a column of groups, with 1 to 200 values."
        )
    if not len(chosen := result.positions(module)):
        return _canvas.nothing(ax, show)
    scored = result.obs_analysed
    values = pd.DataFrame(result.activity[scored][:, chosen], dtype=float)
    means, titles = (
        values.groupby(groups[scored].reset_index(drop=True), observed=True).mean().T,
        _canvas.titles(result, gene_symbols),
    )
    rows, columns = _canvas.by_likeness(means.to_numpy()), _canvas.by_likeness(means.to_numpy().T)
    means = means.iloc[:, slice(None) if categories.has_order(groups) else columns]
    rows = rows[np.argsort(means.to_numpy()[rows].argmax(1), kind="stable")] if module is None else np.arange(len(rows))
    means, chosen = means.iloc[rows], chosen[rows]
    ax = _canvas.axes(ax, max(0.22 * means.shape[1], 1.6), _canvas.ROW * len(chosen))
    _canvas.signed_image(ax, means.to_numpy(), min(np.abs(means.to_numpy()).max(), 3), "mean activity")
    _canvas.label(ax, x=list(means.columns), y=[titles[i] for i in chosen])
    return _canvas.finish(ax, show)
