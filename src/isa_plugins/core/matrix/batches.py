"""Batches: groups of observations whose differences are not to count. Each observation has a code from 0 up."""

import numpy as np
import scipy.sparse as sp

from ..compute.jit import fast_kernel
from ..types import Array

#: A gene less skewed than this is detected in a fifth of the cells or more.
COMMON_BELOW = 1.5
#: Among this many observations, such a gene is hardly ever constant by chance.
ENOUGH = 30
#: A batch has gaps if it lacks this share of the common genes, and this many. Cell types differ in fewer.
_GAPS = 0.1, 5


def indicators(batches: Array) -> sp.csc_array:
    """Observations by batches: 1 where one belongs to the other."""
    return sp.csc_array((np.ones(len(batches), np.float32), (np.arange(len(batches)), batches)))


def means(values: Array, batches: Array, prior: float = 0) -> Array:
    """Batches by columns: the means of ``values``, as if each batch had ``prior`` more observations at 0."""
    return indicators(batches).T @ values / np.maximum(np.bincount(batches) + prior, 1)[:, None]


def centred(values: Array, batches: Array) -> Array:
    """Each column less its mean in each batch. With a single batch it stays as it is."""
    return centre_rows(np.array(values.T, np.float32, order="C"), batches).T if batches.any() else values


def centre_rows(rows: Array, batches: Array) -> Array:
    """The same for rows, in place."""
    sizes = np.maximum(np.bincount(batches), 1)
    _centre_rows(rows, batches, sizes, np.empty(len(sizes)))
    return rows


@fast_kernel
def _centre_rows(rows: Array, batches: Array, sizes: Array, level: Array) -> None:
    for s in range(len(rows)):
        for b in range(len(level)):
            level[b] = 0
        for i in range(len(batches)):
            level[np.uint64(batches[i])] += rows[s, i]
        for b in range(len(level)):
            level[b] /= sizes[b]
        for i in range(len(batches)):
            rows[s, i] -= level[np.uint64(batches[i])]


def gaps(n: Array, std: Array, sizes: Array, common: Array) -> Array:
    """Batches by genes: which were not measured, given the count and deviation of each gene in each batch.

    An outer join leaves NaN in dense data and zeros in sparse. Those show in the ``common`` genes.
    """
    flat = (std == 0) & (n >= ENOUGH)
    has_gaps = flat[:, common].sum(1) >= max(_GAPS[0] * common.sum(), _GAPS[1])
    return ((n == 0) & (sizes[:, None] > 0)) | (flat & has_gaps[:, None])
