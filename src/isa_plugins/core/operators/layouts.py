"""The ways in which a matrix in memory is stored, so that it multiplies sparse vectors fast.

The matrix has shape ``(length, width)``, and takes a vector of ``length`` to ``vector @ matrix``. With a row for each
element of the input, a product reads only the rows that passed the threshold. That is why the map onto observations
and the map onto genes each have a copy of the data.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np
import scipy.sparse as sp

from ..compute.jit import brief_kernel, fast_kernel
from ..compute.simd import LANES, project_panels
from ..compute.vectors import Vectors
from ..matrix.scaling import Normalized
from ..types import Array, Matrix
from .dense import DenseProjection

#: A sparse matrix is faster with `LANES` vectors at a time once these use each of its rows this often.
_PANEL_MIN_USES_PER_ROW = 5
#: A gene with this share of non-zero entries is faster in the dense kernel.
_DENSE_GENE_MIN_DENSITY = 0.04
#: The dense genes of a sparse matrix may have this many times its entries, or the fixed number if that is more.
_DENSE_MAX_GROWTH = 3
_DENSE_ALLOWANCE = 2**22
#: A matrix of up to this many entries is stored dense as a whole, however sparse it is.
_SMALL_MATRIX = 2**23


class Projection(Protocol):
    """A linear map. Results are float32, of shape ``(n_vectors, width)``."""

    def of_sparse(self, vectors: Vectors) -> Array:
        """Project sparse vectors."""

    def of_dense(self, rows: Array) -> Array:
        """Project the rows of a float32 matrix of shape ``(n_vectors, length)``."""


def suits_dense_layout(X: Matrix) -> bool:
    """Whether all genes are to be stored dense. In a small matrix, keeping a sparse part costs more than it saves."""
    return isinstance(X, np.ndarray) or math.prod(X.shape) <= _SMALL_MATRIX


def lay_out(matrix: Normalized, *, onto_obs: bool) -> Projection:
    """The fastest form of the map from genes onto observations, or back. Making it pays if it is used many times."""
    dense_genes = _genes_to_store_dense(matrix.stored)
    if len(dense_genes):
        return MixedProjection.of(matrix, dense_genes, onto_obs=onto_obs)
    return projection(matrix, onto_obs=onto_obs)


def projection(matrix: Normalized, *, onto_obs: bool) -> Projection:
    """The map from genes onto observations, or back, which is dense or sparse as ``matrix`` is."""
    if isinstance(matrix.stored, np.ndarray):
        return DenseProjection.of(matrix.stored.T if onto_obs else matrix.stored)
    return sparse_projection(matrix, onto_obs=onto_obs)


def sparse_projection(matrix: Normalized, *, onto_obs: bool) -> "SparseProjection":
    """The same for a matrix that is known to be sparse."""
    if onto_obs:
        return SparseProjection(sp.csr_array(matrix.stored.T), matrix.right.T, matrix.left.T)
    return SparseProjection(sp.csr_array(matrix.stored), matrix.left, matrix.right)


def without_genes(matrix: Normalized, genes: Array) -> Normalized:
    """A sparse matrix with zeros in place of some genes."""
    stored = sp.csr_array(matrix.stored)
    stays = np.ones(stored.shape[1], bool)
    stays[genes] = False
    rows = Vectors(stored.indptr, stored.indices, stored.data).keep(stays[stored.indices])
    return matrix._replace(stored=rows.to_columns(len(stays)).T, right=matrix.right * stays)


def _genes_to_store_dense(stored: Matrix) -> Array:
    """The positions of the genes of a CSR matrix that are faster stored dense, ascending. A dense matrix gives none.

    They are those with the most entries, in whole panels, as long as they do not dwarf the sparse matrix.
    """
    if isinstance(stored, np.ndarray):
        return np.empty(0, np.int64)
    n_obs, n_vars = stored.shape
    n_entries = np.bincount(stored.indices, minlength=n_vars)
    n_faster = np.count_nonzero(n_entries >= _DENSE_GENE_MIN_DENSITY * n_obs)
    n_affordable = max(_DENSE_MAX_GROWTH * stored.nnz, _DENSE_ALLOWANCE) // n_obs
    n_panels = min(n_faster, n_affordable) // LANES
    fullest_first = np.argsort(-n_entries, kind="stable")
    return np.sort(fullest_first[: n_panels * LANES])


class _SparsePlusLowRank(NamedTuple):
    """The three arrays of a CSR matrix, and the factors of a term ``left @ right`` that is added to it."""

    indptr: Array
    columns: Array
    data: Array
    #: Shape ``(length, rank)``.
    left: Array
    #: Shape ``(rank, width)``.
    right: Array


class SparseProjection:
    """Multiplies by ``matrix + left @ right``. The term of low rank centres the sparse matrix without filling it in."""

    def __init__(self, matrix: sp.csr_array, left: Array, right: Array) -> None:
        self._length, self._width = matrix.shape
        index_type = np.uint16 if self._width <= 2**16 else np.uint32  # fewer bytes to read in each product
        self._matrix = _SparsePlusLowRank(
            indptr=matrix.indptr.astype(np.uint64),
            columns=matrix.indices.astype(index_type),
            data=matrix.data,
            left=np.ascontiguousarray(left),
            right=np.ascontiguousarray(right),
        )

    def of_sparse(self, vectors: Vectors, out: Array | None = None) -> Array:
        """Project sparse vectors. If ``out`` is given, the result is added to it."""
        n_panels = max(math.ceil(vectors.n / LANES), 1)
        use_panels = len(vectors.values) >= _PANEL_MIN_USES_PER_ROW * self._length * n_panels
        if use_panels:
            products = self._sparse_part_by_panels(vectors)
            out = np.ascontiguousarray(products) if out is None else np.add(out, products, out=out)
        elif out is None:
            out = np.zeros((vectors.n, self._width), np.float32)
        _add_products(self._matrix, vectors, not use_panels, out)
        return out

    def of_dense(self, rows: Array) -> Array:
        """Project the rows of a float32 matrix."""
        return self.of_sparse(Vectors.from_columns(rows.T))

    def _sparse_part_by_panels(self, vectors: Vectors) -> Array:
        """The product without the term of low rank, from the dense kernel with the roles swapped.

        The vectors are made into dense panels, and the columns of the matrix are the sparse vectors. So the matrix is
        read once for each `LANES` vectors.
        """
        panels = np.zeros((math.ceil(vectors.n / LANES), self._length, LANES), np.float32)
        _fill_panels(*vectors, panels)
        return project_panels(panels, vectors.n, *self._columns).T

    @cached_property
    def _columns(self) -> Vectors:
        arrays = (self._matrix.data, self._matrix.columns.astype(np.int32), self._matrix.indptr.astype(np.int64))
        return Vectors.from_columns(sp.csr_array(arrays, (self._length, self._width)))


@dataclass(frozen=True, kw_only=True, eq=False)
class MixedProjection:
    """Multiplies by a sparse matrix of which a few genes are stored dense, because they hold most of its entries."""

    dense: DenseProjection
    dense_genes: Array
    #: Each gene's position among the dense ones, or -1.
    dense_position: Array
    #: It has the shape of the whole, with zeros for the dense genes.
    sparse: SparseProjection
    onto_obs: bool

    @classmethod
    def of(cls, matrix: Normalized, dense_genes: Array, *, onto_obs: bool) -> Self:
        """The map from genes onto observations, or back."""
        dense_position = np.full(matrix.stored.shape[1], -1, np.int32)
        dense_position[dense_genes] = np.arange(len(dense_genes))
        dense_part = sp.csr_array(matrix.stored)[:, dense_genes].toarray()
        dense_part += matrix.left.dot(matrix.right[:, dense_genes])
        return cls(
            dense=DenseProjection.of(dense_part.T if onto_obs else dense_part),
            dense_genes=dense_genes,
            dense_position=dense_position,
            sparse=sparse_projection(without_genes(matrix, dense_genes), onto_obs=onto_obs),
            onto_obs=onto_obs,
        )

    def of_sparse(self, vectors: Vectors) -> Array:
        """Project sparse vectors."""
        if self.onto_obs:
            scores = self.dense.of_sparse(self.dense_entries(vectors))
            return self.sparse.of_sparse(vectors, out=scores)
        scores = self.sparse.of_sparse(vectors)
        scores[:, self.dense_genes] = self.dense.of_sparse(vectors)
        return scores

    def of_dense(self, rows: Array) -> Array:
        """Project the rows of a float32 matrix."""
        return self.of_sparse(Vectors.from_columns(rows.T))

    def dense_entries(self, vectors: Vectors) -> Vectors:
        """Gene vectors with only the dense genes, numbered as in the dense part."""
        indptr, indices, values = map(np.empty_like, vectors)
        _renumber(*vectors, self.dense_position, indptr, indices, values)
        n_entries = indptr[-1]
        return Vectors(indptr, indices[:n_entries], values[:n_entries])


@brief_kernel
def _renumber(
    indptr: Array,
    indices: Array,
    values: Array,
    position: Array,
    new_indptr: Array,
    new_indices: Array,
    new_values: Array,
) -> None:
    """Copy the entries whose index has a ``position`` of 0 or more, with that as their new index."""
    n_kept = np.uint64(0)
    new_indptr[0] = n_kept
    for vector in range(len(indptr) - 1):
        for entry in range(np.uint64(indptr[vector]), np.uint64(indptr[vector + 1])):
            # Each entry is written, and an unwanted one is overwritten by the next. A branch would be mispredicted.
            new_index = position[np.uint32(indices[entry])]
            new_values[n_kept] = values[entry]
            new_indices[n_kept] = new_index
            n_kept += np.uint64(new_index >= 0)
        new_indptr[vector + 1] = n_kept


@fast_kernel
def _add_products(matrix: _SparsePlusLowRank, vectors: Vectors, with_sparse_part: bool, out: Array) -> None:
    """Add to ``out`` the vectors' products with the term of low rank and, if asked, with the sparse part."""
    row_starts, columns, data, left, right = matrix
    indptr, indices, values = vectors
    for vector in range(len(out)):
        start = np.uint64(indptr[vector])
        stop = np.uint64(indptr[vector + 1])
        if with_sparse_part:
            for entry in range(start, stop):
                weight = values[entry]
                row = np.uint64(indices[entry])
                for stored in range(row_starts[row], row_starts[row + np.uint64(1)]):
                    out[vector, columns[stored]] += weight * data[stored]
        for factor in range(len(right)):
            coefficient = 0.0
            for entry in range(start, stop):
                coefficient += values[entry] * left[np.uint32(indices[entry]), factor]
            for column in range(out.shape[1]):
                out[vector, column] += np.float32(coefficient) * right[factor, column]


@fast_kernel
def _fill_panels(indptr: Array, indices: Array, values: Array, panels: Array) -> None:
    """Write sparse vectors as the columns of ``panels``, which holds zeros."""
    lanes = panels.shape[2]
    for vector in range(len(indptr) - 1):
        panel = vector // lanes
        lane = vector % lanes
        for entry in range(np.uint64(indptr[vector]), np.uint64(indptr[vector + 1])):
            panels[panel, np.uint32(indices[entry]), lane] = values[entry]
