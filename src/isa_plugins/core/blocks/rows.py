"""Reads a matrix a block of rows at a time, whether it is in memory, in a file, or spread over Dask workers.

A pass over the data is described by a function ``task_for(span)``. It is called here for each block, with the block's
place among the selected rows, and returns the task: a function of the block. Only the task travels to a Dask worker,
so it should hold just the block's part of any array with a row for each observation.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain, pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from ...errors import warn
from ..compute.parallel import pmap, pool_size, spans
from ..types import Array, Matrix
from .summaries import canonical

R = TypeVar("R")

#: Stored entries in one block of a matrix that has no blocks of its own.
BLOCK_ENTRIES = 2**21


class _Job(NamedTuple):
    """The work on one block of the source."""

    block_number: int
    #: The rows of the source that the block covers.
    source_span: slice
    #: Takes the block as the source gives it, cuts it to the selection, and runs the task.
    run: Callable[[Any], Any]


@dataclass(frozen=True)
class Rows:
    """A selection of rows and columns of a matrix, which is read only when a pass is made."""

    #: A NumPy array, a CSR array, a Dask array or a backed dataset.
    source: Any
    #: The selected positions in the source, ascending.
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
        """Whether the blocks are sparse."""
        example_block = getattr(self.source, "_meta", self.source)  # a Dask array keeps an empty block there
        return hasattr(example_block, "format")

    def select(self, rows: Array | slice = slice(None), columns: Array | slice = slice(None)) -> "Rows":
        """A part of the selection, by positions or masks within it."""
        return replace(self, rows=self.rows[rows], columns=self.columns[columns])

    def with_all_columns(self) -> "Rows":
        """The same rows, with all columns of the source."""
        return replace(self, columns=np.arange(self.source.shape[1]))

    def map(self, function: Callable[[Matrix, slice], R]) -> list[R]:
        """The results of ``function(block, span)`` for all blocks, in order."""
        return self.map_each(lambda span: partial(_call_with_span, function, span))

    def map_each(self, task_for: Callable[[slice], Callable[[Matrix], R]]) -> list[R]:
        """The results of ``task_for(span)(block)`` for all blocks, in order."""
        jobs = self._jobs(task_for)
        if is_dask(self.source):
            return _compute(_delayed_results(self.source, jobs))
        return pmap(self._run_here, jobs)

    def reduce(self, task_for: Callable[[slice], Callable[[Matrix], R]], combine: Callable[[R, R], R]) -> R:
        """The results of `map_each`, combined into one as they come, so that only a few are ever held."""
        jobs = self._jobs(task_for)
        if is_dask(self.source):
            total = _delayed_reduction(_delayed_results(self.source, jobs), combine)
            return _compute([total])[0]
        waves = (pmap(self._run_here, jobs[wave]) for wave in spans(len(jobs), 2 * pool_size()))
        return reduce(combine, chain.from_iterable(waves))

    def gather(self) -> Matrix:
        """The whole selection as one matrix. It may share memory with the source."""
        if self.in_memory and self.shape == self.source.shape:
            return canonical(self.source)
        blocks = self.map_each(lambda span: canonical)
        if len(blocks) == 1:
            return blocks[0]
        if sp.issparse(blocks[0]):
            return sp.vstack(blocks, format="csr")
        return np.concatenate(blocks)

    def _jobs(self, task_for: Callable[[slice], Callable[[Matrix], Any]]) -> list[_Job]:
        """A job for each block of the source that has selected rows."""
        has_all_columns = len(self.columns) == self.source.shape[1]
        columns = None if has_all_columns else self.columns
        jobs = []
        for block_number, (start, stop) in enumerate(pairwise(self._block_bounds())):
            span = slice(*np.searchsorted(self.rows, [start, stop]).tolist())
            n_selected = span.stop - span.start
            if not n_selected:
                continue
            has_all_rows = n_selected == stop - start
            rows = None if has_all_rows else self.rows[span] - start
            run = partial(_run_on_selection, task_for(span), rows, columns)
            jobs.append(_Job(block_number, slice(start, stop), run))
        return jobs

    def _block_bounds(self) -> Sequence[int]:
        """The first row of each block of the source, and then the number of its rows."""
        if is_dask(self.source):
            return np.cumsum([0, *self.source.chunks[0]]).tolist()
        n_rows, n_columns = self.source.shape
        entries_per_row = self.source.nnz / n_rows if sp.issparse(self.source) else n_columns
        rows_per_block = int(BLOCK_ENTRIES / max(entries_per_row, 1))
        return [0, *(span.stop for span in spans(n_rows, rows_per_block))]

    def _run_here(self, job: _Job) -> Any:
        return job.run(_read_rows(self.source, job.source_span))


def open_rows(matrix: Any) -> Rows:
    """Select all of an array, a sparse matrix, a Dask array or a backed dataset."""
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
    """Warn of a Dask array with CSC blocks of over ``most_rows`` rows, as each pass would load it whole."""
    is_lazy_csc = is_dask(matrix) and getattr(matrix._meta, "format", None) == "csc"
    if is_lazy_csc and max(matrix.chunks[0]) > most_rows:
        warn(
            "The lazy matrix is stored by columns (CSC), so each pass over its rows loads it whole. Load it, with "
            "adata.to_memory() or --no-lazy, or save it once by rows: adata.X = adata.X.tocsr() before writing."
        )


def is_dask(matrix: object) -> bool:
    """Whether ``matrix`` is a Dask array, without importing Dask."""
    return hasattr(matrix, "__dask_graph__")


def _call_with_span(function: Callable[[Matrix, slice], R], span: slice, block: Matrix) -> R:
    return function(block, span)


def _run_on_selection(task: Callable[[Matrix], R], rows: Array | None, columns: Array | None, block: Any) -> R:
    """Run ``task`` on some rows and columns of a block. None stands for all, and spares a copy."""
    if sp.issparse(block):
        block = sp.csr_array(block)
    if rows is not None:
        block = block[rows]
    if columns is not None:
        block = block[:, columns]
    return task(canonical(block))


def _read_rows(matrix: Any, span: slice) -> Any:
    """Consecutive rows of a matrix. If that is in memory, they share its entries."""
    if not sp.issparse(matrix):
        return matrix[span]
    # SciPy's slicing and its constructor would both copy the entries, so an empty matrix is filled in.
    indptr = matrix.indptr[span.start : span.stop + 1]
    entries = slice(indptr[0], indptr[-1])
    block = sp.csr_array((len(indptr) - 1, matrix.shape[1]), dtype=matrix.dtype)
    block.data = matrix.data[entries]
    block.indices = matrix.indices[entries]
    block.indptr = indptr - indptr[0]
    return block


def _delayed_results(array: Any, jobs: Sequence[_Job]) -> list[Any]:
    """The result of each job on a Dask array, not yet computed."""
    import dask

    blocks = array.to_delayed().ravel()
    return [dask.delayed(job.run, name="isa", pure=False)(blocks[job.block_number]) for job in jobs]


def _delayed_reduction(results: list[Any], combine: Callable[[R, R], R]) -> Any:
    """Delayed results combined into one, in a tree with up to four branches at each node."""
    import dask

    while len(results) > 1:
        results = [dask.delayed(reduce, pure=False)(combine, results[group]) for group in spans(len(results), 4)]
    return results[0]


def _compute(results: Sequence[Any]) -> list[Any]:
    """The values of delayed results. Unless the user has configured Dask, it gets as many threads as this run has."""
    import dask

    is_configured = dask.base.get_scheduler() is not None or dask.config.get("num_workers", None) is not None
    options = {} if is_configured else {"num_workers": pool_size()}
    with warnings.catch_warnings():
        # The graph is large because it holds the vectors of the pass, but it holds each part of them only once.
        warnings.filterwarnings("ignore", "Sending large graph")
        return list(dask.compute(*results, **options))
