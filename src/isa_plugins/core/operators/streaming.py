"""The two linear maps for a matrix that is read a block of rows at a time.

One projection is one pass over the data, and serves all vectors. Blocks are normalized where they are read, on a Dask
worker if need be, and only scores travel back.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..compute.parallel import pmap
from ..compute.vectors import Vectors
from ..matrix.scaling import Scaling, for_rows, normalize
from ..types import Array, Matrix
from .cross import Cross
from .layouts import Projection, projection
from .projections import Projections, View


def streamed(for_obs: View, for_var: View, *, cache: bool) -> Projections:
    """Maps that pass over the blocks. With ``cache``, normalized blocks are kept in memory between passes."""
    to_obs = _StreamedToObs(for_obs, cache)
    to_var = _StreamedToVar(for_var, cache)
    shape = for_obs.data.shape
    cross = Cross(to_obs, to_var, n_vars=shape[1])
    return Projections(to_obs, to_var, shape, cross, for_var, streamed=True)


class _StreamedToObs:
    """Each block scores its observations for the whole gene vectors, and the scores are put end to end."""

    def __init__(self, view: View, cache: bool) -> None:
        self._view = view
        self._blocks = _load_blocks(view, onto_obs=True) if cache else None

    def of_sparse(self, vectors: Vectors) -> Array:
        if not vectors.n:
            return np.zeros((0, self._view.data.shape[0]), np.float32)

        def task(span: slice) -> Callable[[Matrix], Array]:
            return partial(_block_to_obs, for_rows(self._view.scaling, span), vectors)

        def project_cached(block: tuple[Projection, slice]) -> Array:
            block_map, _ = block
            return block_map.of_sparse(vectors)

        if self._blocks is None:
            return np.hstack(self._view.data.rows.map_each(task))
        return np.hstack(pmap(project_cached, self._blocks))

    def of_dense(self, rows: Array) -> Array:
        return self.of_sparse(Vectors.from_columns(rows.T))


class _StreamedToVar:
    """Each block scores all genes for its part of the observation vectors, and the scores are added in float64."""

    def __init__(self, view: View, cache: bool) -> None:
        self._view = view
        self._blocks = _load_blocks(view, onto_obs=False) if cache else None

    def of_sparse(self, vectors: Vectors) -> Array:
        n_obs, n_vars = self._view.data.shape
        if not vectors.n:
            return np.zeros((0, n_vars), np.float32)
        by_obs = vectors.to_columns(n_obs).tocsr()

        def task(span: slice) -> Callable[[Matrix], Array]:
            return partial(_block_to_var, for_rows(self._view.scaling, span), Vectors.from_columns(by_obs[span]))

        def project_cached(block: tuple[Projection, slice]) -> Array:
            block_map, span = block
            return block_map.of_sparse(Vectors.from_columns(by_obs[span]))

        if self._blocks is None:
            total = self._view.data.rows.reduce(task, partial(np.add, dtype=float))
        else:
            total = sum(pmap(project_cached, self._blocks), start=np.zeros((vectors.n, n_vars)))
        return total.astype(np.float32)

    def of_dense(self, rows: Array) -> Array:
        return self.of_sparse(Vectors.from_columns(rows.T))


def _load_blocks(view: View, *, onto_obs: bool) -> list[tuple[Projection, slice]]:
    """For each block, its map and the rows that it covers."""

    def load(block: Matrix, span: slice) -> tuple[Projection, slice]:
        matrix = normalize(block, for_rows(view.scaling, span))
        return projection(matrix, onto_obs=onto_obs), span

    return view.data.rows.map(load)


# A block that is not cached is used once. Transposing it, or cutting it into panels, would cost more than it saves.


def _block_to_obs(scaling: Scaling, vectors: Vectors, block: Matrix) -> Array:
    """The scores of one block's observations. Shape ``(n_vectors, n_block_rows)``."""
    matrix = normalize(block, scaling)
    columns = vectors.to_rows(block.shape[1]).T
    scores = matrix.stored @ columns + matrix.left @ (matrix.right @ columns)
    return np.ascontiguousarray(scores.T)


def _block_to_var(scaling: Scaling, vectors: Vectors, block: Matrix) -> Array:
    """One block's contribution to the scores of the genes. Shape ``(n_vectors, n_vars)``."""
    matrix = normalize(block, scaling)
    if sp.issparse(matrix.stored):  # it already has a row for each observation, as the kernel needs
        return projection(matrix, onto_obs=False).of_sparse(vectors)
    return vectors.to_rows(block.shape[0]) @ matrix.stored
