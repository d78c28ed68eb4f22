"""Over-representation of gene sets in modules."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.stats import false_discovery_control, hypergeom

from ..core.types import Array
from ..errors import warn
from ..host import options
from ..host.names import frame, listed, mismatch_hint
from ..results.genes import naming_for
from ..results.lists import candidates, gene_list, looks_beyond_mask, other_genes, with_background
from ..results.read import Holder, Result, Which
from ..results.writing.write import add_table
from .sets.library import GeneSets, all_genes, as_mapping, best_names, in_case_of


def enrich(
    adata: Holder,
    gene_sets: GeneSets,
    module: Which = None,
    *,
    key: str = "isa",
    gene_symbols: str | None = None,
    min_size: int = 3,
    n_loadings: int | None = None,
    min_confidence: float | None = None,
    max_fdr: float | None = None,
    library: str | None = None,
) -> pd.DataFrame:
    """Test which known gene sets, such as pathways or cell type markers, are over-represented in each module.

    Use this to interpret and name modules. Each module's genes, as `get.genes` lists them, are compared with each set
    by the hypergeometric test. The background is all genes that could have been in that list, not the whole genome. If
    the sets' gene symbols differ from the data's only in letter case, as human and mouse symbols often do, they are
    matched anyway, with a warning.

    Parameters
    ----------
    adata
        An object with a result, or a reference from `get.reference`.
    gene_sets
        The path of a GMT file, a dictionary from each set's name to its genes, or a long table with the columns
        ``source`` (the set) and ``target`` (the gene), as decoupler provides.
    module
        The modules to test; by default all.
    key
        The key under which the result is stored.
    gene_symbols
        The column of ``var`` with the kind of gene name that the sets use. By default it is ``var_names`` or the column
        that was given to `tl.isa`, whichever matches more of the sets' genes.
    min_size
        Sets with fewer genes than this in the background are not tested.
    n_loadings
        Instead of each module's members, test this number of genes with the largest loadings (see `get.loadings`). They
        are chosen from all genes of the object that vary, and those genes are then the background.
    min_confidence, max_fdr
        Instead of each module's members, test the list that `get.genes` gives with these arguments.
    library
        A name for this collection of sets, so that the results for several collections can be stored side by side. By
        default it is the file's name, or is made from the sets' names.

    Returns
    -------
    A table with a row for each ``module`` and set (``term``) that share a gene, sorted by p-value within each module.
    It is also stored in ``.uns[key]["enrichment"]``, where it replaces earlier rows for the same ``library`` and
    modules. `get.enrichment` reads it.

    ``n_overlap``, ``genes``
        The number and the names of the shared genes.
    ``n_module``, ``n_term``, ``n_background``
        The number of genes in the module's list, in the set and in the background. Only background genes are counted.
    ``fold``
        The overlap divided by the overlap expected by chance.
    ``p_value``, ``p_adj``
        The p-value, and its Benjamini-Hochberg adjustment over all sets tested for that module.
    ``mod``
        For co-modules only: the modality. Each modality that has the genes of some set is tested separately.
    """
    result, sets = Result(adata, key), as_mapping(gene_sets)
    if result.is_given and result.entry("params").get("without_background"):
        raise ValueError(
            "These programs are from a saved table, which does not record which other genes were measured. The "
            "enrichment test needs those genes as its background. Score some data with them, as in isa.tl.score(adata, "
            "table), and then pass that adata to isa.tl.enrich."
        )
    chosen, min_size = result.positions(module), options.whole_number("min_size", min_size, 1)
    limits = {"min_confidence": min_confidence, "max_fdr": max_fdr}
    parts = []
    for mod, part, naming in result.parts(gene_symbols):
        if gene_symbols is None:
            naming = naming_for(part, all_genes(sets))
        parts.append((mod, part, *_genes(part, naming, n_loadings, limits)))
    # Of two sides, those are tested that the sets are about. If neither is, the first says why.
    parts = [part for part in parts if result.sides and _has_a_set(part[2], sets, min_size)] or parts[:1]
    tables = [
        _tested(part, names, scores, in_case_of(names, sets), chosen, min_size).assign(**({"mod": mod} if mod else {}))
        for mod, part, names, scores in parts
    ]
    table = tables[0] if len(tables) == 1 else _by_module(pd.concat(tables, ignore_index=True), result.names[chosen])
    table["library"] = library = _name_of(gene_sets, sets) if library is None else str(library)
    earlier = result.table("enrichment") if result.has("enrichment") else table[:0]
    earlier = earlier if "library" in earlier else earlier.assign(library="earlier")
    earlier = earlier[(earlier["library"] != library) | ~earlier["module"].isin(result.names[chosen])]
    both = pd.concat([earlier, table]) if len(earlier) and len(table) else earlier if len(earlier) else table
    add_table(result, "enrichment", _by_module(both.fillna({"mod": ""}), result.names) if len(earlier) else table)
    return table


def _name_of(gene_sets: GeneSets, sets: dict[str, list[str]]) -> str:
    if isinstance(gene_sets, str | os.PathLike):
        return Path(gene_sets).name.removesuffix(".gz").removesuffix(".gmt")
    return listed(sorted(sets), 1)


def _by_module(table: pd.DataFrame, names: pd.Index) -> pd.DataFrame:
    return table.iloc[np.lexsort((table["p_value"], names.get_indexer(table["module"])))].reset_index(drop=True)


def _has_a_set(names: pd.Index, sets: dict[str, list[str]], min_size: int) -> bool:
    known = set(names.str.casefold())
    return any(len(known.intersection(map(str.casefold, genes))) >= min_size for genes in sets.values())


def _tested(
    result: Result, candidates: pd.Index, scores: Array, sets: dict[str, list[str]], chosen: Array, min_size: int
) -> pd.DataFrame:
    codes, background = pd.factorize(candidates)
    weights = np.zeros((len(background), len(chosen)))
    np.maximum.at(weights, codes, np.abs(scores[:, chosen]))
    _check_names(background, sets, frame(result.adata.var))
    found = {term: (hits := background.get_indexer(genes))[hits >= 0] for term, genes in sets.items()}
    terms = [term for term, hits in found.items() if len(hits) >= min_size]
    if not terms:
        raise ValueError(f"No gene set has {min_size} of the {len(background)} analysed genes. Lower min_size.")
    n_term, n_module = np.array([len(found[term]) for term in terms]), np.count_nonzero(weights, axis=0)
    entries = np.ones(n_term.sum(), int), np.concatenate([found[term] for term in terms]), np.r_[0, n_term.cumsum()]
    shared = sp.csr_array(entries, (len(terms), len(background))) @ (weights != 0).astype(int)
    row, column = np.nonzero(shared)
    p = np.ones(shared.shape)
    p[row, column] = hypergeom.sf(shared[row, column] - 1, len(background), n_term[row], n_module[column]).clip(0, 1)
    order = np.lexsort((p[row, column], column))
    row, column = row[order], column[order]
    names = np.asarray(background, object)

    def members(term: int, i: int) -> str:
        hits = found[terms[term]]
        return ", ".join(names[hits[np.argsort(-weights[hits, i], kind="stable")[: shared[term, i]]]])

    return pd.DataFrame(
        {
            "module": np.asarray(result.names[chosen], object)[column],
            "term": np.array(terms, object)[row],
            "n_overlap": shared[row, column],
            "n_module": n_module[column],
            "n_term": n_term[row],
            "n_background": len(background),
            "fold": shared[row, column] * len(background) / (n_module[column] * n_term[row]),
            "p_value": p[row, column],
            "p_adj": (false_discovery_control(p, axis=0) if p.size > 1 and len(p) > 1 else p)[row, column],
            "genes": pd.Series(map(members, row.tolist(), column.tolist()), dtype=object),
        }
    )


def _genes(
    result: Result, gene_symbols: str, n_loadings: int | None, limits: dict[str, float | None]
) -> tuple[pd.Index, Array]:
    """The background's names, and its genes by modules, non-zero for those to test."""
    has_limit = any(limit is not None for limit in limits.values())
    if n_loadings is None and not has_limit:
        return with_background(result, gene_symbols)
    heights = gene_list(result, **limits).heights if has_limit else np.abs(result.signed_loadings)
    if n_loadings is not None:
        ranks = np.argsort(np.argsort(-heights, axis=0, kind="stable"), axis=0)
        heights *= ranks < options.whole_number("n_loadings", n_loadings, 1)
    could_be_listed = result.loadings.any(1) | (not len(result.names))
    others = other_genes(result, gene_symbols)
    if limits["max_fdr"] is not None and not looks_beyond_mask(result):
        could_be_listed &= candidates(result)
        others = others[:0]
    names = result.gene_names(gene_symbols)[could_be_listed].append(others)
    return names, np.vstack([heights[could_be_listed], np.zeros((len(others), heights.shape[1]))])


def _check_names(background: pd.Index, sets: dict[str, list[str]], var: pd.DataFrame) -> None:
    names = all_genes(sets)
    if not len(names):
        raise ValueError("gene_sets holds no genes.")
    # Most of a genome may be masked out, so the share is judged on all of var.
    known = background.append(best_names(var, background))
    shared, folded = names.isin(known).sum(), names.str.casefold().isin(known.str.casefold()).sum()
    if not names.isin(background).any() or shared < max(0.05 * min(len(names), len(background)), folded / 2):
        message = (
            f"Only {names.isin(background).sum()} of the {len(names)} genes in the sets match an analysed gene. "
            + mismatch_hint(background, names, var)
        )
        if not names.isin(background).any():
            raise ValueError(message)
        warn(message)
