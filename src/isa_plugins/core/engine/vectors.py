"""A batch of sparse vectors: the state that the iteration passes from step to step."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from ..simd import compress, fast_kernel, kernel
from ..types import Array, Matrix


class Vectors(NamedTuple):
    """The three arrays of a CSC matrix with a column per vector, free of SciPy's per-call checks."""

    indptr: Array
    indices: Array
    values: Array

    @classmethod
    def from_columns(cls, matrix: Matrix) -> Self:
        """The columns of a dense or sparse matrix, with which it may share memory."""
        if not sp.issparse(matrix):
            rows = np.ascontiguousarray(matrix.T, dtype=np.float32)
            return cls.where(rows, rows != 0)
        csc = sp.csc_array(matrix)
        if not csc.has_canonical_format:
            csc = csc.copy()
            csc.sum_duplicates()
        indices, values = (np.require(x, kind, ["C", "W"]) for x, kind in ((csc.indices, "i4"), (csc.data, "f4")))
        return cls(csc.indptr.astype(np.int64), indices, values)

    @classmethod
    def where(cls, scores: Array, keep: Array) -> Self:
        """The rows of ``scores``, cut down to the entries that ``keep`` marks."""
        return cls(*compress(scores, keep, np.count_nonzero(keep)))

    @classmethod
    def concat(cls, parts: Sequence["Vectors"]) -> Self:
        """All vectors of ``parts``, in order."""
        indptr = np.concatenate([np.zeros(1, np.int64), *(np.diff(part.indptr) for part in parts)]).cumsum()
        indices = np.concatenate([np.empty(0, np.int32), *(part.indices for part in parts)])
        return cls(indptr, indices, np.concatenate([np.empty(0, np.float32), *(part.values for part in parts)]))

    @property
    def n(self) -> int:
        """The number of vectors."""
        return len(self.indptr) - 1

    def take(self, which: Array) -> "Vectors":
        """The vectors at the given positions."""
        return Vectors(*_take(*self, which))

    def part(self, span: slice) -> "Vectors":
        """A copy of consecutive vectors."""
        return self.take(np.arange(span.start, span.stop))

    def keep(self, entries: Array) -> "Vectors":
        """The same vectors with only the marked entries."""
        return Vectors(
            np.concatenate([[0], entries.cumsum()])[self.indptr], self.indices[entries], self.values[entries]
        )

    def owners(self) -> Array:
        """For each entry, the position of its vector."""
        return np.repeat(np.arange(self.n), np.diff(self.indptr))

    def by_magnitude(self) -> Array:
        """The order of the entries that starts each vector with its largest."""
        # One sort serves all vectors: magnitudes order like their bit patterns.
        return np.argsort((self.owners() << 32) - np.abs(self.values).view(np.int32), kind="stable")

    def ranks(self) -> Array:
        """For each entry, its rank by magnitude within its vector; 0 is the largest."""
        ranks = np.empty(len(self.values), np.int64)
        ranks[self.by_magnitude()] = np.arange(len(ranks)) - self.indptr[self.owners()]
        return ranks

    def rescaled(self) -> "Vectors":
        """Scale each vector to a largest magnitude of 1 and drop zeros, in place."""
        total = _rescale(*self, self.values.view(np.int32))
        return Vectors(self.indptr, self.indices[:total], self.values[:total])

    def to_columns(self, length: int) -> sp.csc_array:
        """A sparse matrix with a column per vector."""
        indptr = self.indptr.astype(np.int32) if self.indptr[-1] < 2**31 else self.indptr
        return sp.csc_array((self.values, self.indices, indptr), shape=(length, self.n))

    def to_rows(self, length: int) -> Array:
        """A dense matrix with a row per vector."""
        return self.to_columns(length).T.toarray()


@kernel
def _take(indptr: Array, indices: Array, values: Array, which: Array) -> tuple[Array, Array, Array]:
    starts = np.zeros(len(which) + 1, np.int64)
    for s, source in enumerate(which):
        starts[s + 1] = starts[s] + indptr[source + 1] - indptr[source]
    new_indices, new_values = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32)
    for s, source in enumerate(which):
        old, new = np.uint64(indptr[source]), np.uint64(starts[s])
        for k in range(np.uint64(starts[s + 1] - starts[s])):
            new_indices[new + k], new_values[new + k] = indices[old + k], values[old + k]
    return starts, new_indices, new_values


@fast_kernel
def _rescale(indptr: Array, indices: Array, values: Array, bits: Array) -> int:
    # Magnitudes compare like their bit patterns, and a maximum of integers vectorizes.
    zeros = 0
    for s in range(len(indptr) - 1):
        part, patterns, largest = values[indptr[s] : indptr[s + 1]], bits[indptr[s] : indptr[s + 1]], np.int32(0)
        for k in range(len(part)):
            largest = max(largest, np.int32(patterns[k] & 0x7FFFFFFF))
        divisor = np.int32(largest).view(np.float32) if largest else np.float32(1)
        for k in range(len(part)):
            part[k] /= divisor
            zeros += part[k] == 0
    if zeros:
        start = kept = 0
        for s in range(1, len(indptr)):
            for k in range(start, indptr[s]):
                indices[kept], values[kept] = indices[k], values[k]
                kept += values[k] != 0
            start, indptr[s] = indptr[s], kept
    return indptr[-1]
