"""Which gene sets of different sources are the same program."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.stats import hypergeom

from ..types import Array

#: Only well-measured genes get into modules, so unrelated ones overlap as if drawn from this share of the genes.
_ELIGIBLE = 0.5
#: Two catalogues say nothing of the genes that they leave out, and are taken to draw from a genome.
_GENOME = 20_000
#: Sets of a few genes in common are neighbours or paralogues, and no program.
_FEWEST = 3
#: The least cosine of two sets that are one program. A module of 25 genes, 15 of them in a set of 200, reaches it.
ALIKE = 0.2


class Source(NamedTuple):
    """Weighted gene sets, over the genes of all sources."""

    weights: sp.csc_array
    #: The genes that could have been in its sets. None for a catalogue.
    measured: Array | None


class Links(NamedTuple):
    """Pairs of sets that share genes."""

    first: Array
    second: Array
    n_shared: Array
    similarity: Array
    p_value: Array


def compare(first: Source, second: Source) -> Links:
    """Cosines and hypergeometric p-values, over the genes that both sources measured."""
    masks = [source.measured for source in (first, second) if source.measured is not None]
    genes = np.flatnonzero(np.all(masks, axis=0)) if masks else np.arange(first.weights.shape[0])
    a, b = first.weights[genes], second.weights[genes]
    shared = sp.coo_array((a != 0).astype(int).T @ (b != 0).astype(int))
    i, j, count = (x[shared.data >= _FEWEST] for x in (shared.row, shared.col, shared.data))
    sizes, lengths = (a != 0).sum(0)[i], np.sqrt(a.power(2).sum(0)[i] * b.power(2).sum(0)[j])
    others = (b != 0).sum(0)[j]
    pool = np.maximum(int(_ELIGIBLE * (len(genes) if masks else _GENOME)), sizes + others - count)
    products = np.abs(sp.csr_array(a.T @ b)[i, j]) if len(i) else np.zeros(0)
    return Links(i, j, count, products / lengths, hypergeom.sf(count - 1, pool, sizes, others))


def programs(sources: Sequence[Source], alpha: float, min_similarity: float) -> tuple[Array, Array, Array]:
    """For the sets of all sources in turn: a program's number, and the similarity and p-value of its best link in it.

    P-values are adjusted by Bonferroni's method over all pairs. Groups are joined from the best link down, if they
    have no source in common and half of their pairs are linked.
    """
    counts = [source.weights.shape[1] for source in sources]
    starts, owner = np.cumsum([0, *counts]), np.repeat(np.arange(len(sources)), counts)
    n_pairs, links = (sum(counts) ** 2 - sum(n * n for n in counts)) // 2, {}
    for a, b in combinations(range(len(sources)), 2):
        for i, j, _, similarity, p in zip(*compare(sources[a], sources[b]), strict=True):
            if similarity >= min_similarity and p * n_pairs <= alpha:
                links[starts[a] + i, starts[b] + j] = similarity, p * n_pairs
    groups, order = [[k] for k in range(len(owner))], sorted(links, key=lambda pair: -links[pair][0])
    for i, j in order:
        one, other = groups[i], groups[j]
        linked = sum((min(k, m), max(k, m)) in links for k in one for m in other)
        if set(owner[one]).isdisjoint(owner[other]) and 2 * linked >= len(one) * len(other):
            one.extend(other)
            for k in other:
                groups[k] = one
    best = np.full((len(owner), 2), np.nan)
    for i, j in reversed(order):
        if groups[i] is groups[j]:
            best[[i, j]] = links[i, j]
    return np.unique([min(group) for group in groups], return_inverse=True)[1], best[:, 0], best[:, 1]


def consensus(weights: Array, measured: Array) -> Array:
    """From genes by sets: the genes of two sets or more, and of half of those that measured them, best first."""
    count, chances = np.count_nonzero(weights, axis=1), np.maximum(measured.sum(1), 1)
    height = (np.abs(weights) / (np.abs(weights).max(0) + 1e-30)).sum(1) / chances
    genes = np.flatnonzero((count >= 2) & (2 * count >= chances))
    return genes[np.argsort(-height[genes], kind="stable")]
