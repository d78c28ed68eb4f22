"""The modules, their members and their settings."""

import json
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..core.types import Array
from ..errors import warn
from ..host import log
from ..host.names import frame
from ..host.options import Default
from ..results.layout import OF_A_SIDE, plain
from ..results.lists import gene_list, looks_beyond_mask, n_further_genes
from ..results.read import Holder, Result, Which

#: What a user needs first.
_FIRST = ["kind", "stability", "variance_explained", "n_vars", "n_obs"]


def modules(
    adata: Holder, *, key: str = "isa", gene_symbols: str | None = None, n_top: int = 5, brief: bool = False
) -> pd.DataFrame:
    """A row per module, strongest first: the stored table, and the ``n_top`` first genes as ``top_genes``.

    It starts with ``kind``, ``stability``, ``variance_explained`` and the sizes. With ``brief`` there are only these,
    rounded, and the top genes. For co-modules those are the first of each side, with a bar between.
    """
    result = Result(adata, key)
    table = result.modules.set_axis(result.names)
    first = [name for name in _FIRST if name in table]
    if "stability" not in first and not result.is_given:
        (warn if brief else log.info)(
            f"{result.key!r} is from before format version 3, and has no kind, stability or variance_explained. "
            "A new run gives them."
        )
    table = table[first].round(3) if brief else table[[*first, *table.columns.drop(first)]].copy()
    for mod, part, _ in result.parts():
        for column in table.columns.intersection(["n_vars", f"n_vars_{mod}"]):
            table[column] += n_further_genes(part)
    if "kind" in table:
        table["kind"] = table["kind"].astype(object)
    if n_top:
        parts = result.parts(gene_symbols)
        tops = [genes(part.adata, key=part.key, gene_symbols=names, n_top=n_top) for _, part, names in parts]
        texts = [[", ".join(names) for _, names in top.groupby("module", observed=False)["gene"]] for top in tops]
        table["top_genes"] = [" | ".join(sides) for sides in zip(*texts, strict=True)]
    return table


def genes(
    adata: Holder,
    module: Which = None,
    *,
    key: str = "isa",
    gene_symbols: str | None = None,
    n_top: int | None = None,
    loadings: bool = False,
    min_confidence: float | None = None,
    max_fdr: float | None = None,
) -> pd.DataFrame:
    """The genes of all modules or of some, as a long table: ``module``, ``gene``, ``score``, ``rank``.

    By default these are each module's strong genes, taken from all genes unless `tl.isa` was given a ``mask_var``.
    Plots, files, enrichment and the report show the same list. Rank 1 is the largest score by magnitude, and
    ``confidence`` is the chance that the gene is among the strong ones. For co-modules each side is ranked on its own,
    and the column ``mod`` names it.

    Parameters
    ----------
    gene_symbols
        The column of ``var`` to show; by default the one that `tl.isa` was given. ``""`` shows ``var_names``.
    n_top
        Cuts each module's list.
    max_fdr
        Lists all genes that follow the module, however weakly, at this false discovery rate, such as 0.05. The score
        is then the loading, and the column ``fdr`` has the least rate at which the gene is listed.
    min_confidence
        Lists only the genes that have this confidence, such as 0.9, whatever the mask. The score is the loading.
    loadings
        Ranks all genes by their loading, whatever the mask. Those that fall with the activity come last, unless the
        module has such genes.
    """
    result = Result(adata, key)
    limits = {"min_confidence": min_confidence, "max_fdr": max_fdr}
    if result.sides:
        options: dict[str, Any] = {"n_top": n_top, "loadings": loadings, **limits}
        tables = [
            genes(side.adata, module, key=side.key, gene_symbols=names, **options).assign(mod=mod)
            for mod, side, names in result.parts(gene_symbols)
        ]
        return pd.concat(tables).sort_values("module", kind="stable").reset_index(drop=True)
    if loadings and min_confidence is None and max_fdr is None:
        scores = result.loadings
        heights = np.abs(scores) * np.where(result.signed_loadings, 1, -1)
    else:
        scores, heights = gene_list(result, **limits)
    more = {"confidence": result.confidence} if result.has_confidence else {}
    if max_fdr is not None:
        more["fdr"] = result.q_values
    return _ranked(result, module, scores, heights, result.gene_names(gene_symbols), "gene", n_top, **more)


