"""The two linear maps of the iteration, for a matrix that is held in memory.

Each map is stored with a row per input element, so a projection reads only the rows that
passed the threshold.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ..compute.jit import brief_kernel, fast_kernel
from ..compute.parallel import pmap, share_out, spans
from ..compute.simd import LANES, project_panels
from ..compute.vectors import Vectors
from ..matrix.data import Data
from ..matrix.scaling import Normalized, Scaling, for_rows, normalize
from ..types import Array, Matrix

#: BLAS wins from this share of non-zero entries in 64 vectors or more.
BLAS_FROM = 0.7
#: For a sparse matrix, taking `LANES` vectors through it at once wins from this many entries in them for each row.
_LANES_FROM = 5
#: A gene with this share of non-zero entries is faster in the dense kernel, which reads only whole rows.
_FILLED = 0.04
#: So many entries are stored dense even beside a small sparse matrix.
_SMALL = 2**22


class Projection(Protocol):
    """A linear map. Results are float32, with a row per vector."""

    def of_sparse(self, vectors: Vectors) -> Array:
        """Project sparse vectors."""

    def of_dense(self, rows: Array) -> Array:
        """Project the rows of a float32 matrix."""


@dataclass(frozen=True)
class Maps:
    """E_G, which takes gene vectors to observation scores, and E_C, which takes them back."""

    to_obs: Projection
    to_var: Projection
    shape: tuple[int, int]
    #: Chosen genes by all genes: where one step without thresholds takes each, less what goes through some columns
    #: over the observations. Most of it is worked out once for each choice.
    cross: Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Projections(Maps):
    """The maps of one data set."""

    #: What E_C is made from.
    for_var: "View"
    #: The deviations of the entries of E_G and of E_C, where they are held in memory.
    spreads: tuple[float, ...] = ()
    #: Whether each projection is a pass over blocks of data, and so should serve all seeds at once.
    streamed: bool = False


class DenseProjection:
    """Multiplies by a dense matrix, stored as panels of `LANES` columns."""

    def __init__(self, matrix: Array) -> None:
        self.length, self.width = matrix.shape
        size = -(-self.width // LANES) * self.length * LANES
        buffer = np.zeros(size + 16, np.float32)
        offset = -buffer.ctypes.data % 64 // 4  # start on a cache line
        self.panels = buffer[offset : offset + size].reshape(-1, self.length, LANES)

        def fill(own: slice) -> None:
            for panel, start in zip(self.panels[own], range(0, self.width, LANES)[own], strict=True):
                panel[:, : self.width - start] = matrix[:, start : start + LANES]

        share_out(fill, len(self.panels), 50 * size)

    def of_sparse(self, vectors: Vectors) -> Array:
        """Project sparse vectors."""
        if self._suits_blas(vectors.n, len(vectors.values)):
            return self.of_dense(vectors.to_rows(self.length))
        return project_panels(self.panels, self.width, *vectors)

    def of_dense(self, rows: Array) -> Array:
        """Project the rows of a float32 matrix."""
        if not self._suits_blas(len(rows), int(np.count_nonzero(used := np.not_equal(rows, 0, order="C")))):
            return project_panels(self.panels, self.width, *Vectors.where(np.ascontiguousarray(rows, np.float32), used))
        out = np.empty((len(rows), len(self.panels), LANES), np.float32)
        by_panel = out.transpose(1, 0, 2)
        share_out(
            lambda own: np.matmul(rows, self.panels[own], out=by_panel[own]), len(by_panel), out.size * self.length
        )
        return np.ascontiguousarray(out.reshape(len(rows), out.shape[1] * LANES)[:, : self.width])

    def _suits_blas(self, n_vectors: int, n_entries: int) -> bool:
        return n_vectors >= 64 and n_entries >= BLAS_FROM * n_vectors * self.length


class SparseProjection:
    """Multiplies by a sparse matrix plus the low-rank term ``left @ right`` that centres it."""

    def __init__(self, matrix: sp.csr_array, left: Array, right: Array) -> None:
        index = np.uint16 if matrix.shape[1] <= 2**16 else np.uint32
        self.arrays = matrix.indptr.astype(np.uint64), matrix.indices.astype(index), matrix.data
        self.left, self.right = np.ascontiguousarray(left), np.ascontiguousarray(right)

    def of_sparse(self, vectors: Vectors, out: Array | None = None) -> Array:
        """Project sparse vectors. If there is an ``out``, the result is added to it."""
        in_lanes = len(vectors.values) >= _LANES_FROM * len(self.left) * max(-(-vectors.n // LANES), 1)
        if in_lanes:
            part = self._in_lanes(vectors)
            out = np.ascontiguousarray(part) if out is None else np.add(out, part, out=out)
        elif out is None:
            out = np.zeros((vectors.n, self.right.shape[1]), np.float32)
        _add_products(*self.arrays, not in_lanes, self.left, self.right, *vectors, out)
        return out

    def of_dense(self, rows: Array) -> Array:
        """Project the rows of a float32 matrix."""
        return self.of_sparse(Vectors.from_columns(rows.T))

    def _in_lanes(self, vectors: Vectors) -> Array:
        """The dense kernel with the roles swapped: the vectors are its panels, and the matrix is read once for each."""
        _as_panels(*vectors, panels := np.zeros((-(-vectors.n // LANES), len(self.left), LANES), np.float32))
        return project_panels(panels, vectors.n, *self._by_output).T

    @cached_property
    def _by_output(self) -> Vectors:
        starts, columns, data = self.arrays
        shape = len(self.left), self.right.shape[1]
        return Vectors.from_columns(sp.csr_array((data, columns.astype(np.int32), starts.astype(np.int64)), shape))


class MixedProjection:
    """Multiplies by a sparse matrix whose few well-filled genes are stored dense. They hold most of its entries."""

    def __init__(self, matrix: Normalized, filled: Array, onto_obs: bool) -> None:
        stored, self._filled, self._onto_obs = sp.csr_array(matrix.stored), filled, onto_obs
        self._position = np.full(stored.shape[1], -1, np.int32)
        self._position[filled] = np.arange(len(filled))
        rest = Vectors(stored.indptr, stored.indices, stored.data).keep(self._position[stored.indices] < 0)
        self._sparse = _sparse(matrix._replace(stored=rest.to_columns(stored.shape[1]).T), onto_obs)
        self._dense = projection(matrix._replace(stored=stored[:, filled].toarray()), onto_obs=onto_obs)

    def of_sparse(self, vectors: Vectors) -> Array:
        """Project sparse vectors."""
        if not self._onto_obs:
            _add_columns(out := self._sparse.of_sparse(vectors), self._filled, self._dense.of_sparse(vectors))
            return out
        _renumber(*vectors, self._position, *(share := Vectors(*map(np.empty_like, vectors))))
        share = Vectors(share.indptr, share.indices[: share.indptr[-1]], share.values[: share.indptr[-1]])
        return self._sparse.of_sparse(vectors, self._dense.of_sparse(share))

    def of_dense(self, rows: Array) -> Array:
        """Project the rows of a float32 matrix."""
        return self.of_sparse(Vectors.from_columns(rows.T))


@dataclass(frozen=True, eq=False)
class View:
    """One of the two normalized matrices: values, and the checked recipe to apply to them."""

    data: Data
    scaling: Scaling

    @cached_property
    def normalized(self) -> Normalized:
        """The whole matrix, for data in memory."""
        return normalize(self.data.X, self.scaling)

    @cached_property
    def onto_obs(self) -> Projection:
        """Its map from genes to observations."""
        return lay_out(self.normalized, onto_obs=True)

    @cached_property
    def standardization(self) -> tuple[Array, Array]:
        """Each normalized gene's mean, and one over its deviation, in one pass at most."""
        if "normalized" in vars(self):
            sums = _column_sums(self.normalized)
        else:
            sums = self.data.rows.reduce(lambda span: partial(_block_sums, for_rows(self.scaling, span)), operator.add)
        mean, squares = sums / self.data.shape[0]
        return mean, np.where(squares - mean**2 > 1e-12 * squares, squares - mean**2, np.inf) ** -0.5


