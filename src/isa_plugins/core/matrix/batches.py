"""Batches: groups of observations whose differences are not to count as modules.

An array named ``batches`` has shape ``(n_obs,)``, and holds each observation's batch as a code from 0 up.
"""

import numpy as np
import scipy.sparse as sp

from ..blocks.moments import Moments
from ..compute.jit import fast_kernel
from ..types import Array

#: A gene less skewed than this is called common: it is detected in a fifth of the cells or more.
COMMON_BELOW_SKEW = 1.5
#: Among this many observations, a common gene is hardly ever constant by chance.
MIN_OBS_FOR_GAPS = 30
#: A batch has gaps if at least this share of the common genes are constant in it, and at least this number.
#: Batches that only hold different cell types differ in fewer.
_MIN_GAP_SHARE = 0.1
_MIN_GAP_COUNT = 5


def indicators(batches: Array) -> sp.csc_array:
    """The one-hot coding of the batches. Shape ``(n_obs, n_batches)``."""
    n_obs = len(batches)
    return sp.csc_array((np.ones(n_obs, np.float32), (np.arange(n_obs), batches)))


def means(values: Array, batches: Array, prior: float = 0) -> Array:
    """The mean of each column of ``values`` in each batch. Shape ``(n_batches, n_columns)``.

    A ``prior`` shrinks the means towards 0, as if each batch had so many more observations with the value 0.
    """
    sums = indicators(batches).T @ values
    sizes = np.maximum(np.bincount(batches) + prior, 1)
    return sums / sizes[:, None]


def centred(values: Array, batches: Array) -> Array:
    """Each column less its mean in each batch, as float32. Shape ``(n_obs, n_columns)``.

    With a single batch there is no batch effect to remove, and ``values`` itself is returned, not centred.
    """
    if not batches.any():
        return values
    rows = np.array(values.T, np.float32, order="C")
    return centre_rows(rows, batches).T


def centre_rows(rows: Array, batches: Array) -> Array:
    """Subtract from each row its mean in each batch, in place. Returns ``rows``, of shape ``(n_rows, n_obs)``."""
    sizes = np.maximum(np.bincount(batches), 1)
    _centre_rows(rows, batches, sizes, np.empty(len(sizes)))
    return rows


@fast_kernel
def _centre_rows(rows: Array, batches: Array, sizes: Array, batch_means: Array) -> None:
    """``batch_means`` is scratch space. Unsigned indices spare Numba's check for negative ones."""
    for row in range(len(rows)):
        for batch in range(len(batch_means)):
            batch_means[batch] = 0
        for obs in range(len(batches)):
            batch_means[np.uint64(batches[obs])] += rows[row, obs]
        for batch in range(len(batch_means)):
            batch_means[batch] /= sizes[batch]
        for obs in range(len(batches)):
            rows[row, obs] -= batch_means[np.uint64(batches[obs])]


def gaps(within: Moments, sizes: Array, common: Array) -> Array:
    """A mask of the genes that each batch did not measure. Shape ``(n_batches, n_vars)``.

    An outer join of data sets fills such gaps with NaN if the data is dense, and with zeros if it is sparse. Zeros
    could be real, so constant genes count as gaps only in a batch where many common genes are constant. A shallow
    batch misses genes by chance, and then has as many that it detects only once or twice (Good and Turing).

    Parameters
    ----------
    within
        The genes' moments in each batch. Shape ``(n_batches, n_vars)``.
    sizes
        The number of observations in each batch.
    common
        A mask of the widely detected genes.
    """
    n, _, std, skew = within
    is_missing = (n == 0) & (sizes[:, None] > 0)
    is_constant = (std == 0) & (n >= MIN_OBS_FOR_GAPS)
    is_nearly_constant = skew > np.sqrt(n / 3)  # the skew of k equal counts among n zeros is about sqrt(n / k)
    n_beyond_chance = is_constant[:, common].sum(1) - is_nearly_constant[:, common].sum(1)
    is_zero_filled = n_beyond_chance >= max(_MIN_GAP_SHARE * common.sum(), _MIN_GAP_COUNT)
    return is_missing | (is_constant & is_zero_filled[:, None])
