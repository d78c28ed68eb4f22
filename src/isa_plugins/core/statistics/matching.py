"""Which gene sets of different sources are the same program. A source is a result, or a catalogue of gene sets."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln

from ..types import Array

#: Only well-measured genes get into modules, so unrelated modules overlap as if drawn from this share of the genes.
_ELIGIBLE_SHARE = 0.5
#: Two catalogues say nothing of the genes that they leave out, and are taken to draw from a genome of this size.
_GENOME_SIZE = 20_000
#: Fewer genes in common than this are neighbours or paralogues, and no program.
_MIN_SHARED = 3
#: The least cosine of two sets that are one program. A module of 25 genes, 15 of them in a set of 200, reaches it.
MIN_SIMILARITY = 0.2


class Source(NamedTuple):
    """Weighted gene sets, over the genes of all sources."""

    #: Shape ``(n_genes, n_sets)``.
    weights: sp.csc_array
    #: A mask of the genes that could have been in the sets. None for a catalogue.
    measured: Array | None


class Links(NamedTuple):
    """Pairs of sets that share genes. Each array has an entry for each pair."""

    #: The positions of the two sets among those of all sources. The first is the lower.
    first: Array
    second: Array
    n_shared: Array
    #: The absolute cosine of their weights.
    similarity: Array
    p_value: Array

    def take(self, chosen: Array) -> "Links":
        """Some of the pairs."""
        return Links(*(values[chosen] for values in self))


class Programs(NamedTuple):
    """Each array has an entry for each set of all sources in turn."""

    #: The number of the set's program.
    program: Array
    #: Those of the set's best match within its program. Both are NaN for a set that stands alone.
    similarity: Array
    adjusted_p_value: Array


def links(sources: Sequence[Source], min_similarity: float) -> Links:
    """The pairs of sets from different sources that share genes and are so similar, with the test of their overlaps.

    Of each pair, only the genes that both sources measured count.
    """
    weights = sp.hstack([source.weights for source in sources], format="csc")
    members = (weights != 0).astype(np.float32)
    source_of_set = _source_of_set(sources)
    is_catalogue = np.array([source.measured is None for source in sources])
    everywhere = np.ones(weights.shape[0], bool)
    measured = np.column_stack([everywhere if own.measured is None else own.measured for own in sources])
    measured = measured.astype(np.float32)
    # Sets by sources: each set's size and squared length within the genes that the source measured.
    sizes = (members.T @ measured).astype(int)
    squares = weights.power(2).T @ measured
    n_in_both = np.where(np.outer(is_catalogue, is_catalogue), _GENOME_SIZE, measured.T @ measured)

    weights_by_gene = weights.tocsr()
    members_by_gene = members.tocsr()
    found = []
    for source in range(len(sources)):
        own = np.flatnonzero(source_of_set == source)
        overlaps = sp.coo_array(members[:, own].T @ members_by_gene)
        is_pair = (overlaps.data >= _MIN_SHARED) & (source_of_set[overlaps.col] > source)
        rows = overlaps.row[is_pair]
        first = own[rows]
        second = overlaps.col[is_pair]
        products = (weights[:, own].T @ weights_by_gene).toarray()[rows, second]
        similarity = np.abs(products) / np.sqrt(squares[first, source_of_set[second]] * squares[second, source])
        pairs = Links(first, second, overlaps.data[is_pair].astype(int), similarity, np.zeros(len(first)))
        found.append(pairs.take(similarity >= min_similarity))
    pairs = Links(*map(np.concatenate, zip(*found, strict=True)))

    first_sizes = sizes[pairs.first, source_of_set[pairs.second]]
    second_sizes = sizes[pairs.second, source_of_set[pairs.first]]
    n_eligible = (_ELIGIBLE_SHARE * n_in_both[source_of_set[pairs.first], source_of_set[pairs.second]]).astype(int)
    population = np.maximum(n_eligible, first_sizes + second_sizes - pairs.n_shared)  # it must hold the union
    return pairs._replace(p_value=_upper_tail(pairs.n_shared, population, first_sizes, second_sizes))


def _upper_tail(n_shared: Array, population: Array, first_sizes: Array, second_sizes: Array) -> Array:
    """The hypergeometric chance of so many shared genes or more, summed term by term. SciPy's takes far longer."""

    def log_choose(n: Array, k: Array) -> Array:
        return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)

    log_first_term = log_choose(first_sizes, n_shared) + log_choose(population - first_sizes, second_sizes - n_shared)
    log_first_term -= log_choose(population, second_sizes)
    log_tail = log_first_term.copy()
    pending = np.arange(len(n_shared))
    log_term = log_first_term
    k = n_shared.astype(float)
    while len(pending):
        first = first_sizes[pending]
        second = second_sizes[pending]
        ratio = (first - k) * (second - k) / ((k + 1) * (population[pending] - first - second + k + 1))
        log_term = log_term + np.log(np.maximum(ratio, 1e-300))
        log_tail[pending] = np.logaddexp(log_tail[pending], log_term)
        still_counts = log_term > log_tail[pending] + np.log(1e-12)
        pending = pending[still_counts]
        log_term = log_term[still_counts]
        k = k[still_counts] + 1
    return np.minimum(np.exp(log_tail), 1)


