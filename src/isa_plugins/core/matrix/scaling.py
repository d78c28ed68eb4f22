"""Normalizations that shift and scale, and so need not fill in a sparse matrix."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..compute.jit import fast_kernel
from ..types import Array, Matrix
from .blocks import flat
from .data import group_codes, obs_factors, transformed


@dataclass(frozen=True, kw_only=True, eq=False)
class Scaling:
    """A recipe for one normalized matrix. The steps apply in the order of the fields.

    The engine centres sparse data implicitly, works through large data block by block, and sets
    missing values to 0 at the end.
    """

    #: Each observation is multiplied by its own number, such as one over a size factor.
    obs_factor: ArrayLike | None = None
    #: A function from a block of rows to one of the same shape. It must treat each row on its own.
    transform: Callable[[Matrix], Matrix] | None = None
    #: A code from 0 up for each observation. The gene arrays are then groups by genes.
    groups: ArrayLike | None = None
    #: The column of ``obs`` whose labels the groups are. `tl.score` needs it to group other data.
    groups_from: str | None = None
    #: Subtracted from each gene.
    var_center: ArrayLike = 0.0
    #: Each gene is then divided by this. Where it is 0 the gene becomes 0.
    var_scale: ArrayLike = 1.0
    #: Whether each observation is then centred and scaled to unit length.
    standardize_obs: bool = False
    #: What the factors or the transform were fitted to, as numbers or arrays of numbers. It is stored with the result,
    #: and `tl.score` hands it back as ``data.state``.
    state: Mapping[str, ArrayLike] = field(default_factory=dict)
    #: The same for arrays whose last axis is the genes. They come back for the genes that the query has.
    var_state: Mapping[str, ArrayLike] = field(default_factory=dict)


def checked(scaling: Scaling, shape: tuple[int, int]) -> Scaling:
    """The same recipe with explicit groups, and with the gene arrays as groups by genes."""
    groups = group_codes(scaling.groups, shape[0])
    expected, fields = (int(groups.max(initial=0)) + 1, shape[1]), []
    for name in ("var_center", "var_scale"):
        value = np.asarray(getattr(scaling, name), dtype=np.float64)
        if value.shape not in ((), expected[1:], expected):
            raise ValueError(f"{name} has shape {value.shape}; give a number, one per gene, or shape {expected}")
        if not np.isfinite(value).all():
            raise ValueError(f"{name} holds NaN or infinity; use 0 for genes that should not count")
        fields.append(np.broadcast_to(value, expected).copy())
    for name, kept in (*scaling.state.items(), *scaling.var_state.items()):
        if not (isinstance(name, str) and name.isidentifier()) or np.asarray(kept).dtype.kind not in "biuf":
            raise ValueError(f"the state {name!r} cannot be stored; give numbers under a plain name")
        if name in scaling.var_state and np.shape(kept)[-1:] != shape[1:]:
            raise ValueError(
                f"var_state[{name!r}] has shape {np.shape(kept)}; its last axis must be the {shape[1]} genes"
            )
    return replace(
        scaling,
        obs_factor=obs_factors(scaling.obs_factor, shape[0]),
        groups=groups,
        var_center=fields[0],
        var_scale=fields[1],
    )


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


def normalize(block: Matrix, scaling: Scaling) -> Normalized:
    """Apply a checked recipe to a block of rows."""
    block = transformed(block, scaling.transform, scaling.obs_factor)
    n, width = block.shape
    groups, center, scale = (np.asarray(x) for x in (scaling.groups, scaling.var_center, scaling.var_scale))
    factor = np.divide(1, scale, out=np.zeros_like(scale), where=scale != 0)
    # Columns without gaps are centred explicitly: a large mean would cancel badly in float32.
    gaps = np.zeros(width) if isinstance(block, np.ndarray) else 1.0 * (np.bincount(block.indices, minlength=width) < n)
    zero = -center * factor * gaps
    arrays, by_row = flat(block), np.zeros((3, n))
    values, zero_sums = np.empty(len(arrays[0]), np.float32), np.stack([zero.sum(1), (zero * zero).sum(1)])
    genes = np.stack([center, factor, zero], axis=1)
    _normalize(*arrays, groups, genes, zero_sums, gaps, scaling.standardize_obs, np.empty(width), values, by_row)
    shift, gain, variance = by_row
    if not np.isfinite(variance).all():
        raise ValueError("the normalized values are infinite")
    if isinstance(block, np.ndarray):
        return Normalized(values.reshape(n, width), np.zeros((n, 0), "f4"), np.zeros((0, width), "f4"), variance)
    left = np.zeros((n, len(zero) + 1), np.float32)
    left[np.arange(n), groups], left[:, -1] = gain, -shift * gain
    right = np.vstack([zero, gaps]).astype(np.float32)
    used = left.any(0) & right.any(1)
    stored = sp.csr_array(block.shape, dtype=np.float32)
    stored.data, stored.indices, stored.indptr = values, block.indices, block.indptr
    return Normalized(stored, np.ascontiguousarray(left[:, used]), right[used], variance)


@fast_kernel
def _normalize(
    values: Array,
    indices: Array | None,
    indptr: Array,
    groups: Array,
    genes: Array,
    zero_sums: Array,
    gaps: Array,
    standardize: bool,
    scaled: Array,
    out: Array,
    by_row: Array,
) -> None:
    """Normalized values less what an unstored zero would become; each row's shift, gain and variance.

    For each group, ``genes`` has the centres, the factors, and what zeros become. ``scaled`` is to work in.
    """
    width = len(gaps)
    for i in range(len(groups)):
        g, start, size = np.uint64(groups[i]), np.uint64(indptr[i]), np.uint64(indptr[i + 1] - indptr[i])
        total, count, rest_sum, rest_squares = 0.0, width, zero_sums[0, g], zero_sums[1, g]
        for k in range(size):
            j = k if indices is None else np.uint64(indices[start + k])
            x = scaled[k] = (values[start + k] - genes[g, 0, j]) * genes[g, 1, j]
            total += x if x == x else 0.0
            count -= x != x
            rest_sum -= genes[g, 2, j]
            rest_squares -= genes[g, 2, j] * genes[g, 2, j]
        mean = (total + rest_sum) / count if count else 0.0
        squares = rest_squares - 2 * mean * rest_sum + (width - np.int64(size)) * mean * mean
        squares = squares if squares > 0 and size < width else 0.0
        for k in range(size):
            squares += (scaled[k] - mean) * (scaled[k] - mean) if scaled[k] == scaled[k] else 0.0
        shift, gain = 0.0, 1.0
        if standardize:
            shift, gain = mean, 1 / np.sqrt(squares) if squares > 1e-26 * width * mean * mean else 0.0
        by_row[0, i], by_row[1, i], by_row[2, i] = shift, gain, squares * gain * gain / width
        for k in range(size):
            j = k if indices is None else np.uint64(indices[start + k])
            x = scaled[k] - shift if scaled[k] == scaled[k] else 0.0
            out[start + k] = (x - genes[g, 2, j] + shift * gaps[j]) * gain
