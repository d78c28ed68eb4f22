"""A whole result in one figure."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..core.statistics.trends import fit_curves
from ..core.types import Array
from ..host.names import column_of
from ..results.read import Holder, Result, Which
from ..tl.study.time import times_of
from . import _canvas
from .parts import bands, categories

#: About this many observations are drawn at most.
_DRAWN = 1500
#: A small group is widened to this share of the width that it would have if all groups were equal.
_LEAST = 0.25


def summary(
    adata: Holder,
    groupby: str | Sequence[str] = (),
    module: Which = None,
    *,
    key: str = "isa",
    gene_symbols: str | None = None,
    n_genes: int = 4,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the whole result as one heatmap of modules by observations, with annotations such as cell types on top.

    Each row is labelled with its module's top genes, and scaled so that a typical member of the module has an activity
    of 1. Small groups of observations are drawn wider than their share, so that they stay visible.

    Parameters
    ----------
    groupby
        One or more columns of ``obs``. Each is drawn as a coloured band with its own legend. Labels take the colours
        that scanpy keeps in ``adata.uns[f"{column}_colors"]``, and otherwise each gets a colour of its own. A legend
        lists up to 200 labels.

        The first column also sorts the observations. Groups that have an order keep it, and otherwise similar groups
        are placed together. A numeric column with more than 12 values, such as a pseudotime, sorts the observations by
        value and the modules by their peaks. Without ``groupby``, observations are grouped by their strongest module.
    n_genes
        The number of top genes in each row's label.
    """
    result, columns = Result(adata, key), [groupby] if isinstance(groupby, str) else list(groupby)
    if not len(chosen := result.positions(module)) or not adata.n_obs:
        return _canvas.nothing(ax, show)
    labels = [column_of(result.obs, name, "obs") for name in columns]
    analysed = np.flatnonzero(result.obs_analysed)
    values = np.nan_to_num(result.activity[analysed][:, chosen])
    scales = [_canvas.colours(*pair) for pair in zip(values.T, result.obs_members[analysed][:, chosen].T, strict=True)]
    is_signed = any(scale["vmin"] == -scale["vmax"] for scale in scales)
    low, high = (np.array([scale[end] for scale in scales]) for end in ("vmin", "vmax"))
    values = values / high if is_signed else (values - low) / (high - low)
    if labels and bands.is_continuous(labels[0]):
        rows, parts = _along(times_of(result.obs, columns[0])[analysed], values)
    else:
        rows, parts = _in_groups(labels[0].iloc[analysed] if labels else None, values)
    drawn = np.concatenate(parts)
    ax = _canvas.axes(ax, 7, _canvas.ROW * len(chosen) + 0.5)
    cmap = _canvas.DIVERGING if is_signed else _canvas.RISING
    image = ax.imshow(
        values[drawn][:, rows].T, cmap, vmin=-1.0 * is_signed, vmax=1, aspect="auto", interpolation="nearest"
    )
    _canvas.colourbar(ax, image, "activity")
    _canvas.label(ax, y=np.array(_canvas.titles(result, gene_symbols, n_genes), object)[chosen[rows]].tolist())
    for edge in np.cumsum([len(part) for part in parts])[:-1] if labels else ():
        ax.axvline(edge - 0.5, color="white", linewidth=1 if len(parts) <= 20 else 0.3)
    ax.set_xticks([])
    ax.set_xlabel(f"{len(analysed):,} observations; activity is 1 for a typical member", fontsize=8)
    bands.draw(ax, result, labels, analysed[drawn])
    return _canvas.finish(ax, show)


def _along(times: Array, values: Array) -> tuple[Array, list[Array]]:
    """The order of the modules, and the observations to draw. Those without a time are left out."""
    timed = np.flatnonzero(~np.isnan(times))
    timed = timed[np.argsort(times[timed], kind="stable")]
    peaks = fit_curves(times[timed], values[timed]).peaks
    return np.argsort(peaks, kind="stable"), [_canvas.spread(timed, _DRAWN)]


def _in_groups(labels: pd.Series | None, values: Array) -> tuple[Array, list[Array]]:
    """The order of the modules, and the observations to draw for each label, or else for each strongest module."""
    leader = values.argmax(1)
    if labels is None:
        groups = leader
    elif labels.nunique() > 200:
        raise ValueError(
            f"obs[{labels.name!r}] has {labels.nunique()} different values, and at most 200 groups can be drawn. "
            "Put a column of groups first."
        )
    else:
        names = categories.in_order(labels)
        groups = pd.Index(names, dtype=object).get_indexer(labels.astype(object))
        groups[groups < 0] = len(names)  # observations without a label come last
    means = pd.DataFrame(values).groupby(groups).mean()
    if labels is None or not categories.has_order(labels):
        means = means.iloc[_canvas.by_likeness(means.to_numpy())]
    rows = np.lexsort((-means.to_numpy().max(0), means.to_numpy().argmax(0)))
    parts = []
    for group in means.index:
        own = np.flatnonzero(groups == group)
        own = own[np.lexsort((-values[own].max(1), np.argsort(rows)[leader[own]]))]
        width = min(len(values), _DRAWN) * max(len(own) / len(values), _LEAST / len(means))
        parts.append(own[np.linspace(0, len(own) - 1, max(int(width), 1)).astype(int)])
    return rows, parts
