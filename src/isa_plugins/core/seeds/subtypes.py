"""Seeds for subtypes. One that is lost in the noise of all cells stands out among the cells of its type."""

from functools import partial

import numpy as np

from ..search.carriers import prevalence
from ..search.context import Context
from ..types import Array
from .common import leading, peaks, power_sums, rotated, starts, without

#: A module is looked into from this many cells, and if it has at most this share of all. Else little noise is shed.
_FEWEST, _MOST = 300, 0.25
#: Vectors for each module, and the genes that they are made of: the least skewed, as a few counts make no subtype.
_COUNT, _GENES = 6, 1500


def inside(activity: Array, chosen: Array, context: Context) -> Array:
    """Genes by seeds: the singular vectors of what all activities leave, in the cells of each ``chosen`` one.

    The cells with the least of any module count as one more type.
    """
    data, share, seeds = context.data, prevalence(activity), [np.zeros((context.data.shape[1], 0), np.float32)]
    if data.shape[0] * _MOST < _FEWEST:
        return seeds[0]
    chosen, total = chosen & (share * data.shape[0] >= _FEWEST) & (share <= _MOST), activity.sum(0)
    groups = [own > np.sqrt(np.sum(own**4) / (own @ own)) / 3 for own in activity[chosen]]
    genes = np.sort(np.argsort(data.moments().skew, kind="stable")[:_GENES])
    X, start = data.X[:, genes], starts(context, 16)[genes]
    for cells in map(np.flatnonzero, [*groups, total <= np.partition(total, _FEWEST)[_FEWEST]]):
        values = X[cells] if isinstance(X, np.ndarray) else X[cells].toarray()
        values = np.nan_to_num((values - data.moments().mean[genes]) / data.moments().std[genes]).astype(np.float32)
        known = np.column_stack([context.covariates[cells], activity[:, cells].T])
        basis, sizes, _ = np.linalg.svd(known / (np.linalg.norm(known, axis=0) + 1e-30), full_matrices=False)
        values = without(basis[:, sizes > 1e-2].astype(np.float32), values)
        values /= np.maximum(values.std(0), 1)
        if not (vectors := leading(partial(_round_trip, values), start)).size:
            continue
        vectors = rotated(vectors[:, -_COUNT:])
        seeds.append(np.zeros((data.shape[1], vectors.shape[1]), np.float32))
        seeds[-1][genes] = peaks(vectors * np.where(power_sums(vectors, 3) < 0, -1, 1))
    return np.hstack(seeds)


def _round_trip(values: Array, vectors: Array) -> Array:
    return values.T @ (values @ vectors)
