"""Statistics of one block of rows, dense or CSR.

The kernels read both forms alike, as the three arrays that `flat` gives. They accumulate in float64 and treat NaN as
missing. They visit only the stored entries, so their callers account for the zeros that a sparse block leaves out.
Their indices are unsigned, which spares Numba's check for negative ones.
"""

from math import isnan
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..compute.jit import kernel
from ..compute.parallel import pmap, spans
from ..types import Array, Matrix

#: A dense block is transposed in strips of this many rows, which stay in the cache.
_STRIP_ROWS = 128


def canonical(block: Any) -> Matrix:
    """The block as a C-ordered float array, or as a CSR array without duplicates. The input is never changed."""
    dtype = np.float32 if np.can_cast(block.dtype, np.float32) else np.float64
    if not sp.issparse(block):
        unmasked = np.ma.filled(block.astype(dtype, copy=False), np.nan)
        return np.ascontiguousarray(unmasked)
    csr = sp.csr_array(block, dtype=dtype)
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    return csr


def flat(block: Matrix) -> tuple[Array, Array | None, Array]:
    """The block's values, column indices and row starts, as in CSR. A dense block has None for the indices.

    Numba compiles a kernel again for each type of array, and read-only arrays are a type of their own. So the values
    and indices are always read-only, and the index types are fixed.
    """
    if isinstance(block, np.ndarray):
        row_starts = np.arange(len(block) + 1) * block.shape[1]
        return _read_only(block.reshape(-1)), None, row_starts
    indices = block.indices.astype(np.int32, copy=False)
    return _read_only(block.data), _read_only(indices), block.indptr.astype(np.int64)


def _read_only(array: Array) -> Array:
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def transposed(block: Matrix) -> Matrix:
    """The transpose, stored by rows."""
    if not isinstance(block, np.ndarray):
        return sp.csr_array(block.T)
    out = np.empty(block.shape[::-1], block.dtype)

    def copy_strip(rows: slice) -> None:
        out[:, rows] = block[rows].T

    pmap(copy_strip, spans(len(block), _STRIP_ROWS))
    return out


class Survey(NamedTuple):
    """What one pass tells about a block."""

    #: Each gene's lowest and highest value. A gene without any value has inf and -inf.
    var_min: Array
    var_max: Array
    #: Whether each observation has two different values.
    obs_varies: Array
    #: The number of entries that are not 0, with the missing ones.
    n_nonzero: int
    whole_numbers: bool


def survey(block: Matrix) -> Survey:
    """Each gene's range, which rows vary, and what kind of numbers the block holds."""
    n_obs, n_vars = block.shape
    var_min = np.full(n_vars, np.inf)
    var_max = np.full(n_vars, -np.inf)
    n_stored = np.zeros(n_vars, np.int64)
    obs_varies = np.zeros(n_obs, bool)
    n_nonzero, whole_numbers = _survey(*flat(block), var_min, var_max, n_stored, obs_varies)

    has_unstored_zeros = n_stored < n_obs
    var_min[has_unstored_zeros & (var_min > 0)] = 0
    var_max[has_unstored_zeros & (var_max < 0)] = 0
    return Survey(var_min, var_max, obs_varies, n_nonzero, whole_numbers)


@kernel
def _survey(
    values: Array, indices: Array | None, indptr: Array, var_min: Array, var_max: Array, n_stored: Array, varies: Array
) -> tuple[int, bool]:
    """Fill in the last four arrays. Returns the number of non-zero values, and whether all are whole numbers."""
    n_nonzero = 0
    whole_numbers = True
    for row in range(len(varies)):
        start = np.uint64(indptr[row])
        stop = np.uint64(indptr[row + 1])
        # A row varies if any value differs from its first. If it has unstored zeros, one of those is the first.
        first_value = 0.0 if stop - start < len(var_min) else np.nan
        for entry in range(start, stop):
            gene = entry - start if indices is None else np.uint64(indices[entry])
            value = np.float64(values[entry])
            n_stored[gene] += 1
            n_nonzero += value != 0
            if not isnan(value):
                var_min[gene] = value if value < var_min[gene] else var_min[gene]
                var_max[gene] = value if value > var_max[gene] else var_max[gene]
                first_value = value if isnan(first_value) else first_value
                varies[row] |= value != first_value
                whole_numbers = whole_numbers and value == np.floor(value)
    return n_nonzero, whole_numbers


