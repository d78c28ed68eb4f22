"""Sources of row blocks: a matrix in memory, in a file, or spread over Dask workers."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain, pairwise
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from ...errors import warn
from ..compute.parallel import pmap, pool_size, spans
from ..types import Array, Matrix
from .blocks import canonical

R = TypeVar("R")

#: Stored entries in one block of a matrix that has no blocks of its own.
BLOCK_ENTRIES = 2**23


@dataclass(frozen=True)
class Rows:
    """Chosen rows and columns of a matrix, read a block at a time. Positions are ascending."""

    source: Any
    rows: Array
    columns: Array

    @property
    def shape(self) -> tuple[int, int]:
        """The size of the selection."""
        return len(self.rows), len(self.columns)

    @property
    def in_memory(self) -> bool:
        """Whether the source is a NumPy or SciPy matrix."""
        return isinstance(self.source, np.ndarray) or sp.issparse(self.source)

    @property
    def is_sparse(self) -> bool:
        """Whether the blocks are."""
        return hasattr(getattr(self.source, "_meta", self.source), "format")

    def select(self, rows: Array | slice = slice(None), columns: Array | slice = slice(None)) -> "Rows":
        """Narrow the selection."""
        return replace(self, rows=self.rows[rows], columns=self.columns[columns])

    def with_all_columns(self) -> "Rows":
        """The same rows, whole."""
        return replace(self, columns=np.arange(self.source.shape[1]))

    def map(self, function: Callable[[Matrix, slice], R]) -> list[R]:
        """Call ``function(block, span)`` on each block; ``span`` places the block in the selection."""
        return self.map_each(lambda span: partial(_with_span, function, span))

    def map_each(self, task_for: Callable[[slice], Callable[[Matrix], R]]) -> list[R]:
        """Run ``task_for(span)`` on each block. Only the task travels to a worker, so it can carry its share."""
        jobs = self._jobs(task_for)
        return _on_dask(self.source, jobs) if is_dask(self.source) else pmap(self._do, jobs)

    def reduce(self, task_for: Callable[[slice], Callable[[Matrix], R]], combine: Callable[[R, R], R]) -> R:
        """Like `map_each`, but the results are combined as they come, so that only a few are ever held."""
        jobs = self._jobs(task_for)
        if is_dask(self.source):
            return _on_dask(self.source, jobs, combine)[0]
        waves = (pmap(self._do, jobs[wave]) for wave in spans(len(jobs), 2 * pool_size()))
        return reduce(combine, chain.from_iterable(waves))

    def _do(self, job: tuple[int, slice, Callable[[Any], R]]) -> R:
        return job[2](_row_range(self.source, job[1]))

    def _jobs(self, task_for: Callable[[slice], Callable[[Matrix], R]]) -> list[tuple[int, slice, Callable[[Any], R]]]:
        """For each block with chosen rows: its number, its range in the source, and what to call on it."""
        jobs: list[tuple[int, slice, Callable[[Any], R]]] = []
        for number, (start, stop) in enumerate(pairwise(self._bounds())):
            first, last = np.searchsorted(self.rows, [start, stop]).tolist()
            if last > first:
                rows = None if last - first == stop - start else self.rows[first:last] - start
                columns = None if len(self.columns) == self.source.shape[1] else self.columns
                jobs.append((number, slice(start, stop), partial(_run, task_for(slice(first, last)), rows, columns)))
        return jobs

    def gather(self) -> Matrix:
        """The whole selection as one matrix."""
        if self.in_memory and self.shape == self.source.shape:
            return canonical(self.source)
        parts = self.map_each(lambda span: canonical)
        if len(parts) == 1:
            return parts[0]
        return sp.vstack(parts, format="csr") if sp.issparse(parts[0]) else np.concatenate(parts)

    def _bounds(self) -> Sequence[int]:
        n, width = self.source.shape
        if is_dask(self.source):
            return np.cumsum([0, *self.source.chunks[0]]).tolist()
        per_row = self.source.nnz / n if sp.issparse(self.source) else width
        return [0, *(span.stop for span in spans(n, int(BLOCK_ENTRIES / max(per_row, 1))))]


def open_rows(matrix: Any) -> Rows:
    """All of an array, a sparse matrix, a Dask array or a backed dataset."""
    if not hasattr(matrix, "dtype"):
        matrix = np.asarray(matrix)
    if len(matrix.shape) != 2:
        raise ValueError(f"The data must be a matrix of observations by genes; got shape {matrix.shape}.")
    if np.dtype(matrix.dtype).kind not in "biuf":
        raise ValueError(f"The data must be real numbers; got dtype {matrix.dtype}. Convert it with .astype(float).")
    if is_dask(matrix):
        if np.isnan(matrix.shape).any():
            raise ValueError("The Dask array's chunk sizes are unknown. Call X.compute_chunk_sizes() first.")
        if len(matrix.chunks[1]) > 1:
            matrix = matrix.rechunk({1: -1})
    elif sp.issparse(matrix):
        matrix = sp.csr_array(matrix)
    elif getattr(matrix, "format", None) == "csc":
        raise ValueError(
            "The backed matrix is stored by columns (CSC), so its rows cannot be read in blocks. "
            "Load it with adata.to_memory(), or save it as CSR."
        )
    return Rows(matrix, np.arange(matrix.shape[0]), np.arange(matrix.shape[1]))


def warn_if_by_columns(matrix: Any, most_rows: int) -> None:
    """A lazy CSC matrix gives its rows only all at once, in every pass. That will do for ``most_rows``."""
    if is_dask(matrix) and getattr(matrix._meta, "format", None) == "csc" and max(matrix.chunks[0]) > most_rows:
        warn(
            "The lazy matrix is stored by columns (CSC), so each pass over its rows loads it whole. Load it, with "
            "adata.to_memory() or --no-lazy, or save it once by rows: adata.X = adata.X.tocsr() before writing."
        )


def is_dask(matrix: object) -> bool:
    """Whether ``matrix`` is a Dask array, without importing Dask."""
    return hasattr(matrix, "__dask_graph__")


def _with_span(function: Callable[[Matrix, slice], R], span: slice, block: Matrix) -> R:
    return function(block, span)


def _run(task: Callable[[Matrix], R], rows: Array | None, columns: Array | None, block: Any) -> R:
    block = sp.csr_array(block) if sp.issparse(block) else block
    block = block if rows is None else block[rows]
    return task(canonical(block if columns is None else block[:, columns]))


def _row_range(matrix: Any, span: slice) -> Any:
    if not sp.issparse(matrix):
        return matrix[span]
    # SciPy's slicing and its constructor would both copy the entries.
    indptr = matrix.indptr[span.start : span.stop + 1]
    block = sp.csr_array((len(indptr) - 1, matrix.shape[1]), dtype=matrix.dtype)
    entries = slice(indptr[0], indptr[-1])
    block.data, block.indices, block.indptr = matrix.data[entries], matrix.indices[entries], indptr - indptr[0]
    return block


def _on_dask(
    array: Any, jobs: Sequence[tuple[int, slice, Callable[[Any], R]]], combine: Callable[[R, R], R] | None = None
) -> list[R]:
    import dask

    blocks = array.to_delayed().ravel()
    results = [dask.delayed(task, name="isa", pure=False)(blocks[i]) for i, _, task in jobs]
    while combine is not None and len(results) > 1:
        results = [dask.delayed(reduce, pure=False)(combine, results[few]) for few in spans(len(results), 4)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # it holds the pass's vectors, each part once
        own_threads = dask.base.get_scheduler() is None and dask.config.get("num_workers", None) is None
        return list(dask.compute(*results, **({"num_workers": pool_size()} if own_threads else {})))
