"""What all plots share: axes, labels, colours and scanpy's conventions."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scanpy as sc
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap
from scipy.cluster.hierarchy import leaves_list, linkage

from ..core.types import Array
from ..get import modules
from ..results.read import Result, Which
from .parts import layout

SIGNED, UNSIGNED = "RdBu_r", "viridis"
UP, DOWN = "#b2182b", "#2166ac"
#: These two are grey at zero, and not white, so that inactive observations stay visible.
RISING = LinearSegmentedColormap.from_list("rising", ["#e6e6e6", "#f4a582", UP, "#4d0012"])
DIVERGING = LinearSegmentedColormap.from_list("diverging", [DOWN, "#dedede", UP])
#: Inches for each labelled row or column.
ROW = 0.17
#: Plots with a panel per module show this many unless modules are named.
PANELS = 16
#: The least height of a plotting area, in inches. It leaves room for a readable colour bar.
_LOWEST = 0.9
#: The most characters in the label of a row.
_LONGEST = 90


def axes(ax: Axes | None, width: float, height: float) -> Axes:
    """The given axes, or new ones whose plotting area has this size in inches. `finish` adds room for the labels."""
    if ax is None:
        return layout.grid(1, 1, width, max(height, _LOWEST))[0]
    ax.grid(False)
    return ax


def panels(result: Result, module: Which, ax: Axes | None, ncols: int, size: tuple[float, float]) -> dict[int, Axes]:
    """A panel for each chosen module, keyed by the module's position. ``size`` is that of one plotting area."""
    chosen = result.positions(module)[: PANELS if module is None else None].tolist()
    if len(chosen) == 1:
        return {chosen[0]: axes(ax, *size)}
    if ax is not None:
        raise ValueError(f"One ax cannot hold {len(chosen)} modules. Choose one module with module=, or leave out ax=.")
    grid = layout.grid(len(chosen), min(ncols, len(chosen)), *size)
    if module is None and len(chosen) < len(result.names):
        note = f"The first {len(chosen)} of {len(result.names)} modules. Choose others with module=."
        grid[0].figure.suptitle(note, fontsize=10)
    return dict(zip(chosen, grid, strict=True))


def finish(drawn: Axes | Iterable[Axes], show: bool | None) -> Any:
    """Size the figure to its contents, and then show it or return its axes."""
    several = [drawn] if isinstance(drawn, Axes) else list(drawn)
    layout.fit(several)
    if sc.settings.autoshow if show is None else show:
        plt.show()
        return None
    return several[0] if len(several) == 1 else several


def nothing(ax: Axes | None, show: bool | None, text: str = "No modules") -> Any:
    """A plot that says why it is empty."""
    ax = axes(ax, 4, 1)
    ax.text(0.5, 0.5, text, ha="center", va="center", fontsize=10, transform=ax.transAxes)
    ax.set_axis_off()
    return finish(ax, show)


def shortened(text: object, most: int) -> str:
    """One line of at most ``most`` characters. The middle is cut, because related names often differ at the end."""
    line = " ".join(str(text).split())
    if len(line) <= most:
        return line
    n_last = most // 3
    return line[: most - n_last - 1] + "…" + line[len(line) - n_last :]


def plain(text: object, most: int = 45) -> str:
    """Text from the data, shortened, and escaped so that Matplotlib does not read "$" as the start of a formula."""
    return shortened(text, most).replace("$", r"\$")


def wrapped(text: object, width: int, n_lines: int = 2) -> str:
    """The same as `plain`, but broken into about ``n_lines`` lines of at most ``width`` characters."""
    lines = textwrap.wrap(shortened(text, width * n_lines), width, break_on_hyphens=False)
    return "\n".join(plain(line, width) for line in lines)


def titles(result: Result, gene_symbols: str | None, n_top: int = 3) -> list[str]:
    """Each module's name with its top genes."""
    n_top = min(n_top, 2) if result.sides else n_top
    table = modules(result.adata, key=result.key, gene_symbols=gene_symbols, n_top=n_top)
    return [title(name, genes, int(np.clip(16 * n_top, 64, _LONGEST))) for name, genes in table["top_genes"].items()]


def title(name: object, genes: str, most: int = 64) -> str:
    """A name and a list of genes in at most ``most`` characters. Whole genes are left out before any is cut."""
    start = f"{shortened(name, most // 2)}: "
    while len(start + genes) > most and ", " in genes and " | " not in genes:
        genes = genes.rpartition(", ")[0]
    return start + shortened(genes, most - len(start))


def label(ax: Axes, *, x: Sequence[object] | None = None, y: Sequence[object] | None = None) -> None:
    """Label each column with ``x``, and each row with ``y``."""
    if x is not None:
        ax.set_xticks(range(len(x)), [plain(text) for text in x], rotation=90, fontsize=8)
    if y is not None:
        ax.set_yticks(range(len(y)), [plain(text, _LONGEST) for text in y], fontsize=8)


def signed_image(ax: Axes, values: Array, limit: float, legend: str) -> None:
    """A matrix in colours centred on zero. Missing values are grey."""
    colours = plt.get_cmap(SIGNED).with_extremes(bad="0.7")
    colourbar(ax, ax.imshow(values, colours, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"), legend)


def colourbar(ax: Axes, mappable: ScalarMappable, legend: str, *, below: bool = False) -> None:
    """A small colour bar beside the top of the axes, or ``below`` them. Its size does not grow with theirs."""
    if below:
        place = ax.inset_axes((-0.55, -0.18, 1.1, 0.1), transform=layout.inches_from(ax, 0.5, 0))
    else:
        length = min(1.4, layout.size_of(ax)[1])
        place = ax.inset_axes((0.08, -length, 0.1, length), transform=layout.inches_from(ax, 1, 1))
    place.grid(False)
    bar = ax.figure.colorbar(mappable, cax=place, orientation="horizontal" if below else "vertical")
    bar.set_label(wrapped(legend, 18, 3), fontsize=8)
    if not below and layout.size_of(place.yaxis.label)[1] > layout.size_of(place)[1]:
        place.yaxis.label.set(y=1, horizontalalignment="right")  # centred, it would rise above the plot
    bar.ax.tick_params(labelsize=7)
    bar.ax.yaxis.get_offset_text().set_fontsize(7)


def colours(activity: Array, members: Array) -> dict[str, Any]:
    """A colour scale that ends at a typical member, so that a few extreme observations do not wash out the rest."""
    high = max(np.quantile(np.abs(activity[members]), 0.75) if members.any() else 1, 1e-6)
    usual = np.median(activity[~members]) if not members.all() else 0
    if (activity[members] < min(usual, 0)).any():
        return {"cmap": DIVERGING, "vmin": -high, "vmax": high}
    return {"cmap": RISING, "vmin": min(np.quantile(activity, 0.1), high - 1e-6), "vmax": high}


def by_likeness(rows: Array) -> Array:
    """An order in which similar rows are neighbours, from average-linkage clustering."""
    if len(rows) < 3:
        return np.arange(len(rows))
    return leaves_list(linkage(np.nan_to_num(rows), "average", optimal_ordering=len(rows) <= 300))


def spread(positions: Array, most: int) -> Array:
    """At most ``most`` of ``positions``, evenly spaced."""
    return positions[np.linspace(0, len(positions) - 1, min(most, len(positions))).astype(int)]
