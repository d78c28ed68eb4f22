"""Finds the same programs in several results."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.statistics import matching
from ..host import options
from ..host.names import frame, labels, listed
from ..results.layout import is_mudata
from ..results.read import Result
from .inputs.query import opened
from .sets import sources
from .sets.library import as_mapping, tell_case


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
    A program has at most one module of each source.

    Parameters
    ----------
    results
        Maps a name to an object with a result, a reference or the path of either; or to gene sets as `enrich`
        takes them. Of co-modules, pass one modality and ``key="comodules"``.
    gene_symbols
        A column of ``var`` to match by, in the objects that have it.
    alpha
        The chance of any match at all among modules that are unrelated.
    min_similarity
        The least cosine of two modules' gene weights. Related programs, such as two kinds of monocyte, share more
        genes than chance gives, and only this keeps them apart.

    Returns
    -------
    A row for each module, and for each gene set that matched: ``source``, ``module`` and ``program``, which is equal
    for those that are the same program; ``n_sources`` of the program; the ``similarity`` and ``p_adj`` of the
    module's best match in it; and the program's ``consensus`` genes, which half of its modules have, best first.
    A program takes the name of a gene set or of a renamed module, if it has one. `pl.match` draws the table.
    """
    if not isinstance(results, Mapping) or len(results) < 2:
        raise ValueError("results must map at least two names to results, such as {'ours': adata, 'theirs': path}.")
    alpha, least = options.fraction("alpha", alpha), options.fraction("min_similarity", min_similarity)
    named = {str(name): _source(value, key, gene_symbols) for name, value in results.items()}
    common, genes = sources.aligned(list(named.values()))
    _check_genes(named)
    program, similarity, p_adj = matching.programs(common, alpha, least)
    places = [(i, k) for i, own in enumerate(named.values()) for k in range(len(own.sets))]
    table = pd.DataFrame(
        {
            "source": np.array([name for name, own in named.items() for _ in own.sets], object),
            "module": np.array([module for own in named.values() for module in own.sets], object),
            "program": "",
            "n_sources": np.bincount(program, minlength=1)[program],
            "similarity": similarity,
            "p_adj": p_adj,
            "consensus": "",
        }
    )
    is_shown = (table["n_sources"] > 1) | np.array([common[i].measured is not None for i, _ in places], bool)
    taken, everywhere = set(), np.ones(len(genes), bool)
    for number, (_, rows) in enumerate(table[is_shown].groupby(program[is_shown])):
        given = rows["module"][~rows["module"].str.fullmatch(r"M\d+|C\d+_[\d.]+")]
        name = next((name for name in given if name not in taken), f"P{number}")
        while name in taken:
            name += "'"
        taken.add(name)
        own = [(common[places[row][0]], places[row][1]) for row in rows.index]
        weights = np.hstack([source.weights[:, [k]].toarray() for source, k in own])
        measured = np.column_stack([everywhere if source.measured is None else source.measured for source, _ in own])
        table.loc[rows.index, ["program", "consensus"]] = name, ", ".join(genes[matching.consensus(weights, measured)])
    return table[is_shown].reset_index(drop=True)


def _source(value: Any, key: str, gene_symbols: str | None) -> sources.Named:
    if isinstance(value, str | os.PathLike) and Path(value).suffix.lower() in (".h5ad", ".zarr", ".h5mu"):
        value = opened(value)
    if is_mudata(value):
        raise TypeError("Co-modules have two sets of features. Pass one modality, as mdata[name], and key='comodules'.")
    if not isinstance(value, AnnData):
        return sources.of_catalogue(as_mapping(value, "Each of results, unless it is an AnnData,"))
    var = frame(value.var)
    return sources.of_result(Result(value, key), labels(var, gene_symbols if gene_symbols in var else None))


def _check_genes(named: dict[str, sources.Named]) -> None:
    in_case = False
    for name, own in named.items():
        others = pd.Index([], dtype=object).append([other.genes for other in named.values() if other is not own])
        if (shared := own.genes.str.casefold().isin(others.str.casefold()).sum()) < 3:
            raise ValueError(
                f"{name!r} shares no genes with the others: it has {listed(own.genes[:3])}, and they have "
                f"{listed(others[:3])}. gene_symbols= names a column of var to match by."
            )
        in_case |= shared > 2 * own.genes.isin(others).sum()
    if in_case:
        tell_case()
