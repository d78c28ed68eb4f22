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

#: The columns that most users need. The top genes follow them.
_FIRST = ["kind", "stability", "variance_explained", "n_vars", "n_obs"]
#: The other columns, in the groups and the order in which `modules` documents them.
_RELATIONS = ["parent", "broad"]
_EVIDENCE = ["p_value", "z", "strength", "replication", "depth_correlation"]
_OF_SOME_ANALYSES = [
    *("agreement", "n_batches", "morans_i", "spatial_p_value", "n_neighbours"),
    *("n_sources", "similarity", "missing_share"),
    *("level", "root", "link", "splits", "chain", "t_bottom", "t_top", "basin", "depth"),
]
_OF_THE_SEARCH = ["var_threshold", "obs_threshold", "obs_direction", "n_seeds", "n_iter"]


def modules(
    adata: Holder, *, key: str = "isa", gene_symbols: str | None = None, n_top: int = 5, brief: bool = False
) -> pd.DataFrame:
    """A table with a row for each module, strongest first.

    Parameters
    ----------
    adata
        An object with a result, such as that of `tl.isa`.
    key
        The key under which the result is stored.
    gene_symbols
        The column of ``var`` with the gene names to show. The default is the one that `tl.isa` was given, and ``""``
        shows ``var_names``.
    n_top
        The number of genes in ``top_genes``. 0 leaves that column out.
    brief
        Whether to return only the overview, which is the first group of columns below, with rounded numbers.

    Returns
    -------
    A copy of the stored table, with the top genes added. The columns come in five groups, in this order. A column that
    does not apply to the result is absent.

    **Overview.** These are enough for most purposes.

    ``kind``
        ``"identity"`` for the pattern of a cell type, ``"state"`` for a program that occurs across cell types, and
        ``"technical"`` for one that follows mitochondrial genes, ribosomal genes or sequencing depth. It is empty if
        none of these clearly applies.
    ``stability``
        How reproducible the gene list is, from 0 to 1: the expected Jaccard index with the best matching module in a
        new sample of the same size. Above 0.6 the list is reliable. Below 0.4, quote only genes of high confidence.
    ``variance_explained``
        The share of the analysed genes' variance that the module explains in addition to the other modules. For a broad
        module, it is the share that the module explains alone.
    ``n_vars``, ``n_obs``
        The numbers of genes and of observations in the module.
    ``top_genes``
        The first genes of `genes`. For co-modules, a bar separates those of the two modalities.

    **Relations between modules.**

    ``parent``
        A broad module that spans this one, or a larger module within whose observations it lies. Otherwise empty.
    ``broad``
        Whether the module spans several others, as a lineage does, or is a region of a tissue. Such a module does not
        compete with the others in the joint fit.

    **Evidence.**

    ``p_value``
        The probability that a search of pure noise gives anything as strong, given the modules before this one. It is
        NaN if the test was turned off.
    ``z``, ``strength``
        The test statistic, by which the modules are ordered, and its ratio to what a search of noise can reach for a
        module of this shape.
    ``replication``
        From 0 to 1: how much of the module holds in observations that were not used to select its genes. It is near 1
        for most modules, so ``stability`` is more informative.
    ``depth_correlation``
        The correlation of the activity with the number of detected genes, or for continuous data with the sum of the
        values. A high value can indicate a technical effect.

    **Columns of particular analyses.**

    ``n_vars_<mod>``, ``agreement``
        For co-modules: the number of features of each modality, and the correlation between the two modalities in
        held-out observations.
    ``n_batches``
        With a ``batch_key``: the number of batches in which the module holds.
    ``morans_i``, ``spatial_p_value``, ``n_neighbours``
        With a ``spatial_key``: the spatial autocorrelation (Moran's I), its p-value, and the effective number of
        observations over which the activity is smoothed.
    ``n_sources``, ``similarity``
        For programs that `tl.match` found in several sources: the number of those sources, and their mean similarity.
    ``missing_share``
        After `tl.score`: the share of the module's genes that the scored data lacks.
    ``level``, ``root``, ``link``, ``splits``, ``chain``, ``t_bottom``, ``t_top``, ``basin``, ``depth``
        The module's place in a hierarchy, as `tl.hierarchy` describes.

    **Details of the search.**

    ``var_threshold``, ``obs_threshold``
        The thresholds at which the module is a fixed point. After a joint fit, they are the gene threshold at which it
        was found, and the activity from which an observation is a member.
    ``obs_direction``
        Whether the members lie above ``obs_threshold`` (``"up"``), below its negative (``"down"``), or ``"both"``.
    ``n_seeds``, ``n_iter``
        The number of seeds that reached the module or a version of it, and their mean number of iterations.
    """
    result = Result(adata, key)
    table = result.modules.set_axis(result.names)
    first = [name for name in _FIRST if name in table]
    if "stability" not in first and not result.is_given:
        (warn if brief else log.info)(
            f"The result {result.key!r} was stored before format version 3, so it has no kind, stability or "
            "variance_explained. Run isa.tl.isa again to get them."
        )
    table = table[first].round(3) if brief else table[_in_order(table.columns, list(result.sides))].copy()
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
        table.insert(len(first), "top_genes", table.pop("top_genes"))
    return table


