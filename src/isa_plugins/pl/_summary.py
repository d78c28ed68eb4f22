"""A whole result in one figure."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch

from ..core.statistics.trends import fit_curves
from ..core.types import Array
from ..host.names import column_of
from ..results.read import Holder, Result, Which
from ..tl.study.time import times_of
from . import _canvas

#: So many observations are drawn at most. A small group gets at least this share of its fair width.
_DRAWN, _LEAST = 1500, 0.25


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
    """Modules by observations, with each module's top genes, and a band for each column ``groupby`` of ``obs``.

    Observations go by the first of those, or else by their strongest module. A column of numbers, such as a
    pseudotime, puts them in its order, and the modules in that of their peaks. Small groups are drawn wider than they
    are. Each row is scaled to its module's typical member.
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
    if labels and _is_continuous(labels[0]):
        rows, parts = _along(times_of(result.obs, columns[0])[analysed], values)
    else:
        rows, parts = _in_groups(labels[0].iloc[analysed] if labels else None, values)
    drawn, height = np.concatenate(parts), _canvas.ROW * len(chosen)
    ax = _canvas.axes(ax, 10, 1.2 + height + 0.75 * len(labels))
    cmap = _canvas.DIVERGING if is_signed else _canvas.RISING
    image = ax.imshow(
        values[drawn][:, rows].T, cmap, vmin=-1.0 * is_signed, vmax=1, aspect="auto", interpolation="nearest"
    )
    _canvas.colourbar(ax, image, "activity")
    _canvas.label(ax, y=np.array(_canvas.titles(result, gene_symbols, n_genes), object)[chosen[rows]].tolist())
    for edge in np.cumsum([len(part) for part in parts])[:-1] if labels else ():
        ax.axvline(edge - 0.5, color="white", linewidth=1)
    ax.set_xticks([])
    ax.set_xlabel(f"{len(analysed):,} observations; activity is 1 for a typical member", fontsize=8)
    keys: list[Patch] = []
    for i, column in enumerate(labels):
        band = ax.inset_axes((0, 1 + (0.04 + 0.17 * i) / height, 1, 0.13 / height))
        band.imshow(_colours(column.iloc[analysed[drawn]], keys)[None], aspect="auto", interpolation="nearest")
        band.set(xticks=[], frame_on=False)
        band.set_yticks([0], [_canvas.plain(column.name)], fontsize=8)
        band.grid(False)
    if keys:
        top = (0, 1 + (0.04 + 0.17 * len(labels)) / height)
        ax.legend(handles=keys[:48], loc="lower left", bbox_to_anchor=top, ncols=5, fontsize=7, frameon=False)
    return _canvas.finish(ax, show)


def _is_continuous(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and column.nunique() > 12


def _along(times: Array, values: Array) -> tuple[Array, list[Array]]:
    """The order of the modules, and the observations to draw. Those without a time are left out."""
    timed = np.flatnonzero(~np.isnan(times))
    timed = timed[np.argsort(times[timed], kind="stable")]
    peaks = fit_curves(times[timed], values[timed]).peaks
    return np.argsort(peaks, kind="stable"), [_canvas.spread(timed, _DRAWN)]


def _in_groups(labels: pd.Series | None, values: Array) -> tuple[Array, list[Array]]:
    """The same with a part for each label. Without labels, the observations go by their strongest module."""
    leader = values.argmax(1)
    if labels is None:
        groups = leader
    elif labels.nunique() > 200:
        raise ValueError(f"obs[{labels.name!r}] has {labels.nunique()} different values. Put a column of groups first.")
    else:
        groups, _ = pd.factorize(labels, sort=_has_order(labels), use_na_sentinel=False)
    means = pd.DataFrame(values).groupby(groups).mean()
    if labels is None or not _has_order(labels):
        means = means.iloc[_canvas.by_likeness(means.to_numpy())]
    rows = np.lexsort((-means.to_numpy().max(0), means.to_numpy().argmax(0)))
    parts = []
    for group in means.index:
        own = np.flatnonzero(groups == group)
        own = own[np.lexsort((-values[own].max(1), np.argsort(rows)[leader[own]]))]
        width = min(len(values), _DRAWN) * max(len(own) / len(values), _LEAST / len(means))
        parts.append(own[np.linspace(0, len(own) - 1, max(int(width), 1)).astype(int)])
    return rows, parts


def _has_order(labels: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(labels) or bool(getattr(labels.dtype, "ordered", False))


def _colours(column: pd.Series, keys: list[Patch]) -> Array:
    """A colour for each value. Labels get the next ones of the palette, and are added to the legend's ``keys``."""
    if _is_continuous(column):
        return plt.get_cmap(_canvas.UNSIGNED)(column.rank(pct=True).to_numpy(float))
    codes, names = pd.factorize(column)
    palette = [_canvas.PALETTE[(len(keys) + i) % len(_canvas.PALETTE)] for i in range(len(names))]
    keys += [Patch(color=colour, label=_canvas.plain(name, 22)) for name, colour in zip(names, palette, strict=True)]
    return to_rgba_array([*palette, "white"])[codes]
