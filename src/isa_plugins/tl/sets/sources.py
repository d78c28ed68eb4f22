"""Results and catalogues as weighted gene sets over common names."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...core.statistics.matching import Source
from ...core.types import Array
from ...errors import warn
from ...host.names import listed
from ...results.lists import candidates, gene_list, looks_beyond_mask, other_genes
from ...results.read import Result
from .library import all_genes, tell_case

#: Two sources name their genes differently if they share less than this part of the smaller one's.
_FEW_SHARED = 0.05


class Named(NamedTuple):
    """Gene sets: their names, their genes' names, and genes by sets."""

    sets: pd.Index
    genes: pd.Index
    weights: sp.csc_array
    #: The genes that could have been in a set. None for a catalogue.
    measured: Array | None
    #: Those of them that a user's mask does not keep out.
    allowed: Array | None = None


class Aligned(NamedTuple):
    """Several sources over all their genes, whatever the letter case."""

    sources: list[Source]
    #: For each source, the genes that it may lend to a consensus. None is all.
    allowed: list[Array | None]
    #: The genes as they were first spelled, by a result if any has them.
    genes: Array


def of_catalogue(sets: dict[str, list[str]]) -> Named:
    """All genes of a set weigh the same."""
    genes, ends = all_genes(sets), np.cumsum([0, *map(len, sets.values())])
    rows = genes.get_indexer(pd.Index([gene for own in sets.values() for gene in own], dtype=object))
    weights = sp.csc_array((np.ones(len(rows)), rows, ends), (len(genes), len(sets)))
    return Named(pd.Index(list(sets), dtype=object), genes, weights, None)


def of_result(result: Result, genes: pd.Index, gene_symbols: str = "") -> Named:
    """The loadings of all genes that likely belong, so that masks do not matter. Else the members' scores."""
    allowed = candidates(result)
    if not result.has_confidence:
        return Named(result.names, genes, sp.csc_array(result.var_scores), allowed, allowed)
    others = other_genes(result, gene_symbols)
    weights = sp.csc_array(gene_list(result, min_confidence=0.5).scores)
    weights.resize((len(genes) + len(others), weights.shape[1]))
    measured = np.append(result.loadings.any(1), np.ones(len(others), bool))
    allowed = np.append(allowed, np.full(len(others), looks_beyond_mask(result)))
    return Named(result.names, genes.append(others), weights, measured, allowed)


def aligned(sources: Sequence[Named]) -> Aligned:
    """Bring the sources to the same genes."""
    code_of_folded: dict[str, int] = {}
    code_of_name: dict[str, int] = {}
    spellings: list[str] = []
    for source in sorted(sources, key=lambda source: source.measured is None):
        for name in source.genes.tolist():
            if name not in code_of_name:
                code_of_name[name] = code_of_folded.setdefault(name.casefold(), len(code_of_folded))
                spellings += [name] * (len(code_of_folded) - len(spellings))

    common = []
    allowed = []
    for source in sources:
        codes = np.array([code_of_name[name] for name in source.genes.tolist()], int)
        place = sp.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), (len(spellings), len(codes)))
        measured = None if source.measured is None else place @ source.measured > 0
        common.append(Source(sp.csc_array(place @ source.weights), measured))
        allowed.append(None if source.allowed is None else place @ source.allowed > 0)
    return Aligned(common, allowed, np.array(spellings, object))


def check_genes(named: dict[str, Named], common: Aligned) -> None:
    """Refuse a source that shares no genes with any other, and point out sources that fall into such groups."""
    masks = [(own.weights != 0).sum(1) > 0 if own.measured is None else own.measured for own in common.sources]
    has_gene = np.column_stack(masks).astype(np.float32)
    n_shared = has_gene.T @ has_gene
    sizes = np.diag(n_shared)
    are_linked = n_shared >= np.clip(_FEW_SHARED * np.minimum.outer(sizes, sizes), 3, None)
    names = list(named)
    genes = [own.genes for own in named.values()]

    def difference(one: int, other: int) -> str:
        return (
            f"{names[one]!r} has {listed(genes[one][:3])}, and {names[other]!r} has {listed(genes[other][:3])}. If a "
            "column of var has names of the same kind, pass it as gene_symbols=."
        )

    with_others = (n_shared - np.diag(sizes)).sum(1)
    for one in np.flatnonzero((with_others < 3) & (sizes > 0)).tolist():
        if genes[one].str.casefold().isin(_others(genes, one).str.casefold()).sum() < 3:
            raise ValueError(f"{names[one]!r} shares no genes with the others: {difference(one, one - 1)}")
    informative = np.flatnonzero(sizes > 0)
    n_groups, group = connected_components(are_linked[np.ix_(informative, informative)], directed=False)
    if n_groups > 1:
        other = informative[np.flatnonzero(group != group[0])[0]]
        warn(f"The sources fall into groups that share no genes, or hardly any: {difference(informative[0], other)}")
    spellings = set(common.genes)
    for own in genes:
        if 2 * len(spellings.intersection(own.tolist())) < len(set(own.tolist())):
            tell_case()
            break


def _others(genes: list[pd.Index], one: int) -> pd.Index:
    return pd.Index([], dtype=object).append([own for i, own in enumerate(genes) if i != one])
