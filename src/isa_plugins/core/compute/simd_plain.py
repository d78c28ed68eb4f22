"""The kernels of `simd` as ordinary loops, which need only Numba's public interface.

They are the fallback for `simd_llvm`, and the shortest statement of what it computes.
"""

import numpy as np

from ..types import Array
from .jit import fast_kernel, kernel


def project(panels: Array, vectors: tuple[Array, ...], vector_span: slice, panel_span: slice, out: Array) -> None:
    """Fill the part of ``out`` that belongs to some vectors and some panels. See `simd.project_panels_and_squares`."""
    _project(panels, (panel_span.start, panel_span.stop), vectors, (vector_span.start, vector_span.stop), out)


@fast_kernel
def _project(
    panels: Array, panel_span: tuple[int, int], vectors: tuple[Array, ...], vector_span: tuple[int, int], out: Array
) -> None:
    indptr, indices, values, weights = vectors
    n_products, _, width = out.shape
    lanes = panels.shape[2]
    for panel in range(*panel_span):
        first_column = np.uint64(panel * lanes)
        n_columns = np.uint64(min(lanes, width - panel * lanes))
        for vector in range(*vector_span):
            for product in range(n_products):
                for lane in range(n_columns):
                    out[product, vector, first_column + lane] = 0
                for entry in range(indptr[vector], indptr[vector + 1]):
                    row = np.uint64(indices[entry])
                    factor = (values[entry], values[entry] * values[entry], weights[entry])[product]
                    for lane in range(n_columns):
                        x = panels[panel, row, lane]
                        out[product, vector, first_column + lane] += factor * (x * x if product else x)


@kernel
def compress(scores: Array, keep: Array, indptr: Array, indices: Array, values: Array) -> None:
    """Write the marked entries of each row into the last three arrays. See `simd.compress`."""
    n_vectors, length = scores.shape
    n_entries = 0
    indptr[0] = 0
    for vector in range(n_vectors):
        for column in range(length):
            if keep[vector, column]:
                indices[n_entries] = column
                values[n_entries] = scores[vector, column]
                n_entries += 1
        indptr[vector + 1] = n_entries
