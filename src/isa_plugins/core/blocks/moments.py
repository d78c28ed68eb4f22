"""Each gene's mean, standard deviation and skew, computed a block at a time."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..types import Array, Matrix
from . import summaries
from .rows import Rows
from .transformed import Transform, transformed


class Moments(NamedTuple):
    """Per-gene statistics over the values that are not missing."""

    n: Array
    mean: Array
    #: The standard deviation, dividing by N.
    std: Array
    skew: Array


def moments_of(rows: Rows, groups: ArrayLike | None, transform: Transform | None, factor: Array | None) -> Moments:
    """The moments of the `transformed` rows. With ``groups`` the arrays are groups by genes."""
    codes = group_codes(groups, rows.shape[0])
    n_groups = int(codes.max()) + 1

    def task(span: slice) -> partial[Array]:
        return partial(_central_sums, transform, None if factor is None else factor[span], codes[span], n_groups)

    n, mean, squares, cubes = rows.reduce(task, summaries.merged_sums)
    std = np.sqrt(squares / np.maximum(n, 1))
    std[std <= 1e-13 * np.abs(mean)] = 0  # that much is rounding
    scale = n * std * std * std
    skew = np.divide(cubes, scale, out=np.zeros_like(std), where=scale > 0)
    if groups is None:
        return Moments(n[0], mean[0], std[0], skew[0])
    return Moments(n, mean, std, skew)


def group_codes(groups: ArrayLike | None, n_obs: int) -> Array:
    """Check that there is a code for each observation. None is one group."""
    codes = np.zeros(n_obs, np.int64) if groups is None else np.asarray(groups)
    if codes.shape != (n_obs,) or codes.dtype.kind not in "iu" or codes.min(initial=0) < 0:
        raise ValueError(f"groups must hold an integer code from 0 up for each of the {n_obs} observations")
    return codes.astype(np.int64)


def _central_sums(
    transform: Transform | None, factor: Array | None, groups: Array, n_groups: int, block: Matrix
) -> Array:
    return summaries.central_sums(transformed(block, transform, factor), groups, n_groups)
