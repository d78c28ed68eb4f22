"""Refuses what cannot fit in memory before it is tried."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from ..compute import limits
from ..types import Array
from .data import Data


def require(needed: float, what: str, way_out: str) -> None:
    """Raise a MemoryError that gives the estimate and the way out."""
    if needed > (free := limits.free_memory()):
        raise MemoryError(
            f"{what} needs about {needed / 2**30:,.1f} GiB, and {max(free, 0) / 2**30:,.1f} GiB are free. {way_out} "
            f"The environment variable {limits.MEMORY} overrides the limit."
        )


def check_matrix(data: Data, sample_size: int, density: float, *, null: bool) -> None:
    """The search holds its sample and four normalized copies; the test and the fit as many again."""
    n_obs, n_vars = min(data.shape[0], sample_size), data.shape[1]
    require(
        n_obs * n_vars * (4 if data.is_held_dense(n_obs, density) else 8 * density) * (9 if null else 5)
        + 2048 * n_vars,
        f"Searching {n_obs:,} observations by {n_vars:,} genes",
        "Use fewer genes (mask_var) or a smaller sample_size.",
    )


def check_seeds(shape: tuple[int, int], n_seeds: int, var_threshold: Array, obs_threshold: Array) -> None:
    """Seeds hold a few percent of the genes. Fixed points are counted as if one in twenty were distinct."""
    lowest = [t.reshape(len(t), -1).min(1) for t in (var_threshold, obs_threshold)]  # of one side or two
    members = shape[1] * ndtr(-lowest[0]) + shape[0] * ndtr(-lowest[1])
    require(
        n_seeds * (shape[1] * 0.6 + 200 + np.sum(members + 10) * 24 / 20),
        f"Iterating {n_seeds:,} seeds at {len(var_threshold):,} pairs of thresholds",
        "Lower n_seeds, or scan fewer thresholds.",
    )


def holds_normalized(data: Data) -> bool:
    """Whether both normalized matrices of data in memory can be kept beside it, with room to spare."""
    is_dense = isinstance(data.rows.source, np.ndarray)
    size = 4 * data.shape[0] * data.shape[1] if is_dense else 6 * data.survey.n_nonzero
    return data.rows.in_memory and 3 * size < limits.free_memory()


def check_output(n_obs: int, widths: Sequence[int], n_modules: int) -> None:
    """Scores and activities are stored dense, for two sides also jointly. The genes need more on the way."""
    require(
        n_modules * (n_obs * 12 * (2 * len(widths) - 1) + sum(widths) * 100),
        f"Storing {n_modules:,} modules for {n_obs:,} observations and {sum(widths):,} genes",
        "Use a fusion that keeps fewer modules, or fewer observations (mask_obs).",
    )
