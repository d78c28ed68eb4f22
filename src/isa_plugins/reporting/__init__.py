"""One self-contained HTML page for a result."""

import base64
import io
import os
import platform
from collections.abc import Callable
from functools import partial
from importlib import metadata
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from .. import get, pl
from ..host.names import frame
from ..io.files import check_writable, replacing
from ..results.genes import analysed
from ..results.layout import SURE
from ..results.read import Holder, Result

#: Only this many modules get plots, which keeps the page small enough to send. Later ones still get tables.
_PLOTTED = 100


def report(
    adata: Holder,
    path: str | os.PathLike[str],
    *,
    key: str = "isa",
    gene_symbols: str | None = None,
    title: str = "ISA modules",
) -> None:
    """Write the result as one HTML page, which you can send to a collaborator and open without a network.

    The page lists the modules with their genes and plots, and ends with the settings and versions of the run. If
    ``adata`` has results of `tl.enrich`, `tl.associate`, `tl.contrast` or `tl.trend`, or a UMAP, t-SNE or spatial
    embedding, the page includes them. To keep the file small, only the first 100 modules get plots.

    Parameters
    ----------
    adata
        An AnnData with modules, or a MuData with co-modules. For co-modules the page shows both modalities.
    path
        The file to write.
    key
        The key under which the result is stored.
    gene_symbols
        The column of ``var`` with the gene names to show. By default it is the column that `tl.isa` was given.
    title
        The heading of the page.
    """
    result = Result(adata, key)
    naming: dict[str, Any] = {"key": key, "gene_symbols": gene_symbols}
    check_writable(path)
    table = get.modules(adata, key=key, gene_symbols=gene_symbols, n_top=4 if result.sides else 6)
    first = list(range(min(len(table), _PLOTTED)))
    plots: dict[str, Callable[..., Any]] = {}
    if first and adata.n_obs:
        groupings = _groupings(result)
        plots["Activity of all modules"] = partial(pl.summary, adata, groupings[:3], first, **naming)
        plots |= {f"Activity by {name}": partial(pl.activity, adata, name, first, **naming) for name in groupings}
    for column in result.table("contrasts")["column"].unique() if result.has("contrasts") else ():
        plots[f"Effects of {column}"] = partial(pl.contrast_map, adata, first, column=column, **naming)
    for column in result.table("trends")["column"].unique() if result.has("trends") else ():
        if column in result.obs:
            plots[f"Along {column}"] = partial(pl.trend, adata, column, first, **naming)
    in_batches = result.has("batches")
    params, parts = dict(result.entry("params")), result.parts(gene_symbols)
    lists = [(mod, _genes(part, names)) for mod, part, names in parts]
    plugins = [
        row | {"mod": mod}
        for mod, part, _ in parts
        for row in frame(part.entry("params")["plugins"]).to_dict("records")
    ]
    for mod, side in result.sides.items():
        params |= {
            f"{mod}: {name}": value
            for name, value in side.entry("params").items()
            if name not in result.entry("params")
        }
    environment = Environment(loader=PackageLoader(__name__, "."), autoescape=True, undefined=StrictUndefined)
    page = environment.get_template("page.html").render(
        title=title,
        sure=SURE,
        shape=adata.shape,
        sides=[(mod, len(analysed(part))) for mod, part, _ in parts],
        plots=_images(plots),
        batches=get.batch_effects(adata, **naming).reset_index().to_dict("records") if in_batches else [],
        batch_plots=_images(
            {"Modules by batches": partial(pl.batches, adata, first, **naming)} if in_batches and first else {}
        ),
        fitted=bool(result.sides) or result.model.fit is not None or "agreement" in table,
        modules=[
            row | _module(result, i, gene_symbols) | {"sides": [(mod, own[i]) for mod, own in lists]}
            for i, row in enumerate(table.reset_index().to_dict("records"))
        ],
        assessed="stability" in table,
        given=result.is_given,
        has_agreement="agreement" in table and table["agreement"].notna().all(),
        shares=get.contrasts(adata, key=key, shares=True).query("p_adj <= 0.05").to_dict("records")
        if result.has("shares")
        else [],
        enriched=result.has("enrichment"),
        associated=result.has("associations"),
        plugins=plugins,
        settings={name: _setting(value) for name, value in params.items() if not name.endswith("plugins")},
        versions={"Python": platform.python_version()}
        | {name: metadata.version(name) for name in ("isa-plugins", "anndata", "scanpy", "numpy", "numba")},
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8")


def _groupings(result: Result) -> list[str]:
    """The columns of ``obs`` that were associated with the modules, and have few enough groups to draw."""
    if not result.has("associations"):
        return []
    tests = result.table("associations")
    sizes = tests[tests["test"] != "spearman"].groupby("column", sort=False)["group"].nunique()
    return [column for column, size in sizes.items() if column in result.obs and size <= 50]


def _module(result: Result, position: int, gene_symbols: str | None) -> dict[str, Any]:
    adata = result.adata
    naming: dict[str, Any] = {"key": result.key, "gene_symbols": gene_symbols}
    parts = result.parts(gene_symbols)
    plots: dict[str, Callable[..., Any]] = {}
    if position < _PLOTTED and adata.n_obs:
        if all(
            part.adata.X is not None or part.entry("params").get("layer") in part.adata.layers for _, part, _ in parts
        ):
            plots["Heatmap"] = partial(pl.heatmap, adata, position, n_genes=20, **naming)
        if "spatial_key" in result.entry("params") and {"spatial", result.entry("params")["spatial_key"]} & set(
            adata.obsm
        ):
            plots["Tissue"] = partial(pl.spatial, adata, position, **naming)
        elif basis := next((name for name in ("X_umap", "X_tsne", "spatial") if name in result.embeddings), None):
            plots["Embedding"] = partial(pl.embedding, adata, basis, position, **naming)
    active = np.argsort(-np.abs(np.nan_to_num(result.activity[:, position])), kind="stable")
    active = active[result.obs_members[active, position]]
    terms = _best(result, "enrichment", position, ["p_value"], ascending=True)
    return {
        "n_obs": len(active),
        "best_term": next((own["term"] for own in terms if _is_telling(own)), ""),
        "obs": list(zip(adata.obs_names[active[:12]], result.activity[active[:12], position], strict=True)),
        "plots": _images(plots),
        "batches": result.table("batches", position).to_dict("records") if result.has("batches") else [],
        "terms": terms,
        "contrasts": _best(result, "contrasts", position, ["p_value"], ascending=True),
        "trends": result.table("trends", position).to_dict("records") if result.has("trends") else [],
        "groups": _best(result, "associations", position, ["difference", "effect"], ascending=False),
    }


def _is_telling(term: dict[Any, Any]) -> bool:
    """Whether a term is good enough to name a module: highly significant, and covering much of either gene set."""
    return (
        term["p_adj"] <= 1e-4
        and term["fold"] >= 4
        and term["n_overlap"] >= 0.25 * min(term["n_module"], term["n_term"])
    )


class _Gene(NamedTuple):
    name: str
    id: str
    score: float
    #: None if the result has no confidences.
    confidence: float | None


def _genes(result: Result, gene_symbols: str) -> list[list[_Gene]]:
    """The gene list of each module."""
    table = get.genes(result.adata, key=result.key, gene_symbols=gene_symbols)
    table["id"] = get.genes(result.adata, key=result.key, gene_symbols="")["gene"]
    table = table if result.has_confidence else table.assign(confidence=None)
    by_module = table.groupby("module", observed=False)[["gene", "id", "score", "confidence"]]
    return [[_Gene(*row) for row in own.itertuples(index=False)] for _, own in by_module]


def _best(result: Result, name: str, position: int, by: list[str], *, ascending: bool) -> list[dict[Any, Any]]:
    if not result.has(name):
        return []
    table = result.table(name, position)
    return table[table["p_adj"] <= 0.05].sort_values(by, ascending=ascending, kind="stable")[:10].to_dict("records")


def _images(plots: dict[str, Callable[..., Any]]) -> dict[str, str]:
    images = {}
    for name, plot in plots.items():
        with plt.ioff():
            figure, buffer = np.ravel(plot(show=False))[0].figure, io.BytesIO()
        try:
            figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
        finally:
            plt.close(figure)
        images[name] = base64.b64encode(buffer.getvalue()).decode()
    return images


def _setting(value: Any) -> str:
    array = np.ravel(value)
    if array.dtype == bool and len(array) > 2:
        return f"{array.sum()} of {len(array)}"
    return ", ".join(map(str, array.tolist()))
