"""The two linear maps for a matrix that is read a block of rows at a time.

One projection is one pass over the data, and serves all vectors. Blocks are normalized where they
are read, on a Dask worker if need be, and only scores travel back.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..compute.parallel import pmap
from ..compute.vectors import Vectors
from ..matrix.scaling import Scaling, for_rows, normalize
from ..types import Array, Matrix
from .projections import Cross, Projection, Projections, View, projection


def streamed(for_obs: View, for_var: View, *, cache: bool) -> Projections:
    """Maps that pass over the blocks. With ``cache``, normalized blocks are kept in memory between passes."""
    to_obs, to_var = (_Streamed(view, onto_obs, cache) for view, onto_obs in ((for_obs, True), (for_var, False)))
    return Projections(
        to_obs, to_var, for_obs.data.shape, Cross(to_obs, to_var, for_obs.data.shape[1]), for_var, streamed=True
    )


class _Streamed:
    def __init__(self, view: View, onto_obs: bool, cache: bool) -> None:
        self._view, self._onto_obs = view, onto_obs
        self._cached = view.data.rows.map(self._lay_out) if cache else None

    def of_sparse(self, vectors: Vectors) -> Array:
        n_obs, n_vars = self._view.data.shape
        if not vectors.n:
            return np.zeros((0, n_obs if self._onto_obs else n_vars), np.float32)
        by_row = None if self._onto_obs else vectors.to_columns(n_obs).tocsr()

        def share(span: slice) -> Vectors:
            return vectors if by_row is None else Vectors.from_columns(by_row[span])

        def task(span: slice) -> Callable[[Matrix], Array]:
            return partial(_project, for_rows(self._view.scaling, span), self._onto_obs, share(span))

        if self._cached is None and not self._onto_obs:
            return self._view.data.rows.reduce(task, partial(np.add, dtype=float)).astype(np.float32)
        if self._cached is None:
            parts = self._view.data.rows.map_each(task)
        else:
            parts = pmap(lambda block: block[0].of_sparse(share(block[1])), self._cached)
        return np.hstack(parts) if self._onto_obs else sum(parts, np.zeros(parts[0].shape)).astype(np.float32)

    def of_dense(self, rows: Array) -> Array:
        return self.of_sparse(Vectors.from_columns(rows.T))

    def _lay_out(self, block: Matrix, span: slice) -> tuple[Projection, slice]:
        return projection(normalize(block, for_rows(self._view.scaling, span)), onto_obs=self._onto_obs), span


def _project(scaling: Scaling, onto_obs: bool, vectors: Vectors, block: Matrix) -> Array:
    """Project through one block that is used once, so that laying it out would cost more than it saves."""
    matrix = normalize(block, scaling)
    if not onto_obs and sp.issparse(matrix.stored):
        return projection(matrix, onto_obs=False).of_sparse(vectors)
    rows = vectors.to_rows(block.shape[int(onto_obs)])
    if onto_obs:
        return np.ascontiguousarray((matrix.stored @ rows.T + matrix.left @ (matrix.right @ rows.T)).T)
    return rows @ matrix.stored
