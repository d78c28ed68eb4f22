"""An excerpt of a matrix: some genes in some rows, for statistics that need the values themselves.

The rows are those with the lowest hashes of their values (a bottom-k sample). That is as good as a random sample, and
it does not depend on the order of rows or columns, nor on how the matrix is stored or cut into blocks.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..types import Array, Matrix

#: The most rows of an excerpt.
_MAX_ROWS = 1000
#: Knuth's multiplicative hash spreads sums that lie close together over all 32 bits.
_HASH_FACTOR = np.uint32(2654435761)


class Excerpt(NamedTuple):
    """Rows in the order of their hashes."""

    #: Shape ``(n_rows,)``.
    hashes: Array
    #: Dense. Shape ``(n_rows, n_genes)``.
    values: Array

    @staticmethod
    def of(block: Matrix, genes: Array) -> "Excerpt":
        """The excerpt of one block, with the columns at the positions ``genes``."""
        hashes = _row_hashes(block)
        rows = np.argsort(hashes, kind="stable")[:_MAX_ROWS]
        if isinstance(block, np.ndarray):
            return Excerpt(hashes[rows], block[np.ix_(rows, genes)])
        return Excerpt(hashes[rows], block[rows][:, genes].toarray())

    def merged(self, other: "Excerpt") -> "Excerpt":
        """The excerpt of two blocks together."""
        hashes = np.concatenate([self.hashes, other.hashes])
        rows = np.argsort(hashes, kind="stable")[:_MAX_ROWS]
        return Excerpt(hashes[rows], np.concatenate([self.values, other.values])[rows])


def _row_hashes(block: Matrix) -> Array:
    """From the sum of the bit patterns of each row's values. Sums of integers are exact, and zeros add nothing."""
    if isinstance(block, np.ndarray):
        sums = _bit_patterns(block).sum(1, dtype=np.uint32)
    else:
        patterns = sp.csr_array((_bit_patterns(block.data), block.indices, block.indptr), block.shape)
        sums = patterns @ np.ones(block.shape[1], np.uint32)
    return sums * _HASH_FACTOR


def _bit_patterns(values: Array) -> Array:
    """Those of float32, without the sign, since a zero may have either."""
    return np.abs(values, dtype=np.float32).view(np.uint32)
