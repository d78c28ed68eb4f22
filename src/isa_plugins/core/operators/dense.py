"""A dense matrix, stored as panels of `LANES` columns so that it multiplies sparse vectors fast."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from ..compute.parallel import pmap, split_among_threads
from ..compute.simd import LANES, project_panels, project_panels_and_squares
from ..compute.vectors import Vectors
from ..types import Array

R = TypeVar("R")

#: BLAS is faster than our kernel for at least this many vectors, with at least this share of non-zero entries.
_BLAS_MIN_VECTORS = 64
_BLAS_MIN_DENSITY = 0.7
#: A matrix is written and read in strips of rows with about this many entries, which stay in the cache.
_STRIP_ENTRIES = 2**18
_CACHE_LINE_BYTES = 64


@dataclass(frozen=True, eq=False)
class DenseProjection:
    """Multiplies by a dense matrix of shape ``(length, width)``. See `project_panels`."""

    #: Shape ``(n_panels, length, LANES)``. The last panel is padded with zeros.
    panels: Array
    width: int

    @classmethod
    def zeros(cls, length: int, width: int) -> Self:
        """A matrix to be filled by `set_rows` or `set_columns`."""
        return cls(_aligned_zeros((math.ceil(width / LANES), length, LANES)), width)

    @classmethod
    def of(cls, matrix: Array) -> Self:
        """A copy of ``matrix``."""
        laid_out = cls.zeros(*matrix.shape)
        if matrix.flags.c_contiguous:
            for_strips(lambda rows: laid_out.set_rows(rows, matrix[rows]), *matrix.shape)
        else:
            for_strips(lambda columns: laid_out.set_columns(columns, matrix[:, columns]), *matrix.T.shape)
        return laid_out

    @property
    def length(self) -> int:
        """The number of rows."""
        return self.panels.shape[1]

    def set_rows(self, rows: slice, values: Array) -> None:
        """``matrix[rows] = values``."""
        n_full = self.width // LANES
        full = values[:, : n_full * LANES].reshape(len(values), n_full, LANES)
        self.panels[:n_full, rows] = full.transpose(1, 0, 2)
        self.panels[n_full:, rows, : self.width % LANES] = values[:, n_full * LANES :]

    def set_columns(self, columns: slice, values: Array) -> None:
        """``matrix[:, columns] = values``. The columns must start where a panel does."""
        for first in range(0, values.shape[1], LANES):
            part = values[:, first : first + LANES]
            self.panels[(columns.start + first) // LANES, :, : part.shape[1]] = part

    def rows(self, rows: slice | Array) -> Array:
        """A copy of ``matrix[rows]``."""
        by_row = self.panels[:, rows].transpose(1, 0, 2).copy()
        return by_row.reshape(len(by_row), -1)[:, : self.width]

    def transposed(self, order: Array | None = None) -> "DenseProjection":
        """A copy of ``matrix.T``, or of ``matrix[order].T``."""
        transpose = DenseProjection.zeros(self.width, self.length)

        def fill(strip: slice) -> None:
            transpose.set_columns(strip, self.rows(strip if order is None else order[strip]).T)

        for_strips(fill, self.length, self.width)
        return transpose

    def of_sparse(self, vectors: Vectors) -> Array:
        """Project sparse vectors."""
        if self._suits_blas(vectors.n, len(vectors.values)):
            return self._with_blas(vectors.to_rows(self.length))
        return project_panels(self.panels, self.width, *vectors)

    def of_dense(self, rows: Array) -> Array:
        """Project the rows of a float32 matrix."""
        is_nonzero = np.not_equal(rows, 0, order="C")
        if self._suits_blas(len(rows), int(np.count_nonzero(is_nonzero))):
            return self._with_blas(rows)
        vectors = Vectors.where(np.ascontiguousarray(rows, np.float32), is_nonzero)
        return project_panels(self.panels, self.width, *vectors)

    def with_squares(self, vectors: Vectors, weights: Array) -> Array:
        """The three products that `squares.WithSquares` describes. The entries are squared as they are read."""
        return project_panels_and_squares(self.panels, self.width, *vectors, weights)

    def _suits_blas(self, n_vectors: int, n_entries: int) -> bool:
        is_full = n_entries >= _BLAS_MIN_DENSITY * n_vectors * self.length
        return n_vectors >= _BLAS_MIN_VECTORS and is_full

    def _with_blas(self, rows: Array) -> Array:
        n_panels = len(self.panels)
        products = np.empty((len(rows), n_panels, LANES), np.float32)
        by_panel = products.transpose(1, 0, 2)

        def multiply(span: slice) -> None:
            np.matmul(rows, self.panels[span], out=by_panel[span])

        split_among_threads(multiply, n_panels, products.size * self.length)
        padded = products.reshape(len(rows), n_panels * LANES)
        return np.ascontiguousarray(padded[:, : self.width])


def for_strips(function: Callable[[slice], R], n_rows: int, n_columns: int) -> list[R]:
    """Call ``function`` on each strip of a matrix's rows, in threads. A strip has a multiple of `LANES` rows."""
    height = LANES * math.ceil(_STRIP_ENTRIES / (LANES * max(n_columns, 1)))
    return pmap(function, [slice(first, first + height) for first in range(0, n_rows, height)])


def _aligned_zeros(shape: tuple[int, ...]) -> Array:
    """Zeros of float32 that start on a cache line, so that no vector load has to read two lines."""
    size = math.prod(shape)
    itemsize = np.dtype(np.float32).itemsize
    buffer = np.zeros(size + _CACHE_LINE_BYTES // itemsize, np.float32)
    bytes_to_next_line = -buffer.ctypes.data % _CACHE_LINE_BYTES
    start = bytes_to_next_line // itemsize
    return buffer[start : start + size].reshape(shape)