def loadings(adata: Holder, module: Which = None, *, key: str = "isa", gene_symbols: str | None = None) -> pd.DataFrame:
    """Genes by modules: the signed loadings of all genes that vary, as GSEA takes them. Co-modules have both sides."""
    result, tables = Result(adata, key), []
    for _, part, names in result.parts(gene_symbols):
        table = pd.DataFrame(part.loadings, part.gene_names(names).rename("gene"), result.names)
        tables.append(table[part.loadings.any(1)].iloc[:, result.positions(module)])
    return pd.concat(tables)


def obs(adata: Holder, module: Which = None, *, key: str = "isa", n_top: int | None = None) -> pd.DataFrame:
    """The observations of all modules or of some, as a long table: ``module``, ``obs``, ``score``, ``rank``."""
    result = Result(adata, key)
    scores = np.nan_to_num(result.obs_scores)
    return _ranked(result, module, scores, np.abs(scores), adata.obs_names, "obs", n_top)


def network(adata: Holder, module: Which = None, *, key: str = "isa", gene_symbols: str | None = None) -> pd.DataFrame:
    """The modules as a network for decoupler: ``source``, ``target``, ``weight``. A name counts once in each."""
    table = genes(adata, module, key=key, gene_symbols=gene_symbols).drop_duplicates(["module", "gene"])
    columns = {"source": table["module"].astype(str), "target": table["gene"], "weight": table["score"].astype(float)}
    return pd.DataFrame(columns).reset_index(drop=True)


def overlap(
    adata: Holder, module: Which = None, *, key: str = "isa", axis: Literal["var", "obs"] = "var"
) -> pd.DataFrame:
    """Modules by modules: the Jaccard index of their genes, or of their observations."""
    if axis not in ("var", "obs"):
        raise ValueError(f"axis must be 'var' or 'obs'; got {axis!r}.")
    result = Result(adata, key)
    chosen = result.positions(module)
    if axis == "var":
        members = np.vstack([gene_list(part).scores != 0 for _, part, _ in result.parts()])
    else:
        members = result.obs_members
    members = members[:, chosen].astype(float)
    shared, names = members.T @ members, result.names[chosen]
    return pd.DataFrame(shared / np.maximum(members.sum(0)[:, None] + members.sum(0) - shared, 1), names, names)


def enrichment(adata: Holder, module: Which = None, *, key: str = "isa") -> pd.DataFrame:
    """The stored table of `tl.enrich`."""
    return Result(adata, key).table("enrichment", module, "Run isa.tl.enrich first.")


def priors(adata: Holder, *, key: str = "isa") -> pd.DataFrame:
    """What became of each gene set of ``tl.isa(adata, priors=...)``.

    ``module`` is empty if the data does not support the set. It is another's name if that suits the module better.
    Of its ``n_genes``, ``n_analysed`` were searched, and the module has ``n_kept``, and ``n_added`` others.
    ``p_adj`` is that of this overlap.
    """
    table = Result(adata, key).entry("priors", "Run isa.tl.isa with priors=.")
    return plain(table).set_index("prior").drop(columns="genes")


def associations(adata: Holder, module: Which = None, *, key: str = "isa") -> pd.DataFrame:
    """The stored table of `tl.associate`."""
    return Result(adata, key).table("associations", module, "Run isa.tl.associate first.")


