"""Refuses what cannot fit in memory before it is tried. All sizes are rough estimates, in bytes."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from ..compute import limits
from ..types import Array
from .data import Data

_GIB = 2**30
#: A dense entry is a float32. A sparse one has an int32 index too.
_DENSE_ENTRY_BYTES = 4
_SPARSE_ENTRY_BYTES = 8


def require(needed: float, what: str, way_out: str) -> None:
    """Unless ``needed`` bytes are free, raise a MemoryError that gives the estimate and the way out."""
    free = limits.free_memory()
    if needed > free:
        raise MemoryError(
            f"{what} needs about {needed / _GIB:,.1f} GiB, and {max(free, 0) / _GIB:,.1f} GiB are free. {way_out} "
            f"The environment variable {limits.MEMORY} overrides the limit."
        )


def check_matrix(data: Data, sample_size: int, density: float, *, null: bool) -> None:
    """Refuse a search whose matrices would not fit.

    The search holds its sample and up to three normalized copies. With ``null``, null data needs three more.
    """
    n_obs = min(data.shape[0], sample_size)
    n_vars = data.shape[1]
    entry_bytes = _DENSE_ENTRY_BYTES if data.is_held_dense(n_obs, density) else _SPARSE_ENTRY_BYTES * density
    n_copies = 7 if null else 4
    gene_vector_bytes = 2048 * n_vars
    require(
        n_obs * n_vars * entry_bytes * n_copies + gene_vector_bytes,
        f"Searching {n_obs:,} observations by {n_vars:,} genes",
        "Use fewer genes (mask_var) or a smaller sample_size.",
    )


def check_seeds(shape: tuple[int, int], n_seeds: int, var_threshold: Array, obs_threshold: Array) -> None:
    """Refuse a scan whose seeds and fixed points would not fit. The thresholds have a row for each pair of them."""
    n_obs, n_vars = shape
    seed_bytes = 0.6 * n_vars + 200  # a seed holds a few percent of the genes
    n_members = n_vars * _share_passing(var_threshold) + n_obs * _share_passing(obs_threshold)
    fixed_point_bytes = 24 * np.sum(n_members + 10)
    distinct_share = 1 / 20  # most seeds end at a fixed point that is known already
    require(
        n_seeds * (seed_bytes + distinct_share * fixed_point_bytes),
        f"Iterating {n_seeds:,} seeds at {len(var_threshold):,} pairs of thresholds",
        "Lower n_seeds, or scan fewer thresholds.",
    )


def _share_passing(thresholds: Array) -> Array:
    """The share of normal scores above each threshold. Of co-modules' two in a row, the lower counts."""
    lowest = thresholds.reshape(len(thresholds), -1).min(1)
    return ndtr(-lowest)


def can_cache_normalized(data: Data) -> bool:
    """Whether the data is in memory, and both normalized matrices fit beside it, with room for a third."""
    if isinstance(data.rows.source, np.ndarray):
        matrix_bytes = _DENSE_ENTRY_BYTES * data.shape[0] * data.shape[1]
    else:
        matrix_bytes = 6 * data.survey.n_nonzero
    return data.rows.in_memory and 3 * matrix_bytes < limits.free_memory()


def check_output(n_obs: int, widths: Sequence[int], n_modules: int) -> None:
    """Refuse a result that would not fit. ``widths`` is the number of genes of each side.

    Scores, activities and expression are stored dense: for each side, and for two sides also jointly. The genes'
    statistics need much more while they are computed than once they are stored.
    """
    n_results = 2 * len(widths) - 1
    obs_bytes = 16 * n_obs * n_results
    var_bytes = 100 * sum(widths)
    require(
        n_modules * (obs_bytes + var_bytes),
        f"Storing {n_modules:,} modules for {n_obs:,} observations and {sum(widths):,} genes",
        "Use a fusion that keeps fewer modules, or fewer observations (mask_obs).",
    )
