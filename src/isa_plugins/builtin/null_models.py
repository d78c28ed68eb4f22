"""Null models, which make data that resembles the user's but has no modules.

Both permute each gene's values independently, within groups of observations. That keeps every gene's distribution. It
removes all correlation between genes, except for the correlation that the groups cause.
"""

import numpy as np

from ..core.matrix.data import Data
from ..core.matrix.depth import strata_of
from ..core.significance.shuffling import shuffled_within, with_shuffled_residuals
from ..core.types import Matrix


def matched(data: Data, rng: np.random.Generator) -> Matrix:
    """Permute each gene within batches, keeping each cell's depth or each sample's level and spread."""
    X = data.X
    if data.count_like:
        return shuffled_within(X, data.strata, rng)
    if not isinstance(X, np.ndarray):
        return shuffled_within(X, strata_of(data.depth_model.levels[:, :1], data.batches), rng)
    return with_shuffled_residuals(data, rng)


def shuffle(data: Data, rng: np.random.Generator) -> Matrix:
    """Permute each gene within batches, ignoring depth. Too lenient for counts of uneven depth."""
    return shuffled_within(data.X, data.batches, rng)


# The test for cells already allows for all the structure that these two keep, so it does not need to call them.
matched.keeps_only_strata = True  # type: ignore[attr-defined]
shuffle.keeps_only_strata = True  # type: ignore[attr-defined]
