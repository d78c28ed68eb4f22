"""Results and catalogues as weighted gene sets over common names."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...core.statistics.matching import Source
from ...core.types import Array
from ...results.genes import analysed
from ...results.read import Result
from .library import all_genes


class Named(NamedTuple):
    """Gene sets: their names, their genes' names, and genes by sets."""

    sets: pd.Index
    genes: pd.Index
    weights: sp.csc_array
    #: The genes that could have been in a set. None for a catalogue.
    measured: Array | None


def of_catalogue(sets: dict[str, list[str]]) -> Named:
    """All genes of a set weigh the same."""
    genes, ends = all_genes(sets), np.cumsum([0, *map(len, sets.values())])
    rows = genes.get_indexer(pd.Index([gene for own in sets.values() for gene in own], dtype=object))
    weights = sp.csc_array((np.ones(len(rows)), rows, ends), (len(genes), len(sets)))
    return Named(pd.Index(list(sets), dtype=object), genes, weights, None)


def of_result(result: Result, genes: pd.Index) -> Named:
    """The loadings of all genes that likely belong, so that masks do not matter. Else the members' scores."""
    if result.has_confidence:
        return Named(result.names, genes, sp.csc_array(result.sure_loadings(0.5)), np.asarray(result.loadings.any(1)))
    return Named(result.names, genes, sp.csc_array(result.var_scores), np.isin(np.arange(len(genes)), analysed(result)))


def aligned(sources: Sequence[Named]) -> tuple[list[Source], Array]:
    """The sources over all their genes, whatever the letter case, and those genes as they were first spelled."""
    every = pd.Index(np.concatenate([np.asarray(source.genes, object) for source in sources]), dtype=object)
    codes, names = pd.factorize(every.str.casefold())
    out = []
    for source, own in zip(sources, np.split(codes, np.cumsum([len(s.genes) for s in sources])[:-1]), strict=True):
        place = sp.csr_array((np.ones(len(own)), (own, np.arange(len(own)))), (len(names), len(own)))
        measured = None if source.measured is None else place @ source.measured > 0
        out.append(Source(sp.csc_array(place @ source.weights), measured))
    return out, np.asarray(every, object)[np.unique(codes, return_index=True)[1]]
