"""Normalizations that shift and scale, and so need not fill in a sparse matrix."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..blocks.moments import group_codes
from ..blocks.summaries import flat
from ..blocks.transformed import obs_factors, transformed
from ..compute.jit import fast_kernel
from ..types import Array, Matrix


@dataclass(frozen=True, kw_only=True, eq=False)
class Scaling:
    """A description of how to normalize the matrix. A normalizer returns two of these.

    The package applies the steps itself, in the order of the fields. It centres sparse data without making it dense,
    and works through large data block by block. After the last step, missing values are set to 0.
    """

    #: A number for each observation, by which its values are multiplied. An example is 1 over its size factor.
    obs_factor: ArrayLike | None = None
    #: A function, such as ``np.log1p``, that takes a dense or sparse block of rows and returns one of the same shape.
    #: A row's result must not depend on the other rows.
    transform: Callable[[Matrix], Matrix] | None = None
    #: An integer code from 0 up for each observation, to centre and scale groups such as batches separately.
    #: ``var_center`` and ``var_scale`` may then be groups by genes.
    groups: ArrayLike | None = None
    #: The column of ``obs`` from which ``groups`` was made. `tl.score` needs it to group new data in the same way.
    groups_from: str | None = None
    #: The value to subtract from each gene: one number, or one for each gene.
    var_center: ArrayLike = 0.0
    #: The value by which each gene is then divided. A gene whose scale is 0 is set to 0.
    var_scale: ArrayLike = 1.0
    #: Whether each observation is then centred and scaled to unit length.
    standardize_obs: bool = False
    #: Any numbers or arrays that were estimated from the data for ``obs_factor`` or ``transform``. They are stored with
    #: the result. `tl.score` passes them back as ``data.state``, so that new data is normalized in the same way.
    state: Mapping[str, ArrayLike] = field(default_factory=dict)
    #: Like ``state``, for arrays whose last axis is the genes. They come back subset to the genes of the new data.
    var_state: Mapping[str, ArrayLike] = field(default_factory=dict)


def checked(scaling: Scaling, shape: tuple[int, int]) -> Scaling:
    """The same recipe with explicit groups, and with the gene arrays as groups by genes."""
    n_obs, n_vars = shape
    groups = group_codes(scaling.groups, n_obs)
    by_group = int(groups.max(initial=0)) + 1, n_vars
    center = _gene_array("var_center", scaling.var_center, by_group)
    scale = _gene_array("var_scale", scaling.var_scale, by_group)
    for name, values in (*scaling.state.items(), *scaling.var_state.items()):
        if not (isinstance(name, str) and name.isidentifier()) or np.asarray(values).dtype.kind not in "biuf":
            raise ValueError(f"the state {name!r} cannot be stored; give numbers under a plain name")
    for name, values in scaling.var_state.items():
        if np.shape(values)[-1:] != (n_vars,):
            raise ValueError(
                f"var_state[{name!r}] has shape {np.shape(values)}; its last axis must be the {n_vars} genes"
            )
    factor = obs_factors(scaling.obs_factor, n_obs)
    return replace(scaling, obs_factor=factor, groups=groups, var_center=center, var_scale=scale)


def _gene_array(name: str, given: ArrayLike, shape: tuple[int, int]) -> Array:
    values = np.asarray(given, dtype=np.float64)
    if values.shape not in ((), shape[1:], shape):
        raise ValueError(f"{name} has shape {values.shape}; give a number, one per gene, or shape {shape}")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinity; use 0 for genes that should not count")
    return np.broadcast_to(values, shape).copy()


def for_rows(scaling: Scaling, span: slice) -> Scaling:
    """The part of a checked recipe that one block of rows needs."""
    return replace(
        scaling,
        groups=np.asarray(scaling.groups)[span],
        obs_factor=None if scaling.obs_factor is None else np.asarray(scaling.obs_factor)[span],
    )


class Normalized(NamedTuple):
    """A normalized matrix: ``stored + left @ right``. A dense one has no low-rank part."""

    stored: Matrix
    left: Array
    right: Array
    #: The variance of each row.
    obs_variance: Array

    def to_dense(self) -> Array:
        """The whole matrix. Of a dense one, this is ``stored`` itself."""
        if isinstance(self.stored, np.ndarray):
            return self.stored
        return self.stored.toarray() + self.left.dot(self.right)


class _Genes(NamedTuple):
    """What the kernel needs of each gene. The first three have shape ``(n_groups, n_vars)``."""

    center: Array
    factor: Array
    #: What an unstored zero becomes. It is 0 for a gene that is stored in full.
    zero: Array
    #: For each group: the sum of ``zero``, and that of its squares.
    zero_sum: Array
    zero_squares: Array
    #: 1 for the genes that have unstored zeros, and else 0. Shape ``(n_vars,)``.
    has_zeros: Array


class _RowStatistics(NamedTuple):
    """What is subtracted from each row, what it is then multiplied by, and its variance after that."""

    shift: Array
    gain: Array
    variance: Array


def normalize(block: Matrix, scaling: Scaling) -> Normalized:
    """Apply a checked recipe to a block of rows."""
    block = transformed(block, scaling.transform, scaling.obs_factor)
    n_obs, n_vars = block.shape
    groups = np.asarray(scaling.groups)
    genes = _genes(block, scaling)
    values, indices, indptr = flat(block)
    normalized = np.empty(len(values), np.float32)
    rows = _RowStatistics(*np.zeros((3, n_obs)))
    scratch = np.empty(n_vars)
    _normalize((values, indptr, groups), indices, genes, scaling.standardize_obs, scratch, normalized, rows)
    if not np.isfinite(rows.variance).all():
        raise ValueError("the normalized values are infinite")
    if isinstance(block, np.ndarray):
        no_left = np.zeros((n_obs, 0), np.float32)
        no_right = np.zeros((0, n_vars), np.float32)
        return Normalized(normalized.reshape(n_obs, n_vars), no_left, no_right, rows.variance)

    # What the zeros become is a term for each group, and one for the shift of the rows.
    left = np.zeros((n_obs, len(genes.zero) + 1), np.float32)
    left[np.arange(n_obs), groups] = rows.gain
    left[:, -1] = -rows.shift * rows.gain
    right = np.vstack([genes.zero, genes.has_zeros]).astype(np.float32)
    used = left.any(0) & right.any(1)
    stored = sp.csr_array(block.shape, dtype=np.float32)  # the constructor would copy and check the arrays
    stored.data = normalized
    stored.indices = block.indices
    stored.indptr = block.indptr
    return Normalized(stored, np.ascontiguousarray(left[:, used]), right[used], rows.variance)


def _genes(block: Matrix, scaling: Scaling) -> _Genes:
    n_obs, n_vars = block.shape
    center = np.ascontiguousarray(scaling.var_center)
    scale = np.ascontiguousarray(scaling.var_scale)
    factor = np.divide(1, scale, out=np.zeros_like(scale), where=scale != 0)
    # A gene that is stored in full is centred explicitly, as a large mean would cancel badly in float32.
    has_zeros = np.zeros(n_vars)
    if not isinstance(block, np.ndarray):
        has_zeros[np.bincount(block.indices, minlength=n_vars) < n_obs] = 1
    zero = -center * factor * has_zeros
    return _Genes(center, factor, zero, zero.sum(1), (zero * zero).sum(1), has_zeros)


@fast_kernel
def _normalize(
    block: tuple[Array, Array, Array],
    indices: Array | None,
    genes: _Genes,
    standardize: bool,
    scaled: Array,
    out: Array,
    rows: _RowStatistics,
) -> None:
    """Fill ``out`` with the normalized values less the low-rank term, and ``rows`` with each row's statistics.

    ``block`` holds the values, the rows' starts and the rows' groups. A dense block has no ``indices``.
    ``scaled`` is a row to work in. NaN is missing, and is the only value that differs from itself.
    """
    values, indptr, groups = block
    center, factor, zero, zero_sum, zero_squares, has_zeros = genes
    n_vars = len(has_zeros)
    for i in range(len(groups)):
        group = np.uint64(groups[i])
        start = np.uint64(indptr[i])
        n_stored = np.uint64(indptr[i + 1] - indptr[i])
        stored_sum = 0.0
        n_present = n_vars
        unstored_sum = zero_sum[group]
        unstored_squares = zero_squares[group]
        for k in range(n_stored):
            j = k if indices is None else np.uint64(indices[start + k])
            x = (values[start + k] - center[group, j]) * factor[group, j]
            scaled[k] = x
            stored_sum += x if x == x else 0.0
            n_present -= x != x
            unstored_sum -= zero[group, j]
            unstored_squares -= zero[group, j] * zero[group, j]

        mean = (stored_sum + unstored_sum) / n_present if n_present else 0.0
        squares = unstored_squares - 2 * mean * unstored_sum + (n_vars - np.int64(n_stored)) * mean * mean
        if squares < 0 or n_stored == n_vars:
            squares = 0.0
        for k in range(n_stored):
            squares += (scaled[k] - mean) * (scaled[k] - mean) if scaled[k] == scaled[k] else 0.0

        shift = 0.0
        gain = 1.0
        if standardize:
            shift = mean
            gain = 1 / np.sqrt(squares) if squares > 1e-26 * n_vars * mean * mean else 0.0
        rows.shift[i] = shift
        rows.gain[i] = gain
        rows.variance[i] = squares * gain * gain / n_vars
        for k in range(n_stored):
            j = k if indices is None else np.uint64(indices[start + k])
            x = scaled[k] - shift if scaled[k] == scaled[k] else 0.0
            out[start + k] = (x - zero[group, j] + shift * has_zeros[j]) * gain