def _in_order(columns: pd.Index, mods: list[str]) -> list[str]:
    """The columns by group. Any that the user added to the stored table come last."""
    sizes = [f"n_vars_{mod}" for mod in mods]
    order = [*_FIRST, *_RELATIONS, *_EVIDENCE, *sizes, *_OF_SOME_ANALYSES, *_OF_THE_SEARCH]
    known = [name for name in order if name in columns]
    return [*known, *columns.drop(known)]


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
    """The genes of the modules, as a table with a row for each module and gene.

    By default it lists each module's strong genes, which are also the ones that plots, files, enrichment and the report
    use. They are taken from all genes, unless you passed a ``mask_var`` to `tl.isa`. Use ``min_confidence`` for a
    shorter and more reproducible list, or ``max_fdr`` for the whole program.

    Parameters
    ----------
    adata
        An object with a result, such as that of `tl.isa`.
    module
        The name or position of a module, or several of them; by default all modules.
    key
        The key under which the result is stored.
    gene_symbols
        The column of ``var`` with the gene names to show. The default is the one that `tl.isa` was given, and ``""``
        shows ``var_names``.
    n_top
        The largest number of genes to list for each module.
    loadings
        Whether to rank all genes by their loading, including those outside the mask. Genes that fall as the activity
        rises come last, unless the module itself has such genes.
    min_confidence
        List only the genes with at least this confidence, such as 0.9, including those outside the mask. The score is
        then the loading. That holds the other modules constant, so it can be negative for a gene that is even higher
        in a related module.
    max_fdr
        List all genes that follow the module, however weakly, at this false discovery rate, such as 0.05. The score is
        then the loading.

    Returns
    -------
    A table with these columns:

    ``module``, ``gene``, ``score``
        The gene's signed score in the module.
    ``rank``
        1 for the score of largest magnitude in the module. For co-modules, each modality is ranked separately.
    ``confidence``
        The probability that the gene is among the module's strong genes.
    ``fdr``
        With ``max_fdr``: the lowest false discovery rate at which the gene is listed.
    ``mod``
        For co-modules: the feature's modality.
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
    """A table of genes by modules with the loadings: how strongly, and in which direction, each gene follows a module.

    It has all genes that vary, without a threshold, so a column can serve as the ranking for GSEA. For co-modules it
    has the features of both modalities.
    """
    result, tables = Result(adata, key), []
    for _, part, names in result.parts(gene_symbols):
        table = pd.DataFrame(part.loadings, part.gene_names(names).rename("gene"), result.names)
        tables.append(table[part.loadings.any(1)].iloc[:, result.positions(module)])
    return pd.concat(tables)


def obs(adata: Holder, module: Which = None, *, key: str = "isa", n_top: int | None = None) -> pd.DataFrame:
    """The observations that belong to the modules, as a table with a row for each module and member.

    The columns are ``module``, ``obs``, ``score`` and ``rank``. For a score in every observation, use `activity`.
    """
    result = Result(adata, key)
    scores = np.nan_to_num(result.obs_scores)
    return _ranked(result, module, scores, np.abs(scores), adata.obs_names, "obs", n_top)


def network(adata: Holder, module: Which = None, *, key: str = "isa", gene_symbols: str | None = None) -> pd.DataFrame:
    """The modules as a network for decoupler, with the columns ``source`` (module), ``target`` (gene) and ``weight``.

    If several genes of a module have the same name, only the one with the best rank is kept.
    """
    table = genes(adata, module, key=key, gene_symbols=gene_symbols).drop_duplicates(["module", "gene"])
    columns = {"source": table["module"].astype(str), "target": table["gene"], "weight": table["score"].astype(float)}
    return pd.DataFrame(columns).reset_index(drop=True)


def overlap(
    adata: Holder, module: Which = None, *, key: str = "isa", axis: Literal["var", "obs"] = "var"
) -> pd.DataFrame:
    """How much the modules overlap, as a table of modules by modules.

    Each entry is the Jaccard index of two modules' genes, or with ``axis="obs"``, of their observations.
    """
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
    """The table of enriched gene sets that `tl.enrich` stored."""
    return Result(adata, key).table("enrichment", module, "Run isa.tl.enrich first.")


def priors(adata: Holder, *, key: str = "isa") -> pd.DataFrame:
    """A table that says, for each gene set in ``tl.isa(adata, priors=...)``, whether the data supports it.

    Returns
    -------
    A row for each gene set, with these columns:

    ``module``
        The module that matches the set, or empty if the data does not support the set. If another set matches the same
        module better, the module has that set's name.
    ``n_genes``, ``n_analysed``
        The number of genes in the set, and how many of them were searched.
    ``n_kept``, ``n_added``
        How many of the set's genes the module has, and how many other genes.
    ``p_adj``
        The adjusted p-value of the overlap between the set and the module.
    """
    table = Result(adata, key).entry("priors", "Run isa.tl.isa with priors=.")
    return plain(table).set_index("prior").drop(columns="genes")


def associations(adata: Holder, module: Which = None, *, key: str = "isa") -> pd.DataFrame:
    """The table of tests against columns of ``obs`` that `tl.associate` stored."""
    return Result(adata, key).table("associations", module, "Run isa.tl.associate first.")


def contrasts(adata: Holder, module: Which = None, *, key: str = "isa", shares: bool = False) -> pd.DataFrame:
    """The table of tests between conditions that `tl.contrast` stored.

    With ``shares=True`` it returns the tests of composition instead: how the share of each group of ``groupby``, such
    as a cell type, changes between the conditions, in log odds.
    """
    result = Result(adata, key)
    if shares:
        remedy = "Run isa.tl.contrast with groupby=. Pseudobulk data also needs the column 'n_cells' in obs."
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
    """The arguments that repeat a run, as in ``isa.tl.isa(adata, **isa.get.params(adata))``.

    For co-modules, pass them to `tl.comodules`.
    """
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
