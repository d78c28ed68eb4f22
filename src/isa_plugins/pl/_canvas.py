"""What all plots share: axes, labels, colours and scanpy's conventions."""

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

SIGNED, UNSIGNED = "RdBu_r", "viridis"
UP, DOWN = "#b2182b", "#2166ac"
#: For dots, which must show at zero too.
RISING = LinearSegmentedColormap.from_list("rising", ["#e6e6e6", "#f4a582", UP, "#4d0012"])
DIVERGING = LinearSegmentedColormap.from_list("diverging", [DOWN, "#dedede", UP])
#: Paul Tol's muted colours, which the colour-blind can tell apart.
PALETTE = ("#332288", "#cc6677", "#117733", "#88ccee", "#ddcc77", "#882255", "#44aa99", "#aa4499", "#999933")
#: Inches for each labelled row or column.
ROW = 0.17
#: Plots with a panel per module show this many unless modules are named.
PANELS = 16


def axes(ax: Axes | None, width: float, height: float) -> Axes:
    """The given axes, or new ones of this size in inches."""
    ax = plt.subplots(figsize=(width, height), layout="constrained")[1] if ax is None else ax
    ax.grid(False)
    return ax


def panels(result: Result, module: Which, ax: Axes | None, ncols: int, size: tuple[float, float]) -> dict[int, Axes]:
    """Axes for each chosen module, by its position."""
    chosen = result.positions(module)[: PANELS if module is None else None].tolist()
    if len(chosen) == 1:
        return {chosen[0]: axes(ax, *size)}
    if ax is not None:
        raise ValueError(f"One ax cannot hold {len(chosen)} modules. Pass one module, or no ax.")
    ncols = min(ncols, len(chosen))
    nrows = -(-len(chosen) // ncols)
    figure = plt.figure(figsize=(ncols * size[0], nrows * size[1]), layout="constrained")
    if module is None and len(chosen) < len(result.names):
        figure.suptitle(f"The first {len(chosen)} of {len(result.names)} modules. Choose others with module=.")
    return {position: axes(figure.add_subplot(nrows, ncols, i + 1), *size) for i, position in enumerate(chosen)}


def finish(drawn: Axes | Iterable[Axes], show: bool | None) -> Any:
    """Show the figure, or return its axes."""
    if sc.settings.autoshow if show is None else show:
        plt.show()
        return None
    several = [drawn] if isinstance(drawn, Axes) else list(drawn)
    return several[0] if len(several) == 1 else several


def nothing(ax: Axes | None, show: bool | None, text: str = "No modules") -> Any:
    """A plot that says why it is empty."""
    ax = axes(ax, 4, 1)
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()
    return finish(ax, show)


def shortened(text: object, most: int) -> str:
    """One line of at most ``most`` characters."""
    line = " ".join(str(text).split())
    return line if len(line) <= most else line[: most - 1] + "…"


def plain(text: object, most: int = 45) -> str:
    """Text from the data, shortened, and kept from being read as mathematics."""
    return shortened(text, most).replace("$", r"\$")


def titles(result: Result, gene_symbols: str | None, n_top: int = 3) -> list[str]:
    """Each module's name with its top genes."""
    table = modules(
        result.adata, key=result.key, gene_symbols=gene_symbols, n_top=min(n_top, 2) if result.sides else n_top
    )
    return [f"{name}: {top}" for name, top in table["top_genes"].items()]


def label(ax: Axes, *, x: Sequence[object] | None = None, y: Sequence[object] | None = None) -> None:
    """A tick for each column or row."""
    if x is not None:
        ax.set_xticks(range(len(x)), [plain(text) for text in x], rotation=90, fontsize=8)
    if y is not None:
        ax.set_yticks(range(len(y)), [plain(text, 55) for text in y], fontsize=8)


def signed_image(ax: Axes, values: Array, limit: float, legend: str) -> None:
    """A matrix in colours centred on zero. Missing values are grey."""
    colours = plt.get_cmap(SIGNED).with_extremes(bad="0.7")
    colourbar(ax, ax.imshow(values, colours, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"), legend)


def colourbar(ax: Axes, mappable: ScalarMappable, legend: str) -> None:
    """A small bar beside the top of the axes, however tall they are."""
    width, height = np.divide(ax.bbox.size, ax.figure.dpi)
    share = min(1.0, 1.4 / height)
    bar = ax.figure.colorbar(mappable, cax=ax.inset_axes((1 + 0.08 / width, 1 - share, 0.1 / width, share)))
    bar.set_label(legend, fontsize=8)
    bar.ax.tick_params(labelsize=7)


def colours(activity: Array, members: Array) -> dict[str, Any]:
    """A scale that reaches the typical member, so that a few high observations do not wash out the rest."""
    high = max(np.quantile(np.abs(activity[members]), 0.75) if members.any() else 1, 1e-6)
    usual = np.median(activity[~members]) if not members.all() else 0
    if (activity[members] < min(usual, 0)).any():
        return {"cmap": DIVERGING, "vmin": -high, "vmax": high}
    return {"cmap": RISING, "vmin": min(np.quantile(activity, 0.1), high - 1e-6), "vmax": high}


def by_likeness(rows: Array) -> Array:
    """An order in which like rows are neighbours."""
    if len(rows) < 3:
        return np.arange(len(rows))
    return leaves_list(linkage(np.nan_to_num(rows), "average", optimal_ordering=len(rows) <= 300))


def spread(positions: Array, most: int) -> Array:
    """At most ``most`` of ``positions``, evenly spaced."""
    return positions[np.linspace(0, len(positions) - 1, min(most, len(positions))).astype(int)]
