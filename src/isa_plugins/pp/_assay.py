"""Whether values are raw, and which assay gave them."""

import re

import numpy as np
import pandas as pd

from ..core.blocks.rows import Rows
from ..core.matrix.data import Data
from ..core.types import Array, Matrix
from ._recipe import Assay, features_of

#: These questions are answered from about so many evenly spaced values.
_EXAMINED_VALUES = 2**24
#: No logarithm of expression is this large, nor so many times the mean of the values above 0.
_LARGEST_LOG = 40
_LARGEST_LOG_RATIO = 12
#: The median gene of counts has a variance of more than this times its mean.
_LEAST_DISPERSION = 0.5
#: In an excerpt of scaled data, the standard deviations are within this of 1.
_NEARLY_1 = 0.2
#: Counts go down to 1, and intensities do not come near it.
_LEAST_INTENSITY = 50
#: In the better expressed quarter of the genes, bulk samples have a median count of this or more, and hardly a zero.
_DEEP = 20
_BULK_ZEROS = 0.02
#: Cells have less than this count there, or else more than this share of zeros.
_SHALLOW = 5
_CELL_ZEROS = 0.1
#: A panel has at most so many features. Deep counts of one in many observations may also be antibodies on cells.
_PANEL = 500
#: Spots are sequenced, and so have more genes than images of single cells do.
_MOST_IMAGED_GENES = 2000
_PEAK = re.compile(r"(?:chr)?[\w.]+[:_-]\d{2,}[_-]\d{2,}")


def excerpt(rows: Rows, n_values: int = _EXAMINED_VALUES) -> Data:
    """Evenly spaced observations, in memory. There are at least 500, or all."""
    n_obs, n_vars = rows.shape
    n_wanted = min(max(n_values // max(n_vars, 1), 500), n_obs)
    return Data(rows.select(np.linspace(0, n_obs - 1, n_wanted).astype(int)).gather())


def why_not_raw(data: Data) -> str | None:
    """What shows that the values are no counts or intensities as they were measured, if anything does."""
    survey = data.survey
    n, mean, std, skew = data.moments()
    varies = std > 0
    if survey.var_min.min() < 0:
        return "they have negative values, as scaled data and log ratios do"
    largest = survey.var_max.max()
    if survey.whole_numbers:
        dispersion = (std**2 * n / np.maximum(n - 1, 1))[varies] / mean[varies]
        is_narrow = varies.any() and _is_dense(data) and np.median(dispersion) < _LEAST_DISPERSION
        return (
            "they vary less than counts do, as rounded logs would"
            if is_narrow and 1 < largest <= _LARGEST_LOG
            else None
        )
    widely_seen = std[varies & (skew <= np.quantile(skew[varies], 0.25))] if varies.any() else np.zeros(1)
    if np.abs(np.quantile(widely_seen, [0.1, 0.9]) - 1).max() < _NEARLY_1:
        return "the genes have a standard deviation of 1, as in scaled data"
    # Shallow counts may stay below that limit too. But they are mostly zeros, and have a longer tail than logs have.
    has_long_tail = largest > _LARGEST_LOG_RATIO * max(_positive(data.X).mean(), 1)
    if largest > _LARGEST_LOG or (has_long_tail and not _is_dense(data)):
        return None
    return f"they look logged, as none is above {largest:.3g}"


def are_intensities(data: Data) -> bool:
    """Whether the values are intensities, of which a zero is a missing value. Counts have many small ones."""
    positive = _positive(data.X)
    return bool(len(positive) and np.quantile(positive, 0.001) >= _LEAST_INTENSITY)


def assay_of(data: Data, var: pd.DataFrame, *, has_places: bool) -> tuple[Assay | None, str]:
    """The assay of raw values with the reason for it, or None with the reason why it cannot be told."""
    types = set(var["feature_types"].astype(str)) if "feature_types" in var else set()
    if types == {"Peaks"} or (not types and var.index.astype(str).str.fullmatch(_PEAK).mean() > 0.5):
        return "peaks", "the features are stretches of the genome"
    if types == {"Antibody Capture"}:
        return "proteins", "the features are antibodies"
    data = data.select(columns=features_of("cells", var))
    if are_intensities(data):
        return "proteins", "no value is as small as counts are"

    mean = data.moments().mean
    if not (mean > 0).any():
        return None, "all values are 0"
    well_expressed = data.select(columns=mean >= np.quantile(mean[mean > 0], 0.75))
    typical = float(np.median(well_expressed.moments().mean))
    zero_share = 1 - well_expressed.survey.n_nonzero / np.prod(well_expressed.shape)
    evidence = f"the better expressed genes have a typical count of {typical:.3g}, and {zero_share:.0%} zeros"
    n_obs, n_vars = data.shape
    if typical < _SHALLOW or zero_share > _CELL_ZEROS:
        return "spots" if has_places and n_vars > _MOST_IMAGED_GENES else "cells", evidence
    if typical >= _DEEP and zero_share < _BULK_ZEROS and n_vars > min(_PANEL, n_obs):
        return "bulk", evidence
    return None, evidence


def _is_dense(data: Data) -> bool:
    return bool(data.survey.n_nonzero > np.prod(data.shape) / 2)


def _positive(X: Matrix) -> Array:
    values = X.ravel() if isinstance(X, np.ndarray) else X.data
    return values[values > 0]
