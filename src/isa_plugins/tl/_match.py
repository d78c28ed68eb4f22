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
    """Find which modules of two or more results are the same program.

    Two modules are compared over the genes that both sources measured, whatever their masks and letter case.
    A program has at most one module of each source. Gene sets only lend their names: the results are grouped just as
    they would be without them.

    Parameters
    ----------
    results
        Maps a name to an object with a result, a reference or the path of either; or to gene sets as `enrich`
        takes them. Of co-modules, pass one modality and ``key="comodules"``.
    gene_symbols
        A column of ``var`` to match by, in the objects that have it. By default it is the one that each was given in
        `isa`, unless the sources have more ``var_names`` in common.
    alpha
        The chance of any match at all among modules that are unrelated; and likewise of any with a gene set.
    min_similarity
        The least cosine of two modules' gene weights. Related programs, such as two kinds of monocyte, share more
        genes than chance gives, and only this keeps them apart.

    Returns
    -------
    A row for each module, and for each gene set that matched: ``source``, ``module`` and ``program``, which is equal
    for those that are the same program; ``n_sources`` of the program; the ``similarity`` and ``p_adj`` of the
    module's best match in it; and the program's ``consensus`` genes, which half of its modules have, best first.
    A program that recurs in several results also has their ``weights``, and `get.reference` turns the table into a
    reference of those. A program takes the name of a gene set or of a renamed module, if it has one. `pl.match` draws
    the table.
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
