"""Values as a normalizer's ``obs_factor`` and ``transform`` make them, computed a block at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..types import Array, Matrix
from .rows import Rows
from .summaries import canonical

R = TypeVar("R")
#: A function from a block of rows to one of the same shape.
Transform: TypeAlias = Callable[[Matrix], Matrix]


def transformed(block: Matrix, transform: Transform | None, factor: ArrayLike | None = None) -> Matrix:
    """Multiply each row by its factor and then apply the transform, as far as there are any."""
    if factor is not None:
        block = canonical(block * np.asarray(factor, block.dtype)[:, None])
    if transform is None:
        return block
    result = canonical(transform(block))
    if result.shape != block.shape:
        raise ValueError(f"its transform turned a block of shape {block.shape} into {result.shape}")
    return result


def obs_factors(factor: ArrayLike | None, n_obs: int) -> Array | None:
    """Check that there is a factor for each observation."""
    if factor is None:
        return None
    if np.shape(factor) != (n_obs,) or not np.isfinite(np.asarray(factor, float)).all():
        raise ValueError(f"obs_factor must hold a finite number for each of the {n_obs} observations")
    return np.asarray(factor, float)


@dataclass(frozen=True)
class TransformedRows(Rows):
    """Rows that are `transformed` as they are read.

    A transform may look at a whole row, as ranks do. So it gets all ``columns``, and ``kept`` selects afterwards.
    """

    transform: Transform | None
    factor: Array | None
    kept: Array

    @staticmethod
    def of(rows: Rows, transform: Transform | None, factor: Array | None) -> "TransformedRows":
        """With all the columns of ``rows``."""
        return TransformedRows(rows.source, rows.rows, rows.columns, transform, factor, np.arange(rows.shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.kept)

    def select(self, rows: Array | slice = slice(None), columns: Array | slice = slice(None)) -> "TransformedRows":
        factor = None if self.factor is None else self.factor[rows]
        return replace(self, rows=self.rows[rows], factor=factor, kept=self.kept[columns])

    def map_each(self, task_for: Callable[[slice], Callable[[Matrix], R]]) -> list[R]:
        return self._plain.map_each(partial(self._task, task_for))

    def reduce(self, task_for: Callable[[slice], Callable[[Matrix], R]], combine: Callable[[R, R], R]) -> R:
        return self._plain.reduce(partial(self._task, task_for), combine)

    def gather(self) -> Matrix:
        return _run(canonical, self.transform, self.factor, self.kept, self._plain.gather())

    @property
    def _plain(self) -> Rows:
        return Rows(self.source, self.rows, self.columns)

    def _task(self, task_for: Callable[[slice], Callable[[Matrix], R]], span: slice) -> Callable[[Matrix], R]:
        factor = None if self.factor is None else self.factor[span]
        return partial(_run, task_for(span), self.transform, factor, self.kept)


def _run(
    task: Callable[[Matrix], R], transform: Transform | None, factor: Array | None, kept: Array, block: Matrix
) -> R:
    block = transformed(block, transform, factor)
    if len(kept) < block.shape[1]:
        block = canonical(block[:, kept])
    return task(block)
