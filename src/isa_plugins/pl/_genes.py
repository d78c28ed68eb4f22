"""The genes of modules."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from matplotlib.axes import Axes

from .. import get
from ..core.matrix.data import Data
from ..core.types import Array
from ..results.genes import analysed as analysed_genes
from ..results.layout import SURE
from ..results.lists import gene_list
from ..results.read import Holder, Result, Which
from ..tl.pipeline.input import matrix
from . import _canvas


def genes(
    adata: Holder,
    module: Which = None,
    *,
    key: str = "isa",
    gene_symbols: str | None = None,
    n_genes: int = 12,
    loadings: bool = False,
    min_confidence: float | None = None,
    max_fdr: float | None = None,
    ncols: int = 4,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Draw a bar chart of each module's top genes.

    Pale bars mark genes with a confidence below 0.9, which another sample may not give again. Unless you choose the
    modules, the first 16 are drawn.

    Parameters
    ----------
    n_genes
        The number of genes in a panel. Each modality of a co-module gets half of them, and a line separates the two.
    loadings
        Show the highest loadings among all genes, instead of the scores of the module's own genes.
    min_confidence, max_fdr
        Choose the genes by their confidence or by a false discovery rate, as in `get.genes`.
    ncols
        The number of panels in a row.
    """
    result = Result(adata, key)
    if not len(result.positions(module)):
        return _canvas.nothing(ax, show)
    n_top = max(n_genes // len(result.parts()), 1)
    limits = {"min_confidence": min_confidence, "max_fdr": max_fdr}
    table = get.genes(adata, module, key=key, gene_symbols=gene_symbols, n_top=n_top, loadings=loadings, **limits)
    sizes = _sizes(result, **limits)
    drawn = _canvas.panels(result, module, ax, ncols, (1.9, _canvas.ROW * n_genes))
    for position, panel in drawn.items():
        top = table[table["module"] == result.names[position]]
        bars = panel.barh(range(len(top)), top["score"], color=np.where(top["score"] > 0, _canvas.UP, _canvas.DOWN))
        for bar, confidence in zip(bars, top.get("confidence", ()), strict=False):
            bar.set_alpha(1 if confidence >= SURE else 0.35)
        panel.set_xlabel("loading" if loadings or any(limits.values()) else "score", fontsize=8)
        _canvas.label(panel, y=[_canvas.shortened(name, 28) for name in top["gene"]])
        for start in np.flatnonzero(top["rank"] == 1)[1:]:
            panel.axhline(start - 0.5, color="black", linewidth=0.8)
        panel.set_ylim(max(n_genes, len(top)) - 0.4, -0.6)
        title = f"{_canvas.shortened(result.names[position], 45)} ({sizes[position]})"
        panel.set_title(_canvas.wrapped(title, 30, 3) + _standing(result, position), fontsize=9)
        panel.tick_params(axis="x", labelsize=8)
        panel.spines[["top", "right"]].set_visible(False)
    return _canvas.finish(drawn.values(), show)


def heatmap(
    adata: Holder,
    module: str | int = 0,
    *,
    key: str = "isa",
    gene_symbols: str | None = None,
    layer: str | None = None,
    n_genes: int = 25,
    n_obs: int = 150,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the expression of one module's top genes, in the module's observations and in the others.

    Use it to see a module in the data itself. The colours are z-scores of each gene. Observations are sorted by the
    module's activity, and some genes from outside the module are added in grey for comparison. A co-module shows its
    two modalities one above the other, in the same observations.

    Parameters
    ----------
    layer
        The layer to take the values from; by default the one that was analysed.
    n_genes
        The most genes of the module to draw.
    n_obs
        The most member observations to draw. At most as many other observations are drawn beside them.
    """
    result = Result(adata, key)
    if not len(result.names):
        return _canvas.nothing(ax, show)
    position = result.position(module)
    activity = np.nan_to_num(result.activity)
    order = np.argsort(-activity[:, position], kind="stable")
    order = order[np.count_nonzero(activity, axis=1)[order] > 0]
    for side in result.sides.values():
        order = order[adata.obs_names[order].isin(side.adata.obs_names)]
    is_member = result.obs_members[order, position]
    members, others = _canvas.spread(order[is_member], n_obs), _canvas.spread(order[~is_member], n_obs)
    shown, parts = np.concatenate([members, others]), result.parts(gene_symbols)
    blocks = [
        _block(
            part,
            position,
            part.adata.obs_names.get_indexer(adata.obs_names[shown]) if mod else shown,
            names,
            layer,
            max(n_genes // len(parts), 1),
        )
        for mod, part, names in parts
    ]
    ax = _canvas.axes(ax, 5, 0.15 * sum(len(block.names) for block in blocks))
    z = np.hstack([block.z for block in blocks]).T
    _canvas.signed_image(ax, z, max(np.quantile(np.abs(np.nan_to_num(z)), 0.99), 1), "z-score")
    _canvas.label(ax, y=[_canvas.shortened(name, 40) for block in blocks for name in block.names])
    start = 0
    for (mod, _, _), block in zip(parts, blocks, strict=True):
        for text in ax.get_yticklabels()[start + block.n_members : start + len(block.names)]:
            text.set_color("0.5")
        ax.axhline(start + block.n_members - 0.5, color="black", linewidth=1)
        if start:
            ax.axhline(start - 0.5, color="black", linewidth=3)
        if mod:
            style: dict[str, Any] = {
                "ha": "right",
                "va": "top",
                "fontsize": 8,
                "bbox": {"facecolor": "white", "pad": 2, "linewidth": 0.5},
            }
            ax.text(0.99, start, _canvas.plain(mod), transform=ax.get_yaxis_transform(), **style)
        start += len(block.names)
    ax.axvline(len(members) - 0.5, color="black", linewidth=1)
    ticks = [len(members) / 2 - 0.5, len(members) + len(others) / 2 - 0.5]
    ax.set_xticks(ticks, [f"{is_member.sum():,} in the module", f"{(~is_member).sum():,} others"], fontsize=8)
    count = "" if result.sides else f"{blocks[0].n_members} of "
    title = f"{_canvas.shortened(result.names[position], 60)}: {count}{_sizes(result)[position]}"
    ax.set_title(_canvas.wrapped(title, 64), fontsize=9)
    return _canvas.finish(ax, show)


def _standing(result: Result, position: int) -> str:
    """A further line for a title, with the module's kind and stability if the result has them."""
    row = result.modules.iloc[position]
    return (
        "\n" + _canvas.plain(f"{row['kind']}, stability {row['stability']:.2f}".lstrip(", ")) if "kind" in row else ""
    )


def _sizes(result: Result, **limits: float | None) -> list[str]:
    """The length of each module's list of genes, in words."""
    by_side = [
        [f"{n} {mod or 'genes'}" for n in np.count_nonzero(gene_list(part, **limits).scores, axis=0)]
        for mod, part, _ in result.parts()
    ]
    return [" + ".join(sides) for sides in zip(*by_side, strict=True)]


class _Block(NamedTuple):
    """A module's top genes, and then some others."""

    names: pd.Index
    n_members: int
    #: Observations by these genes.
    z: Array


def _block(
    result: Result, position: int, obs: Array, gene_symbols: str | None, layer: str | None, n_genes: int
) -> _Block:
    adata = result.adata
    scores = gene_list(result).heights[:, position]
    top = np.argsort(-scores, kind="stable")[: min(n_genes, np.count_nonzero(scores))]
    analysed = analysed_genes(result)
    analysed = analysed[analysed >= 0]
    rows = np.concatenate([top, _canvas.spread(analysed[scores[analysed] == 0], max(len(top) // 2, 5))])
    if layer is None and result.entry("params").get("layer") in list(adata.layers):
        layer = result.entry("params").get("layer")
    return _Block(result.gene_names(gene_symbols)[rows], len(top), _z_scores(Data(matrix(adata, layer)), obs, rows))


def _z_scores(data: Data, obs: Array, var: Array) -> Array:
    (rows, row_order), (columns, column_order) = (np.unique(x, return_inverse=True) for x in (obs, var))
    data = data.select(columns=columns)
    values, moments = data.rows.select(rows).gather(), data.moments()
    values = values.toarray() if isinstance(values, sp.sparray) else values
    return ((values - moments.mean) / np.where(moments.std > 0, moments.std, 1))[np.ix_(row_order, column_order)]