def programs(sources: Sequence[Source], alpha: float, min_similarity: float) -> Programs:
    """Group the sets of all sources into programs, each with at most one set from a source.

    The results are grouped as if there were no catalogue, and the sets of catalogues are attached afterwards. The two
    steps each have their own Bonferroni correction.
    """
    source_of_set = _source_of_set(sources)
    is_of_result = np.array([source.measured is not None for source in sources])[source_of_set]
    pairs = links(sources, min_similarity)
    is_among_results = is_of_result[pairs.first] & is_of_result[pairs.second]
    n_among_results = _n_pairs(source_of_set[is_of_result])
    n_tests = np.where(is_among_results, n_among_results, _n_pairs(source_of_set) - n_among_results)
    matches = pairs._replace(p_value=pairs.p_value * n_tests).take(pairs.p_value * n_tests <= alpha)
    matches = matches.take(np.argsort(-matches.similarity, kind="stable"))

    n_results_in_match = is_of_result[matches.first].astype(int) + is_of_result[matches.second]
    group = _agglomerate(matches.take(n_results_in_match == 2), np.arange(len(source_of_set)), source_of_set)
    group = _attach(matches.take(n_results_in_match == 1), group, source_of_set, is_of_result)
    is_left = np.bincount(group, is_of_result)[group] == 0
    group = _agglomerate(matches.take(is_left[matches.first] & is_left[matches.second]), group, source_of_set)
    _, program = np.unique(group, return_inverse=True)

    within = matches.take(group[matches.first] == group[matches.second])
    sets, first_mention = np.unique(np.column_stack([within.first, within.second]), return_index=True)
    best = within.take(first_mention // 2)
    similarity = np.full(len(program), np.nan)
    p_value = np.full(len(program), np.nan)
    similarity[sets] = best.similarity
    p_value[sets] = best.p_value
    return Programs(program, similarity, p_value)


def _source_of_set(sources: Sequence[Source]) -> Array:
    return np.repeat(np.arange(len(sources)), [source.weights.shape[1] for source in sources])


def _n_pairs(source_of_set: Array) -> int:
    """The number of pairs of sets from different sources."""
    return int(len(source_of_set) ** 2 - np.square(np.bincount(source_of_set)).sum()) // 2


def _agglomerate(best_first: Links, group: Array, source_of_set: Array) -> Array:
    """Join sets that each stand alone in ``group``, by agglomerative clustering along the matches, from the best down.

    Two groups are joined if they have no source in common, and at least half of the pairs between them match.
    A group goes by the position of its first set.
    """
    n_sets = len(group)
    matched = sp.csr_array((np.ones(len(best_first.first)), (best_first.first, best_first.second)), (n_sets, n_sets))
    matched = sp.csr_array(matched + matched.T)
    partners = np.split(matched.indices, matched.indptr[1:-1])
    group = group.copy()
    members = [[position] for position in range(n_sets)]
    sources = [{source} for source in source_of_set.tolist()]
    refused = set()
    for first_set, second_set in zip(best_first.first.tolist(), best_first.second.tolist(), strict=True):
        first, second = sorted((group.item(first_set), group.item(second_set)))
        attempt = first, second, len(members[first]), len(members[second])
        if first == second or attempt in refused:
            continue
        smaller, larger = sorted((first, second), key=lambda own: len(members[own]))
        can_join = sources[first].isdisjoint(sources[second])
        if can_join:
            n_matched = sum(np.count_nonzero(group[partners[position]] == larger) for position in members[smaller])
            can_join = 2 * n_matched >= len(members[first]) * len(members[second])
        if not can_join:
            refused.add(attempt)
            continue
        group[members[second]] = first
        members[first] += members[second]
        sources[first] |= sources[second]
    return group


def _attach(matches: Links, group: Array, source_of_set: Array, is_of_result: Array) -> Array:
    """Put each set of a catalogue into the group of modules with which its similarities have the largest sum."""
    is_first_a_module = is_of_result[matches.first]
    modules = np.where(is_first_a_module, matches.first, matches.second)
    sets = np.where(is_first_a_module, matches.second, matches.first)
    totals = sp.coo_array((matches.similarity, (sets, group[modules])), (len(group), len(group)))
    totals.sum_duplicates()
    group = group.copy()
    attached = set()
    named = set()
    for best in np.argsort(-totals.data, kind="stable"):
        position = totals.row[best]
        place = totals.col[best], source_of_set[position]
        if position not in attached and place not in named:
            group[position] = totals.col[best]
            attached.add(position)
            named.add(place)
    return group


def consensus(weights: sp.csc_array, n_measuring: Array) -> tuple[Array, Array]:
    """The positions of a program's consensus genes by falling magnitude of their mean weights, and those weights.

    They are the genes that are in two of its sets or more, and in at least half of those that measured them.
    ``weights`` has shape ``(n_genes, n_sets)``, and ``n_measuring`` counts for each gene the sets that measured it.
    """
    n_containing = (weights != 0).sum(1)
    genes = np.flatnonzero((n_containing >= 2) & (2 * n_containing >= n_measuring))
    if not len(genes):
        return genes, np.zeros(0)
    relative = weights.tocsr()[genes].toarray() / (abs(weights).max(0).toarray().ravel() + 1e-30)
    relative *= np.where(relative[:, 0] @ relative < 0, -1, 1)  # a module and its mirror image are one
    magnitude = np.abs(relative).sum(1) / np.maximum(n_measuring[genes], 1)
    order = np.argsort(-magnitude, kind="stable")
    mean_weight = np.where(relative.sum(1) < 0, -magnitude, magnitude)[order]
    return genes[order], mean_weight / mean_weight[0]
