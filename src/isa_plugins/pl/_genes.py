"""The genes of modules."""

import numpy as np
import scipy.sparse as sp
from anndata import AnnData
from matplotlib.axes import Axes

from .. import get
from ..core.matrix.data import Data
from ..core.types import Array
from ..host.names import frame, labels
from ..results.genes import analysed as analysed_genes
from ..results.read import Result, Which
from ..tl._input import matrix
from . import _canvas


def genes(
    adata: AnnData,
    module: Which = None,
    *,
    key: str = "isa",
    gene_symbols: str | None = None,
    n_genes: int = 12,
    loadings: bool = False,
    ncols: int = 4,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """The scores of the top genes, a panel per module. With ``loadings``, the top loadings among all genes."""
    result = Result(adata, key)
    if not len(result.positions(module)):
        return _canvas.nothing(ax, show)
    table = get.genes(adata, module, key=key, gene_symbols=gene_symbols, n_top=n_genes, loadings=loadings)
    sizes = np.count_nonzero(result.var_scores, axis=0)
    drawn = _canvas.panels(result, module, ax, ncols, (2.7, 0.7 + _canvas.ROW * n_genes))
    for position, panel in drawn.items():
        top = table[table["module"] == result.names[position]]
        panel.barh(range(len(top)), top["score"], color=np.where(top["score"] > 0, _canvas.UP, _canvas.DOWN))
        _canvas.label(panel, y=[_canvas.shortened(name, 20) for name in top["gene"]])
        panel.set_ylim(n_genes - 0.4, -0.6)
        panel.set_title(_canvas.plain(f"{result.names[position]} ({sizes[position]} genes)"), fontsize=9)
        panel.tick_params(axis="x", labelsize=8)
        panel.spines[["top", "right"]].set_visible(False)
    return _canvas.finish(drawn.values(), show)


def heatmap(
    adata: AnnData,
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
    """One module's top genes and its observations, beside other genes and observations.

    Values are z-scores of each gene, in the layer that was analysed unless ``layer`` names another.
    Observations go by activity; at most ``n_obs`` members and as many others are drawn.
    """
    result = Result(adata, key)
    if not len(result.names):
        return _canvas.nothing(ax, show)
    position = result.position(module)
    scores, activity = result.var_scores[:, position], np.nan_to_num(result.activity)
    top = np.argsort(-np.abs(scores), kind="stable")[: min(n_genes, np.count_nonzero(scores))]
    analysed = analysed_genes(result)
    analysed = analysed[analysed >= 0]
    rows = np.concatenate([top, _canvas.spread(analysed[scores[analysed] == 0], max(len(top) // 2, 5))])
    order = np.argsort(-activity[:, position], kind="stable")
    order = order[np.count_nonzero(activity, axis=1)[order] > 0]
    is_member = result.obs_members[order, position]
    members, others = _canvas.spread(order[is_member], n_obs), _canvas.spread(order[~is_member], n_obs)
    if layer is None and result.entry("params").get("layer") in list(adata.layers):
        layer = result.entry("params").get("layer")
    z = _z_scores(Data(matrix(adata, layer)), np.concatenate([members, others]), rows)
    ax = _canvas.axes(ax, 6.5, 1 + 0.14 * len(rows))
    _canvas.signed_image(ax, z.T, 3, "z-score")
    _canvas.label(ax, y=[_canvas.shortened(name, 20) for name in labels(frame(adata.var), gene_symbols)[rows]])
    for text in ax.get_yticklabels()[len(top) :]:
        text.set_color("0.5")
    ax.axhline(len(top) - 0.5, color="black", linewidth=1)
    ax.axvline(len(members) - 0.5, color="black", linewidth=1)
    ticks = [len(members) / 2 - 0.5, len(members) + len(others) / 2 - 0.5]
    ax.set_xticks(ticks, [f"{is_member.sum():,} in the module", f"{(~is_member).sum():,} others"], fontsize=8)
    ax.set_title(_canvas.plain(f"{result.names[position]}: {len(top)} of {np.count_nonzero(scores)} genes"), fontsize=9)
    return _canvas.finish(ax, show)


def _z_scores(data: Data, obs: Array, var: Array) -> Array:
    (rows, row_order), (columns, column_order) = (np.unique(x, return_inverse=True) for x in (obs, var))
    data = data.select(columns=columns)
    values, moments = data.rows.select(rows).gather(), data.moments()
    values = values.toarray() if isinstance(values, sp.sparray) else values
    return ((values - moments.mean) / np.where(moments.std > 0, moments.std, 1))[np.ix_(row_order, column_order)]
