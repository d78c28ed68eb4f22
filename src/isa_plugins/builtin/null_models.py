"""Null models: data like the user's, with nothing in it to find.

Both permute each gene's values on their own, within groups of observations. That keeps every gene's distribution, and
breaks all correlation between genes but that which the groups explain.
"""

import numpy as np

from ..core.matrix.data import Data
from ..core.matrix.depth import strata_of
from ..core.significance.shuffling import shuffled_within, with_shuffled_residuals
from ..core.types import Matrix


def matched(data: Data, rng: np.random.Generator) -> Matrix:
    """Shuffle each gene, keeping each cell's depth or each sample's level and spread, and the batches."""
    X = data.X
    if data.count_like:
        return shuffled_within(X, data.strata, rng)
    if not isinstance(X, np.ndarray):
        return shuffled_within(X, strata_of(data.depth_model.levels[:, :1], data.batches), rng)
    return with_shuffled_residuals(data, rng)


def shuffle(data: Data, rng: np.random.Generator) -> Matrix:
    """Shuffle each gene across all observations of a batch. Too lenient for counts of uneven depth."""
    return shuffled_within(data.X, data.batches, rng)


# Neither keeps anything that the test for cells does not allow for already, so that test need not draw from them.
matched.keeps_only_strata = True  # type: ignore[attr-defined]
shuffle.keeps_only_strata = True  # type: ignore[attr-defined]