def central_sums(block: Matrix, groups: Array, n_groups: int) -> Array:
    """Each gene's count, mean, and sums of squared and cubed deviations. Shape ``(4, n_groups, n_vars)``.

    It takes two passes, the second about the means, as raw powers would cancel badly where a mean is large.
    """
    origin = np.zeros((n_groups, block.shape[1]))
    n_present, total, _, _, n_stored = _power_sums(block, groups, origin)
    n_zeros = np.bincount(groups, minlength=n_groups)[:, None] - n_stored
    count = n_present + n_zeros
    mean = total / np.maximum(count, 1)

    _, _, squares, cubes, _ = _power_sums(block, groups, mean)
    squares_of_zeros = n_zeros * mean * mean  # each unstored zero deviates by -mean
    return np.stack([count, mean, squares + squares_of_zeros, cubes - squares_of_zeros * mean])


def merged_sums(first: Array, second: Array) -> Array:
    """The `central_sums` of two blocks together, by the pairwise update of Chan, Golub and LeVeque."""
    first_count, first_mean, first_squares, first_cubes = first
    second_count, second_mean, second_squares, second_cubes = second
    count = first_count + second_count
    mean = first_mean + (second_mean - first_mean) * (second_count / np.maximum(count, 1))
    squares = first_squares + second_squares
    cubes = first_cubes + second_cubes
    # Each block's sums are about the block's mean, and must be moved to the joint one.
    for block_count, block_mean, block_squares, _ in (first, second):
        shift = block_mean - mean
        between_squares = block_count * shift * shift
        squares += between_squares
        cubes += (3 * block_squares + between_squares) * shift
    return np.stack([count, mean, squares, cubes])


def _power_sums(block: Matrix, groups: Array, centre: Array) -> Array:
    """Sums over the stored values of each group and gene. Shape ``(5, n_groups, n_vars)``.

    The first four are of the powers 0 to 3 of the deviations from ``centre``. The last is the number of stored
    values, missing or not.
    """
    sums = np.zeros((5, *centre.shape))
    _add_powers(*flat(block), groups, centre, sums)
    return sums


@kernel
def _add_powers(values: Array, indices: Array | None, indptr: Array, groups: Array, centre: Array, sums: Array) -> None:
    for row in range(len(groups)):
        group = np.uint64(groups[row])
        start = np.uint64(indptr[row])
        for entry in range(start, np.uint64(indptr[row + 1])):
            gene = entry - start if indices is None else np.uint64(indices[entry])
            deviation = values[entry] - centre[group, gene]
            sums[4, group, gene] += 1
            if not isnan(deviation):
                sums[0, group, gene] += 1
                sums[1, group, gene] += deviation
                sums[2, group, gene] += deviation * deviation
                sums[3, group, gene] += deviation * deviation * deviation


def n_positive(block: Matrix) -> Array:
    """The number of positive entries in each row, which are the detected genes of logged or scaled counts."""
    return row_totals(block, np.zeros(block.shape[1]))[:, 0]


def row_totals(block: Matrix, floor: Array) -> Array:
    """For each row, the number of entries above their gene's ``floor``, and the sum. Shape ``(n_obs, 2)``."""
    totals = np.empty((block.shape[0], 2))
    _row_totals(*flat(block), floor, totals)
    # The kernel counts how many more entries are above the floor than in a row of zeros.
    totals[:, 0] += np.count_nonzero(floor < 0)
    return totals


@kernel
def _row_totals(values: Array, indices: Array | None, indptr: Array, floor: Array, totals: Array) -> None:
    for row in range(len(totals)):
        n_above = 0
        row_sum = 0.0
        start = np.uint64(indptr[row])
        for entry in range(start, np.uint64(indptr[row + 1])):
            gene = entry - start if indices is None else np.uint64(indices[entry])
            value = values[entry]
            n_above += int(value > floor[gene]) - int(floor[gene] < 0)
            row_sum += 0.0 if isnan(value) else value
        totals[row, 0] = n_above
        totals[row, 1] = row_sum