def contrasts(adata: Holder, module: Which = None, *, key: str = "isa", shares: bool = False) -> pd.DataFrame:
    """The stored table of `tl.contrast`; or with ``shares``, the changes in the groups' log odds."""
    result = Result(adata, key)
    if shares:
        remedy = "Run isa.tl.contrast with groupby=. Pseudobulks need a column 'n_cells' for it."
        return plain(result.entry("shares", remedy)).reset_index(drop=True)
    return result.table("contrasts", module, "Run isa.tl.contrast first.")


def _ranked(
    result: Result,
    module: Which,
    scores: Array,
    heights: Array,
    names: pd.Index,
    what: str,
    n_top: int | None,
    **more: Array,
) -> pd.DataFrame:
    chosen = result.positions(module)
    column, row = np.nonzero(scores[:, chosen].T)
    score = scores[row, chosen[column]]
    order = np.lexsort((-heights[row, chosen[column]], column))
    table = pd.DataFrame(
        {
            "module": pd.Categorical.from_codes(column, list(result.names[chosen])),
            what: names[row[order]],
            "score": score[order],
            "rank": np.arange(len(column)) - np.searchsorted(column, column) + 1,
            **{name: values[row, chosen[column]][order] for name, values in more.items()},
        }
    )
    return table if n_top is None else table[table["rank"] <= n_top].reset_index(drop=True)


def params(adata: Holder, *, key: str = "isa") -> dict[str, Any]:
    """The arguments that repeat a run: ``isa.tl.isa(adata, **isa.get.params(adata))``, or `tl.comodules`."""
    result = Result(adata, key)
    if result.is_given:
        raise ValueError(f"The modules of {key!r} were given to tl.score or tl.match, so there is no run to repeat.")
    stored = result.entry("params")
    if result.sides:
        first, second = (params(side.adata, key=side.key) for side in result.sides.values())
        shared = {name: value for name, value in first.items() if name != "null_model"} | {
            "mask_obs": stored.get("mask_obs")
        }
        shared["gene_symbols"] = first["gene_symbols"] or second["gene_symbols"]
        both = shared | {name: (first[name], second[name]) for name in OF_A_SIDE} | {"mods": tuple(result.sides)}
        ways = first["direction"], second["direction"]
        return both | {"direction": (ways[0][0], ways[1][0]), "obs_direction": ways[0][1]}
    arguments: dict[str, Any] = {name: stored.get(name) for name in ("layer", "mask_var", "mask_obs", "batch_key")}
    arguments |= {name: np.asarray(stored[name]).item() for name in _NUMBERS if name in stored}
    if looks_beyond_mask(result) and arguments["mask_var"] == Default.highly_variable:
        arguments["mask_var"] = Default.highly_variable  # the same text, but no mask of the user's
    arguments["gene_symbols"] = result.naming() or None
    arguments["data_kind"] = stored.get("data_kind")
    arguments["direction"] = tuple(map(str, stored["direction"]))
    for name, tuned in zip(("var_threshold", "obs_threshold"), stored["tuned_thresholds"], strict=True):
        arguments[name] = None if tuned else np.asarray(stored[name]).tolist()
    for plugin in frame(stored["plugins"]).itertuples():
        if not plugin.provider:
            raise ValueError(
                f"The {plugin.stage} {plugin.name!r} was passed as an object, so its name cannot repeat the run. "
                f"Register it with isa.register first. The settings are in .uns[{key!r}]['params']."
            )
        choice = {**json.loads(plugin.options), "name": f"{plugin.provider}:{plugin.name}"}
        arguments[plugin.stage] = [*arguments.get("seeding", []), choice] if plugin.stage == "seeding" else choice
    arguments.setdefault("refinement", "builtin:none")  # the first format had none
    if result.has("priors"):
        table = result.entry("priors")
        arguments["priors"] = {name: own.split("\t") for name, own in zip(table["prior"], table["genes"], strict=True)}
    return arguments


_NUMBERS = ("n_seeds", "n_permutations", "alpha", "max_rounds", "tol", "max_iter", "polish", "sample_size", "rng")
