"""A batch of sparse vectors: the state that the iteration passes from step to step."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from ..types import Array, Matrix
from .jit import brief_kernel
from .simd import compress

#: All bits of a float32 but its sign. Read as integers, they are in the same order as the magnitudes.
_MAGNITUDE_BITS = 0x7FFFFFFF


class Vectors(NamedTuple):
    """The three arrays of a CSC matrix with a column per vector, without the checks that SciPy makes in each call.

    The entries of vector ``i`` are at ``indptr[i]:indptr[i + 1]`` in the other two arrays. The length of the vectors
    is not stored, so methods that need it take it as an argument.
    """

    #: int64, of shape ``(n_vectors + 1,)``.
    indptr: Array
    #: The gene or observation of each entry, ascending within a vector. int32, of shape ``(n_entries,)``.
    indices: Array
    #: float32, of shape ``(n_entries,)``.
    values: Array

    @classmethod
    def from_columns(cls, matrix: Matrix) -> Self:
        """The columns of a dense or sparse matrix. The result may share memory with it."""
        if not sp.issparse(matrix):
            rows = np.ascontiguousarray(matrix.T, dtype=np.float32)
            return cls.where(rows, rows != 0)
        csc = sp.csc_array(matrix)
        if not csc.has_canonical_format:
            csc = csc.copy()
            csc.sum_duplicates()
        # Numba would compile each kernel again for arrays that are strided or read-only.
        indices = np.require(csc.indices, np.int32, ["C", "W"])
        values = np.require(csc.data, np.float32, ["C", "W"])
        return cls(csc.indptr.astype(np.int64), indices, values)

    @classmethod
    def where(cls, scores: Array, keep: Array) -> Self:
        """The rows of ``scores``, with only the entries that ``keep`` marks. Both are ``(n_vectors, length)``."""
        return cls(*compress(scores, keep))

    @classmethod
    def concat(cls, parts: Sequence["Vectors"]) -> Self:
        """One batch with all vectors of ``parts``, in order. There may be no parts."""
        sizes = [np.diff(part.indptr) for part in parts]
        indptr = np.concatenate([np.zeros(1, np.int64), *sizes]).cumsum()
        indices = np.concatenate([np.empty(0, np.int32), *(part.indices for part in parts)])
        values = np.concatenate([np.empty(0, np.float32), *(part.values for part in parts)])
        return cls(indptr, indices, values)

    @classmethod
    def stack(cls, parts: Sequence["Vectors"], lengths: Sequence[int]) -> "Vectors":
        """Longer vectors: the ``i``-th is the ``i``-th of each part, end to end. ``lengths`` has one for each part."""
        columns = [part.to_columns(length) for part, length in zip(parts, lengths, strict=True)]
        return cls.from_columns(sp.vstack(columns, format="csc"))

    @property
    def n(self) -> int:
        """The number of vectors."""
        return len(self.indptr) - 1

    def with_values(self, values: Array) -> "Vectors":
        """The same entries with other values. The indices are shared."""
        return Vectors(self.indptr, self.indices, values)

    def take(self, which: Array) -> "Vectors":
        """A copy of the vectors at the positions ``which``."""
        starts = self.indptr[which]
        stops = self.indptr[1:][which]
        indptr = np.empty(len(which) + 1, np.int64)
        indptr[0] = 0
        np.cumsum(stops - starts, out=indptr[1:])
        indices = np.empty(indptr[-1], np.int32)
        values = np.empty(indptr[-1], np.float32)
        _copy_entries(starts, self.indices, self.values, indptr, indices, values)
        return Vectors(indptr, indices, values)

    def part(self, span: slice) -> "Vectors":
        """A copy of consecutive vectors."""
        indptr = self.indptr[span.start : span.stop + 1]
        entries = slice(indptr[0], indptr[-1])
        return Vectors(indptr - indptr[0], self.indices[entries].copy(), self.values[entries].copy())

    def keep(self, entries: Array) -> "Vectors":
        """The same vectors with only the entries that a mask of shape ``(n_entries,)`` marks."""
        n_kept_before = np.concatenate([[0], entries.cumsum()])
        return Vectors(n_kept_before[self.indptr], self.indices[entries], self.values[entries])

    def within(self, span: slice) -> "Vectors":
        """``vector[span]`` for each vector. The indices of the result count from the start of the span."""
        kept = self.keep((span.start <= self.indices) & (self.indices < span.stop))
        return kept._replace(indices=kept.indices - np.int32(span.start))

    def vector_of_entry(self) -> Array:
        """For each entry, the position of the vector that it belongs to. Shape ``(n_entries,)``."""
        return np.repeat(np.arange(self.n), np.diff(self.indptr))

    def by_magnitude(self) -> Array:
        """The order of the entries that sorts each vector by falling magnitude. Shape ``(n_entries,)``."""
        # One sort serves all vectors: the key has the vector in its high bits, and the magnitude in its low ones.
        magnitude_bits = np.abs(self.values).view(np.int32)
        keys = (self.vector_of_entry() << 32) - magnitude_bits
        return np.argsort(keys, kind="stable")

    def ranks(self) -> Array:
        """For each entry, its rank by magnitude within its vector, where 0 is the largest. Shape ``(n_entries,)``."""
        n_entries = len(self.values)
        position_in_vector = np.arange(n_entries) - self.indptr[self.vector_of_entry()]
        ranks = np.empty(n_entries, np.int64)
        ranks[self.by_magnitude()] = position_in_vector
        return ranks

    def rescaled(self) -> "Vectors":
        """The vectors scaled to a largest magnitude of 1, without their zeros. This overwrites ``values``."""
        has_zeros = _rescale(self.indptr, self.values, self.values.view(np.int32))
        return self.keep(self.values != 0) if has_zeros else self

    def sums(self, entries: Array) -> Array:
        """Sum an array of shape ``(n_entries,)`` within each vector, in 64 bits. Shape ``(n_vectors,)``."""
        sums = np.zeros(self.n, np.promote_types(entries.dtype, np.uint64))
        starts = self.indptr[:-1]
        has_entries = starts < self.indptr[1:]  # reduceat does not give 0 for an empty range
        sums[has_entries] = np.add.reduceat(entries, starts[has_entries], dtype=sums.dtype)
        return sums

    def to_columns(self, length: int) -> sp.csc_array:
        """A sparse matrix of shape ``(length, n_vectors)``, which may share memory with the vectors."""
        # With an int64 indptr, SciPy would copy the indices to int64 too.
        indptr = self.indptr.astype(np.int32) if self.indptr[-1] < 2**31 else self.indptr
        return sp.csc_array((self.values, self.indices, indptr), shape=(length, self.n))

    def to_rows(self, length: int) -> Array:
        """A dense matrix of shape ``(n_vectors, length)``."""
        return self.to_columns(length).T.toarray()


@brief_kernel
def _copy_entries(
    starts: Array, indices: Array, values: Array, new_indptr: Array, new_indices: Array, new_values: Array
) -> None:
    """Fill each new vector with the entries that begin at its element of ``starts``."""
    for vector in range(len(starts)):
        source = np.uint64(starts[vector])
        target = np.uint64(new_indptr[vector])
        for offset in range(np.uint64(new_indptr[vector + 1] - new_indptr[vector])):
            index = indices[source + offset]
            value = values[source + offset]
            new_indices[target + offset] = index
            new_values[target + offset] = value


@brief_kernel
def _rescale(indptr: Array, values: Array, bits: Array) -> bool:
    """Divide each vector by its largest magnitude, and return whether any value is then 0.

    ``bits`` is ``values`` viewed as int32. The maximum is taken there, as the compiler vectorizes it only for integers.
    """
    has_zeros = False
    for vector in range(len(indptr) - 1):
        start = np.uint64(indptr[vector])
        stop = np.uint64(indptr[vector + 1])
        largest = np.int32(0)
        for entry in range(start, stop):
            magnitude = np.int32(bits[entry] & _MAGNITUDE_BITS)
            largest = magnitude if magnitude > largest else largest
        divisor = np.int32(largest).view(np.float32) if largest else np.float32(1)
        for entry in range(start, stop):
            values[entry] /= divisor
            has_zeros |= values[entry] == 0
    return has_zeros
