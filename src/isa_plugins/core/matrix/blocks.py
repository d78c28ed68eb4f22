"""Statistics of one block of rows, dense or CSR.

The kernels read both forms alike: flat values, row starts, and column indices that are None
for a dense block. They accumulate in float64 and treat NaN as missing.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..simd import kernel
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
    return Survey(*_survey(*flat(block), block.shape[1]))


@kernel
def _survey(values: Array, indices: Array | None, indptr: Array, width: int) -> tuple[Array, Array, Array, int, bool]:
    n = len(indptr) - 1
    low, high, stored = np.full(width, np.inf), np.full(width, -np.inf), np.zeros(width, np.int64)
    varies, nonzero, whole = np.zeros(n, np.bool_), 0, True
    for i in range(n):
        row_low, row_high = (0.0, 0.0) if indptr[i + 1] - indptr[i] < width else (np.inf, -np.inf)
        for k in range(indptr[i], indptr[i + 1]):
            j, x = k - indptr[i] if indices is None else indices[k], values[k]
            stored[j] += 1
            nonzero += x != 0
            if x == x:
                low[j], high[j] = min(low[j], x), max(high[j], x)
                row_low, row_high = min(row_low, x), max(row_high, x)
                whole = whole and x == np.floor(x)
        varies[i] = row_high > row_low
    for j in range(width):
        if stored[j] < n:
            low[j], high[j] = min(low[j], 0.0), max(high[j], 0.0)
    return low, high, varies, nonzero, whole


def central_sums(block: Matrix, groups: Array, n_groups: int) -> Array:
    """Count, mean, and sums of squared and cubed deviations: 4 by groups by genes."""
    return _central_sums(*flat(block), block.shape[1], groups, n_groups)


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
def _central_sums(values: Array, indices: Array | None, indptr: Array, width: int, groups: Array, n: int) -> Array:
    out, unstored = np.zeros((4, n, width)), np.zeros((n, width))
    count, mean, squares, cubes = out[0], out[1], out[2], out[3]
    sizes = np.zeros(n)
    for i, g in enumerate(groups):
        sizes[g] += 1
        for k in range(indptr[i], indptr[i + 1]):
            j, x = k - indptr[i] if indices is None else indices[k], values[k]
            unstored[g, j] -= 1
            if x == x:
                mean[g, j] += x
            else:
                count[g, j] -= 1
    for g in range(n):
        for j in range(width):
            count[g, j] += sizes[g]
            mean[g, j] /= max(count[g, j], 1.0)
            squares[g, j] = (unstored[g, j] + sizes[g]) * mean[g, j] ** 2
            cubes[g, j] = -squares[g, j] * mean[g, j]
    for i, g in enumerate(groups):
        for k in range(indptr[i], indptr[i + 1]):
            j = k - indptr[i] if indices is None else indices[k]
            d = values[k] - mean[g, j]
            if d == d:
                squares[g, j] += d * d
                cubes[g, j] += d * d * d
    return out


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
    return _row_totals(*flat(block), floor, np.count_nonzero(floor < 0))


@kernel
def _row_totals(values: Array, indices: Array | None, indptr: Array, floor: Array, zeros_above: int) -> Array:
    out = np.empty((len(indptr) - 1, 2))
    for i in range(len(out)):
        above, total = zeros_above, 0.0
        for k in range(indptr[i], indptr[i + 1]):
            j, x = k - indptr[i] if indices is None else indices[k], values[k]
            above += int(x > floor[j]) - int(floor[j] < 0)
            total += x if x == x else 0.0
        out[i, 0], out[i, 1] = above, total
    return out
