"""Finds the same programs in several results."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from ..core.statistics import matching
from ..core.types import Array
from ..get._recurring import MEASURED, SEPARATOR, joinable
from ..host import options
from ..results.layout import is_mudata
from ..results.read import Result
from .inputs.query import is_holder, opened
from .sets import sources
from .sets.library import as_mapping


def match(
    results: Mapping[str, Any],
    *,
    key: str = "isa",
    gene_symbols: str | None = None,
    alpha: float = 0.05,
    min_similarity: float = matching.MIN_SIMILARITY,
) -> pd.DataFrame:
    """Find the modules that recur in two or more results.

    Module names such as M0 mean something different in each run. Use this to see which modules replicate across donors,
    studies or species, or to name modules after known gene sets. Matching modules are grouped into a *program*, which
    has at most one module from each source, that is, from each entry of ``results``.

    Two modules are compared by their gene weights, over all genes that both sources measured. The sources need not have
    searched the same genes, and the letter case of gene names is ignored. Gene sets only supply names for the programs:
    adding them does not change how the modules are grouped.

    Parameters
    ----------
    results
        A dictionary such as ``{"ours": adata, "theirs": "atlas.h5ad"}``. Each value is an object with a result, a
        reference from `get.reference`, the path of either, or gene sets in any form that `enrich` accepts. For
        co-modules, pass one modality and ``key="comodules"``.
    key
        The key under which each object stores its result.
    gene_symbols
        A column of ``var`` with the gene names to match by, used in the objects that have it. By default each object
        uses the column that was given to `tl.isa`, unless the sources have far more ``var_names`` in common.
    alpha
        The family-wise error rate: the probability of even one match between unrelated modules. The same limit applies
        separately to the matches with gene sets.
    min_similarity
        The smallest cosine similarity of gene weights that counts as a match. Related but distinct programs, such as
        those of two kinds of monocyte, share more genes than expected by chance, so the test alone would match them.

    Returns
    -------
    A table with a row for each module, and for each gene set that matched. `pl.match` draws it, and `get.reference`
    turns its recurring programs into a reference for scoring other data.

    ``source``, ``module``
        The name in ``results``, and the name of the module or gene set there.
    ``program``
        A name that all matching rows share. It is that of a gene set or renamed module among them, if there is one, and
        otherwise P0, P1 and so on.
    ``n_sources``
        The number of sources in which the program was found.
    ``similarity``, ``p_adj``
        The cosine similarity and Bonferroni-adjusted p-value of the module's best match within the program.
    ``consensus``
        The genes that are in at least two of the program's modules, and in at least half of those whose source measured
        the gene. The strongest come first.
    ``weights``
        The weights of the consensus genes, for programs that recur in several results.
    """
    if not isinstance(results, Mapping) or len(results) < 2:
        raise ValueError("results must map at least two names to results, such as {'ours': adata, 'theirs': path}.")
    alpha, least = options.fraction("alpha", alpha), options.fraction("min_similarity", min_similarity)
    named = _sources(results, key, gene_symbols)
    common = sources.aligned(list(named.values()))
    sources.check_genes(named, common)
    found = matching.programs(common.sources, alpha, least)
    table = pd.DataFrame(
        {
            "source": np.array([name for name, own in named.items() for _ in own.sets], object),
            "module": np.array([module for own in named.values() for module in own.sets], object),
            "program": "",
            "n_sources": np.bincount(found.program, minlength=1)[found.program],
            "similarity": found.similarity,
            "p_adj": found.adjusted_p_value,
            "consensus": "",
            "weights": "",
        }
    )
    source_of_row = np.repeat(np.arange(len(named)), [len(own.sets) for own in named.values()])
    is_of_result = np.array([own.measured is not None for own in named.values()])[source_of_row]
    is_shown = (table["n_sources"].to_numpy() > 1) | is_of_result
    shown = np.flatnonzero(is_shown)
    # The programs of the results come first, so that a catalogue does not change their numbers.
    groups = [shown[own] for own in pd.Series(shown).groupby(found.program[shown]).indices.values()]
    groups.sort(key=lambda rows: not is_of_result[rows].any())

    texts = np.full((len(table), 3), "", object)
    weights = sp.hstack([own.weights for own in common.sources], format="csc")
    for name, rows in zip(_names(table["module"].to_numpy(), groups), groups, strict=True):
        recurs = is_of_result[rows].sum() > 1 or not is_of_result.any()
        deciding = rows[is_of_result[rows]] if recurs and is_of_result.any() else rows
        genes, mean_weights = _consensus(weights[:, deciding], source_of_row[deciding], common)
        in_words = [f"{weight:.3g}" for weight in mean_weights] if recurs else []
        texts[rows] = name, SEPARATOR.join(map(joinable, genes)), SEPARATOR.join(in_words)
    table[["program", "consensus", "weights"]] = texts
    table = table[is_shown].reset_index(drop=True)
    n_measuring = sum(own for own in common.allowed if own is not None)
    table.attrs[MEASURED] = "\t".join(common.genes[np.flatnonzero(np.asarray(n_measuring) > 1)])
    return table


def _names(modules: Array, groups: list[Array]) -> list[str]:
    """A name for each group of rows: the first that was given to one of its ``modules``, or else a number."""
    taken: dict[str, None] = {}
    for number, rows in enumerate(groups):
        given = (name for name in modules[rows] if not re.fullmatch(r"M\d+|C\d+_[\d.]+", name))
        name = next((name for name in given if name not in taken), f"P{number}")
        while name in taken:
            name += "'"
        taken[name] = None
    return list(taken)


def _consensus(weights: sp.csc_array, of_sources: Array, common: sources.Aligned) -> tuple[Array, Array]:
    """The names and weights of the genes that these sets agree on."""
    if len(of_sources) < 2:
        return common.genes[:0], np.zeros(0)
    genes = np.unique(weights.indices)
    masks = [common.allowed[source] for source in of_sources]
    allowed = np.column_stack([np.ones(len(genes), bool) if mask is None else mask[genes] for mask in masks])
    chosen, mean_weights = matching.consensus(sp.csc_array(weights[genes].multiply(allowed)), allowed.sum(1))
    return common.genes[genes[chosen]], mean_weights


def _sources(results: Mapping[str, Any], key: str, gene_symbols: str | None) -> dict[str, sources.Named]:
    """Each is read once, and only its weights are kept."""
    namings = {str(name): _source(value, key, gene_symbols) for name, value in results.items()}
    by_symbols = {name: own[0] for name, own in namings.items()}
    by_index = {name: own[-1] for name, own in namings.items()}
    if all(len(own) == 1 for own in namings.values()):
        return by_symbols
    return by_index if _n_in_common(by_index) > 2 * _n_in_common(by_symbols) else by_symbols


def _source(value: Any, key: str, gene_symbols: str | None) -> list[sources.Named]:
    """If the choice between a result's symbols and its index is open, it is given in both ways."""
    value = opened(value) if is_holder(value) else value
    if is_mudata(value):
        raise TypeError("Co-modules have two sets of features. Pass one modality, as mdata[name], and key='comodules'.")
    if not isinstance(value, AnnData):
        return [sources.of_catalogue(as_mapping(value, "Each of results, unless it is an AnnData,"))]
    result = Result(value, key)
    naming = result.naming(gene_symbols if gene_symbols in ("", *value.var.columns) else None)
    namings = [naming, ""] if naming and gene_symbols is None else [naming]
    return [sources.of_result(result, result.gene_names(own), own) for own in namings]


def _n_in_common(named: dict[str, sources.Named]) -> int:
    """The fewest genes that any source shares with the one that has most."""
    largest = max((own.genes for own in named.values()), key=len)
    folded = set(map(str.casefold, largest.tolist()))
    return min(len(folded.intersection(map(str.casefold, own.genes.tolist()))) for own in named.values())