def _block_sums(scaling: Scaling, block: Matrix) -> Array:
    return _column_sums(normalize(block, scaling))


def _column_sums(matrix: Normalized) -> Array:
    stored, left, right, _ = matrix
    if isinstance(stored, np.ndarray):
        return np.stack([stored.sum(0, dtype=float), np.einsum("ij,ij->j", stored, stored, dtype=float)])
    stored, left = stored.astype(float), left.astype(float)
    squares = (stored * stored).sum(0) + ((2 * left.T @ stored + left.T @ left @ right) * right).sum(0)
    return np.stack([stored.sum(0) + left.sum(0) @ right, squares])


def in_memory(for_obs: View, for_var: View) -> Projections:
    """Normalize both matrices and lay each out for its direction."""

    def laid_out(onto_obs: bool) -> tuple[Projection, float]:  # only E_C is needed again
        matrix = normalize(for_obs.data.X, for_obs.scaling) if onto_obs else for_var.normalized
        return lay_out(matrix, onto_obs=onto_obs), float(np.sqrt(matrix.obs_variance.mean()))

    (to_obs, to_var), spreads = zip(*pmap(laid_out, [True, False]), strict=True)
    cross = Cross(to_obs, to_var, for_obs.data.shape[1])
    return Projections(to_obs, to_var, for_obs.data.shape, cross, for_var, spreads)


