"""A batch of sparse vectors: the state that the iteration passes from step to step."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from ..types import Array, Matrix
from .jit import brief_kernel
from .simd import compress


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
        return cls(*compress(scores, keep))

    @classmethod
    def concat(cls, parts: Sequence["Vectors"]) -> Self:
        """All vectors of ``parts``, in order."""
        indptr = np.concatenate([np.zeros(1, np.int64), *(np.diff(part.indptr) for part in parts)]).cumsum()
        indices = np.concatenate([np.empty(0, np.int32), *(part.indices for part in parts)])
        return cls(indptr, indices, np.concatenate([np.empty(0, np.float32), *(part.values for part in parts)]))

    @classmethod
    def stack(cls, parts: Sequence["Vectors"], lengths: Sequence[int]) -> "Vectors":
        """Each vector is those of all ``parts``, end to end."""
        columns = [part.to_columns(length) for part, length in zip(parts, lengths, strict=True)]
        return cls.from_columns(sp.vstack(columns, format="csc"))

    @property
    def n(self) -> int:
        """The number of vectors."""
        return len(self.indptr) - 1

    def take(self, which: Array) -> "Vectors":
        """The vectors at the given positions."""
        first, indptr = self.indptr[which], np.empty(len(which) + 1, np.int64)
        indptr[0] = 0
        np.cumsum(self.indptr[1:][which] - first, out=indptr[1:])
        taken = Vectors(indptr, np.empty(indptr[-1], np.int32), np.empty(indptr[-1], np.float32))
        _take(first, self.indices, self.values, *taken)
        return taken

    def part(self, span: slice) -> "Vectors":
        """A copy of consecutive vectors."""
        indptr = self.indptr[span.start : span.stop + 1]
        entries = slice(indptr[0], indptr[-1])
        return Vectors(indptr - indptr[0], self.indices[entries].copy(), self.values[entries].copy())

    def keep(self, entries: Array) -> "Vectors":
        """The same vectors with only the marked entries."""
        return Vectors(
            np.concatenate([[0], entries.cumsum()])[self.indptr], self.indices[entries], self.values[entries]
        )

    def within(self, span: slice) -> "Vectors":
        """The same vectors with only the entries at consecutive indices, which then count from 0."""
        kept = self.keep((span.start <= self.indices) & (self.indices < span.stop))
        return kept._replace(indices=kept.indices - np.int32(span.start))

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
        """Scale each vector to a largest magnitude of 1, in place, and drop zeros."""
        has_zeros = _rescale(self.indptr, self.values, self.values.view(np.int32))
        return self.keep(self.values != 0) if has_zeros else self

    def sums(self, entries: Array) -> Array:
        """For each vector, the sum of a number for each of its entries."""
        filled, out = self.indptr[:-1] < self.indptr[1:], np.zeros(self.n, np.promote_types(entries.dtype, "u8"))
        out[filled] = np.add.reduceat(entries, self.indptr[:-1][filled], dtype=out.dtype)
        return out

    def to_columns(self, length: int) -> sp.csc_array:
        """A sparse matrix with a column per vector."""
        indptr = self.indptr.astype(np.int32) if self.indptr[-1] < 2**31 else self.indptr
        return sp.csc_array((self.values, self.indices, indptr), shape=(length, self.n))

    def to_rows(self, length: int) -> Array:
        """A dense matrix with a row per vector."""
        return self.to_columns(length).T.toarray()


@brief_kernel
def _take(first: Array, indices: Array, values: Array, indptr: Array, new_indices: Array, new_values: Array) -> None:
    for s in range(len(first)):
        old, new = np.uint64(first[s]), np.uint64(indptr[s])
        for k in range(np.uint64(indptr[s + 1] - indptr[s])):
            new_indices[new + k], new_values[new + k] = indices[old + k], values[old + k]


@brief_kernel
def _rescale(indptr: Array, values: Array, bits: Array) -> bool:
    # Magnitudes compare like their bit patterns, and a maximum of integers vectorizes.
    has_zeros = False
    for s in range(len(indptr) - 1):
        start, stop, largest = np.uint64(indptr[s]), np.uint64(indptr[s + 1]), np.int32(0)
        for k in range(start, stop):
            size = np.int32(bits[k] & 0x7FFFFFFF)
            largest = size if size > largest else largest
        divisor = np.int32(largest).view(np.float32) if largest else np.float32(1)
        for k in range(start, stop):
            values[k] /= divisor
            has_zeros |= values[k] == 0
    return has_zeros
