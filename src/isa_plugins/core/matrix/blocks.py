"""Statistics of one block of rows, dense or CSR.

The kernels read both forms alike: flat values, row starts, and column indices that are None
for a dense block. They accumulate in float64 and treat NaN as missing.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..compute.jit import kernel
from ..compute.parallel import pmap, spans
from ..types import Array, Matrix


def canonical(block: Any) -> Matrix:
    """A C-ordered float array, or a CSR array without duplicates. The input is never changed."""
    dtype = np.float32 if np.can_cast(block.dtype, np.float32) else np.float64
    if not sp.issparse(block):
        return np.ascontiguousarray(np.ma.filled(block.astype(dtype, copy=False), np.nan))
    csr = sp.csr_array(block, dtype=dtype)
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    return csr


def flat(block: Matrix) -> tuple[Array, Array | None, Array]:
    """Values, column indices and row starts, always read-only so that each kernel compiles once."""
    if isinstance(block, np.ndarray):
        return _frozen(block.reshape(-1)), None, np.arange(len(block) + 1) * block.shape[1]
    indices = block.indices.astype(np.int32, copy=False)
    return _frozen(block.data), _frozen(indices), block.indptr.astype(np.int64)


def transposed(block: Matrix) -> Matrix:
    """A row for each column. A dense block is copied in strips, which stay in the cache."""
    if not isinstance(block, np.ndarray):
        return sp.csr_array(block.T)
    out = np.empty(block.shape[::-1], block.dtype)
    pmap(lambda rows: np.copyto(out[:, rows], block[rows].T), spans(len(block), 128))
    return out


def _frozen(array: Array) -> Array:
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


class Survey(NamedTuple):
    """What one pass tells about a block."""

    var_min: Array
    var_max: Array
    obs_varies: Array
    n_nonzero: int
    whole_numbers: bool


def survey(block: Matrix) -> Survey:
    """Each gene's range, which rows vary, and what kind of numbers the block holds."""
    (n, width), (values, indices, indptr) = block.shape, flat(block)
    low, high, stored = np.full(width, np.inf), np.full(width, -np.inf), np.zeros(width, np.int64)
    nonzero, whole = _survey(values, indices, indptr, low, high, stored, varies := np.zeros(n, bool))
    zero = np.where(stored < n, 0.0, np.nan)
    return Survey(np.fmin(low, zero), np.fmax(high, zero), varies, nonzero, whole)


@kernel
def _survey(
    values: Array, indices: Array | None, indptr: Array, low: Array, high: Array, stored: Array, varies: Array
) -> tuple[int, bool]:
    nonzero, whole = 0, True
    for i in range(len(varies)):
        start, stop = np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        first = 0.0 if stop - start < len(low) else np.nan
        for k in range(start, stop):
            j, x = k - start if indices is None else np.uint64(indices[k]), np.float64(values[k])
            stored[j] += 1
            nonzero += x != 0
            if x == x:
                low[j], high[j] = x if x < low[j] else low[j], x if x > high[j] else high[j]
                first = first if first == first else x
                varies[i] |= x != first
                whole = whole and x == np.floor(x)
    return nonzero, whole


def central_sums(block: Matrix, groups: Array, n_groups: int) -> Array:
    """Count, mean, and sums of squared and cubed deviations: 4 by groups by genes."""
    arrays, shape = flat(block), (n_groups, block.shape[1])
    _powers(*arrays, groups, np.zeros(shape), raw := np.zeros((5, *shape)))
    unstored = np.bincount(groups, minlength=n_groups)[:, None] - raw[4]
    count = raw[0] + unstored
    mean = raw[1] / np.maximum(count, 1)
    _powers(*arrays, groups, mean, central := np.zeros((5, *shape)))
    of_zeros = unstored * mean * mean
    return np.stack([count, mean, central[2] + of_zeros, central[3] - of_zeros * mean])


def merged_sums(first: Array, second: Array) -> Array:
    """The `central_sums` of two blocks together."""
    n = first[0] + second[0]
    mean = first[1] + (second[1] - first[1]) * (second[0] / np.maximum(n, 1))
    out = np.stack([n, mean, first[2] + second[2], first[3] + second[3]])
    for count, own, squares, _ in (first, second):
        shift = own - mean
        out[2] += count * shift * shift
        out[3] += (3 * squares + count * shift * shift) * shift
    return out


@kernel
def _powers(values: Array, indices: Array | None, indptr: Array, groups: Array, center: Array, out: Array) -> None:
    """Add up the powers 0 to 3 of the stored values about ``center``. Last comes their number, missing or not."""
    for i in range(len(groups)):
        g, start = np.uint64(groups[i]), np.uint64(indptr[i])
        for k in range(start, np.uint64(indptr[i + 1])):
            j = k - start if indices is None else np.uint64(indices[k])
            d = values[k] - center[g, j]
            out[4, g, j] += 1
            if d == d:
                out[0, g, j] += 1
                out[1, g, j] += d
                out[2, g, j] += d * d
                out[3, g, j] += d * d * d


def lower_edge(block: Matrix) -> float:
    """For the median gene, the length of its lower tail over that of its upper. It is 1 if rows are too few to tell."""
    part = block[:: len(range(0, block.shape[0], 2000)), :: len(range(0, block.shape[1], 500))]
    part = part if isinstance(part, np.ndarray) else part.toarray()
    ordered, n = np.sort(part, axis=0), (part == part).sum(0)
    if not (enough := n >= 30).any():
        return 1.0
    low, start, end, high = np.take_along_axis(ordered, np.outer([0.02, 0.2, 0.8, 0.98], n).astype(int), 0)[:, enough]
    return float(np.median((start - low + 1e-30) / (high - end + 1e-30)))


def n_positive(block: Matrix) -> Array:
    """Per row: the number of positive entries, which are the detected genes of logged or scaled counts."""
    return row_totals(block, np.zeros(block.shape[1]))[:, 0]


def row_totals(block: Matrix, floor: Array) -> Array:
    """Per row: the number of entries above their gene's ``floor``, and the sum."""
    _row_totals(*flat(block), floor, out := np.empty((block.shape[0], 2)))
    return out + np.array([np.count_nonzero(floor < 0), 0])


@kernel
def _row_totals(values: Array, indices: Array | None, indptr: Array, floor: Array, out: Array) -> None:
    for i in range(len(out)):
        above, total, start = 0, 0.0, np.uint64(indptr[i])
        for k in range(start, np.uint64(indptr[i + 1])):
            least, x = floor[k - start if indices is None else np.uint64(indices[k])], values[k]
            above += int(x > least) - int(least < 0)
            total += x if x == x else 0.0
        out[i, 0], out[i, 1] = above, total
