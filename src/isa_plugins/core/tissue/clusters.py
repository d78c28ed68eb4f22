"""Regions as clusters of smoothed scores, by bisecting k-means and merging."""

import numpy as np

from ..compute.linalg import unit_rows
from ..types import Array
from .patterns import MOST_PATTERNS

#: Regions whose centres have this cosine are one, unless a gap parts them.
_SAME = 0.5
#: A gap is so many standard deviations between the centres. The halves of one region reach 3.5.
_GAP = 4.0


def region_centres(points: Array, most: int) -> Array:
    """The centres, a row each. The widest cluster is split in turn, and then those that are alike are merged."""
    labels = np.zeros(len(points), int)
    for _ in range(min(2 * most, MOST_PATTERNS)):
        labels, centres = _k_means(points, _widest_split(points, labels))
    while True:
        gaps = _gaps_of_similar(points, labels, centres)
        if not gaps or (min(gaps.values()) > _GAP and len(centres) <= most):
            break
        small, large = min(gaps, key=gaps.__getitem__)
        labels, centres = _k_means(points, np.where(labels == small, large, labels))
    # Where a gap parts two similar regions, the smaller is an overlap. Its profile is what it has of its own.
    directions = unit_rows(centres)
    for small, large in gaps:
        centres[small] -= (centres[small] @ directions[large]) * directions[large]
    return centres


def _widest_split(points: Array, labels: Array) -> Array:
    """The labels with the cluster of the largest variance split along its first principal component."""
    n_clusters = labels.max() + 1
    clusters = [points[labels == k] - points[labels == k].mean(0) for k in range(n_clusters)]
    decompositions = [np.linalg.eigh(cluster.T @ cluster) for cluster in clusters]
    widest = int(np.argmax([eigenvalues[-1] for eigenvalues, _ in decompositions]))
    axis = decompositions[widest].eigenvectors[:, -1]
    split = labels.copy()
    split[np.flatnonzero(labels == widest)[clusters[widest] @ axis > 0]] = n_clusters
    return split


def _gaps_of_similar(points: Array, labels: Array, centres: Array) -> dict[tuple[int, int], float]:
    """For each pair of similar clusters, the smaller first: their distance in standard deviations along it."""
    directions = unit_rows(centres)
    cosines = np.triu(directions @ directions.T, 1)
    sizes = np.bincount(labels)
    gaps = {}
    for pair in zip(*np.nonzero(cosines > _SAME), strict=True):
        small, large = sorted(pair, key=sizes.__getitem__)
        line = centres[small] - centres[large]
        variance = np.mean([(points[labels == k] @ line).var() for k in pair])
        gaps[small, large] = line @ line / np.sqrt(variance + 1e-30)
    return gaps


def _k_means(points: Array, labels: Array) -> tuple[Array, Array]:
    """Lloyd's algorithm from these labels. Returns labels that count from 0 without holes, and their centres."""
    for _ in range(100):
        _, current = np.unique(labels, return_inverse=True)
        centres = np.array([points[current == k].mean(0) for k in range(current.max() + 1)])
        labels = (points @ centres.T - np.square(centres).sum(1) / 2).argmax(1)
        if np.array_equal(labels, current):
            break
    return current, centres