class Cross:
    """Takes single genes to the observations and back, and remembers the last answer."""

    def __init__(self, to_obs: Projection, to_var: Projection, n_vars: int) -> None:
        self._to_obs, self._to_var = to_obs, to_var
        self._last = np.zeros(0, int), np.zeros((0, n_vars), np.float32)

    def __call__(self, genes: Array, apart: Array) -> Array:
        known, products = self._last
        if not np.array_equal(genes, known):
            products = np.empty((len(genes), products.shape[1]), np.float32)
            by_gene(self._to_obs, genes, self._to_var.of_dense, products)
            self._last = genes.copy(), products
        shares = by_gene(
            self._to_obs, genes, lambda scores: scores @ apart, np.empty((len(genes), apart.shape[1]), "f4")
        )
        along, out = self._to_var.of_dense(np.ascontiguousarray(apart.T)), np.empty_like(products)
        pmap(
            lambda rows: np.subtract(products[rows], np.dot(shares[rows], along, out[rows]), out[rows]),
            spans(len(genes), 128),
        )
        return out


def by_gene(to_obs: Projection, genes: Array, then: Callable[[Array], Array], out: Array) -> Array:
    """Fill ``out`` with what ``then`` makes of the observation scores of single genes, some rows at a time."""

    def part(span: slice) -> None:
        own = genes[span].astype(np.int32)
        out[span] = then(to_obs.of_sparse(Vectors(np.arange(len(own) + 1), own, np.ones(len(own), np.float32))))

    pmap(part, spans(len(genes), 256))
    return out


def lay_out(matrix: Normalized, *, onto_obs: bool) -> Projection:
    """The fastest form of a map that is used many times."""
    filled = _well_filled(matrix.stored)
    return MixedProjection(matrix, filled, onto_obs) if len(filled) else projection(matrix, onto_obs=onto_obs)


def projection(matrix: Normalized, *, onto_obs: bool) -> Projection:
    """The map that ``matrix`` defines onto observations, or onto genes."""
    if isinstance(matrix.stored, np.ndarray):
        return DenseProjection(matrix.stored.T if onto_obs else matrix.stored)
    return _sparse(matrix, onto_obs)


def _sparse(matrix: Normalized, onto_obs: bool) -> SparseProjection:
    stored, left, right, _ = matrix
    if onto_obs:
        stored, left, right = stored.T, right.T, left.T
    return SparseProjection(sp.csr_array(stored), left, right)


def _well_filled(stored: Matrix) -> Array:
    """The genes worth storing dense: whole panels of the fullest, unless they would dwarf the sparse matrix."""
    if isinstance(stored, np.ndarray):
        return np.empty(0, np.int64)
    counts, n_obs = np.bincount(stored.indices, minlength=stored.shape[1]), stored.shape[0]
    n = min(np.count_nonzero(counts >= _FILLED * n_obs), max(3 * stored.nnz, _SMALL) // n_obs) // LANES * LANES
    return np.sort(np.argsort(-counts, kind="stable")[:n])


@brief_kernel
def _renumber(
    indptr: Array, indices: Array, values: Array, position: Array, starts: Array, new_indices: Array, new_values: Array
) -> None:
    """The entries that have a ``position``, under that number."""
    kept = starts[0] = np.uint64(0)
    for s in range(len(indptr) - 1):
        for k in range(np.uint64(indptr[s]), np.uint64(indptr[s + 1])):
            new_indices[kept], new_values[kept] = position[np.uint32(indices[k])], values[k]
            kept += np.uint64(new_indices[kept] >= 0)
        starts[s + 1] = kept


@fast_kernel
def _add_columns(out: Array, columns: Array, part: Array) -> None:
    for s in range(len(out)):
        for k in range(len(columns)):
            out[s, np.uint64(columns[k])] += part[s, k]


@fast_kernel
def _add_products(
    starts: Array,
    columns: Array,
    data: Array,
    with_matrix: bool,
    left: Array,
    right: Array,
    indptr: Array,
    indices: Array,
    values: Array,
    out: Array,
) -> None:
    """Add the vectors' products with the low-rank term, and perhaps with the sparse matrix."""
    for s in range(len(out)):
        first, last = np.uint64(indptr[s]), np.uint64(indptr[s + 1])
        for k in range(first, last if with_matrix else first):
            weight, row = values[k], np.uint64(indices[k])
            for e in range(starts[row], starts[row + np.uint64(1)]):
                out[s, columns[e]] += weight * data[e]
        for r in range(len(right)):
            total = 0.0
            for k in range(first, last):
                total += values[k] * left[np.uint32(indices[k]), r]
            for j in range(out.shape[1]):
                out[s, j] += np.float32(total) * right[r, j]


@fast_kernel
def _as_panels(indptr: Array, indices: Array, values: Array, panels: Array) -> None:
    for s in range(len(indptr) - 1):
        for k in range(np.uint64(indptr[s]), np.uint64(indptr[s + 1])):
            panels[s // LANES, np.uint32(indices[k]), s % LANES] = values[k]
