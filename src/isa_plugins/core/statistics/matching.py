"""Which gene sets of different sources are the same program. A source is a result, or a catalogue of gene sets."""

from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.stats import hypergeom

from ..types import Array

#: Only well-measured genes get into modules, so unrelated modules overlap as if drawn from this share of the genes.
_ELIGIBLE_SHARE = 0.5
#: Two catalogues say nothing of the genes that they leave out, and are taken to draw from a genome of this size.
_GENOME_SIZE = 20_000
#: Fewer genes in common than this are neighbours or paralogues, and no program.
_MIN_SHARED = 3
#: The least cosine of two sets that are one program. A module of 25 genes, 15 of them in a set of 200, reaches it.
MIN_SIMILARITY = 0.2

#: Two sets by their positions among the sets of all sources, the lower first.
_Pair: TypeAlias = tuple[int, int]


class Source(NamedTuple):
    """Weighted gene sets, over the genes of all sources."""

    #: Shape ``(n_genes, n_sets)``.
    weights: sp.csc_array
    #: A mask of the genes that could have been in the sets. None for a catalogue.
    measured: Array | None


class Links(NamedTuple):
    """Pairs of sets that share genes. Each array has an entry for each pair."""

    #: The positions of the two sets in their sources.
    first: Array
    second: Array
    n_shared: Array
    #: The absolute cosine of their weights.
    similarity: Array
    p_value: Array


class _Match(NamedTuple):
    """The strength of a link that is significant and similar enough."""

    similarity: float
    adjusted_p_value: float


def compare(first: Source, second: Source) -> Links:
    """The pairs of sets that share genes, with their cosines and the hypergeometric p-values of their overlaps.

    Only the genes that both sources measured count.
    """
    masks = [source.measured for source in (first, second) if source.measured is not None]
    if masks:
        genes = np.flatnonzero(np.all(masks, axis=0))
        n_eligible = int(_ELIGIBLE_SHARE * len(genes))
    else:
        genes = np.arange(first.weights.shape[0])
        n_eligible = int(_ELIGIBLE_SHARE * _GENOME_SIZE)
    first_weights = first.weights[genes]
    second_weights = second.weights[genes]
    first_members = (first_weights != 0).astype(int)
    second_members = (second_weights != 0).astype(int)

    overlaps = sp.coo_array(first_members.T @ second_members)
    is_linked = overlaps.data >= _MIN_SHARED
    first_sets = overlaps.row[is_linked]
    second_sets = overlaps.col[is_linked]
    n_shared = overlaps.data[is_linked]

    first_sizes = first_members.sum(0)[first_sets]
    second_sizes = second_members.sum(0)[second_sets]
    population = np.maximum(n_eligible, first_sizes + second_sizes - n_shared)  # it must hold the union
    p_value = hypergeom.sf(n_shared - 1, population, first_sizes, second_sizes)
    similarity = _absolute_cosines(first_weights, second_weights, first_sets, second_sets)
    return Links(first_sets, second_sets, n_shared, similarity, p_value)


def _absolute_cosines(first: sp.csc_array, second: sp.csc_array, first_columns: Array, second_columns: Array) -> Array:
    """The absolute cosine of each given pair of columns."""
    if not len(first_columns):
        return np.zeros(0)
    products = sp.csr_array(first.T @ second)[first_columns, second_columns]
    first_squares = first.power(2).sum(0)[first_columns]
    second_squares = second.power(2).sum(0)[second_columns]
    return np.abs(products) / np.sqrt(first_squares * second_squares)


def programs(sources: Sequence[Source], alpha: float, min_similarity: float) -> tuple[Array, Array, Array]:
    """Group the sets of all sources into programs, each with at most one set from a source.

    Returns three arrays over the sets of all sources in turn: the number of each set's program, and the similarity
    and adjusted p-value of its best match within that program. Both are NaN for a set that stands alone.
    """
    set_counts = [source.weights.shape[1] for source in sources]
    source_of_set = np.repeat(np.arange(len(sources)), set_counts)
    matches = _matches(sources, alpha, min_similarity)
    best_first = sorted(matches, key=lambda pair: -matches[pair].similarity)
    program = _agglomerate(best_first, source_of_set)

    similarity = np.full(len(program), np.nan)
    p_value = np.full(len(program), np.nan)
    for first, second in reversed(best_first):  # better matches overwrite worse ones
        if program[first] == program[second]:
            match = matches[first, second]
            similarity[[first, second]] = match.similarity
            p_value[[first, second]] = match.adjusted_p_value
    return program, similarity, p_value


def _matches(sources: Sequence[Source], alpha: float, min_similarity: float) -> Mapping[_Pair, _Match]:
    """The pairs of sets that are similar enough, and significant by Bonferroni's method over all pairs."""
    set_counts = [source.weights.shape[1] for source in sources]
    starts = np.cumsum([0, *set_counts])
    n_tests = sum(first_count * second_count for first_count, second_count in combinations(set_counts, 2))
    matches = {}
    for first, second in combinations(range(len(sources)), 2):
        links = compare(sources[first], sources[second])
        adjusted = links.p_value * n_tests
        for link in np.flatnonzero((links.similarity >= min_similarity) & (adjusted <= alpha)):
            pair = (starts[first] + links.first[link], starts[second] + links.second[link])
            matches[pair] = _Match(links.similarity[link], adjusted[link])
    return matches


def _agglomerate(best_first: Sequence[_Pair], source_of_set: Array) -> Array:
    """A group number for each set, by agglomerative clustering along the matched pairs, from the best down.

    Two groups are joined if they have no source in common, and at least half of the pairs between them match.
    The groups are numbered in the order of their first sets.
    """
    matched = set(best_first)
    group_of_set = [[position] for position in range(len(source_of_set))]
    for first, second in best_first:
        first_group = group_of_set[first]
        second_group = group_of_set[second]
        if not set(source_of_set[first_group]).isdisjoint(source_of_set[second_group]):
            continue
        n_matched = sum((min(pair), max(pair)) in matched for pair in product(first_group, second_group))
        if 2 * n_matched >= len(first_group) * len(second_group):
            joined = first_group + second_group
            for position in joined:
                group_of_set[position] = joined
    _, numbers = np.unique([min(group) for group in group_of_set], return_inverse=True)
    return numbers


def consensus(weights: Array, measured: Array) -> Array:
    """The positions of a program's consensus genes, by falling mean weight.

    They are the genes that are in two of its sets or more, and in at least half of those that measured them.
    ``weights`` and the mask ``measured`` have shape ``(n_genes, n_sets)``.
    """
    n_containing = np.count_nonzero(weights, axis=1)
    n_measuring = np.maximum(measured.sum(1), 1)
    genes = np.flatnonzero((n_containing >= 2) & (2 * n_containing >= n_measuring))

    magnitudes = np.abs(weights)
    relative_weights = magnitudes / (magnitudes.max(0) + 1e-30)
    mean_weight = relative_weights.sum(1) / n_measuring
    return genes[np.argsort(-mean_weight[genes], kind="stable")]
