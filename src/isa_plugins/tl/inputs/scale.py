"""Whether values are on the scale that they should be on."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core.matrix.data import Data
from ...core.types import Array
from ...host.names import loaded

#: No logarithm of expression is this large. Unlogged, the top gene also lies this many times above the median one.
_UNLOGGED = 40, 4
#: The median gene of raw counts has a variance of more than this times its mean.
_MIN_DISPERSION = 0.5
#: Values are signed if this share of the genes go below zero, and unsigned below the second.
_SIGNED = 0.2, 0.02
#: Like data differs in its typical value by less than these factors: counts by depth, signed values by what is on.
_COUNTS, _LEVELS, _RATIOS = 1.7, 1.35, 3.0
#: Genes in this share of the cells are seen among so many of any type. This share of them at 0 is then padding.
_WIDELY, _ENOUGH, _PADDED = 0.4, 50, 0.1


def looks_raw(data: Data) -> bool:
    """Whether the values are counts, estimated counts or intensities, without a logarithm."""
    low, high = data.survey.var_min, data.survey.var_max
    if low.min() < 0 or high.max() <= 1:
        return False
    if data.survey.whole_numbers:
        # Counts vary at least as Poisson noise does. Logs that were rounded to whole numbers vary far less.
        n, mean, std, _ = data.moments()
        is_seen = mean > 0
        dispersion = (std**2 * n / np.maximum(n - 1, 1))[is_seen] / mean[is_seen]
        return bool(np.median(dispersion) > _MIN_DISPERSION)
    return bool(high.max() > max(_UNLOGGED[0], _UNLOGGED[1] * np.median(high)))


def summary(data: Data) -> Array:
    """Each gene's minimum, mean and mean square."""
    moments = data.moments()
    return np.stack([data.survey.var_min, moments.mean, moments.mean**2 + moments.std**2]).astype(np.float32)


def log_base(uns: Mapping[str, Any]) -> float | None:
    """That which ``sc.pp.log1p`` has recorded."""
    return float(loaded(own.get("base")) or np.e) if isinstance(own := uns.get("log1p"), Mapping) else None


def padded(query: Data, reference: Array, *, count_like: bool) -> Array:
    """A mask of the genes that are 0 throughout the query, if it has too many of those that never would be."""
    is_zero = (query.survey.var_min == 0) & (query.survey.var_max == 0)
    low, mean, squares = reference
    # The squared mean over the mean square is a lower bound on the share of cells that detect a gene.
    telling = (mean**2 > _WIDELY * squares) | (low < 0) if count_like else np.ones(len(low), bool)
    enough = query.shape[0] >= (_ENOUGH if count_like else 3) and telling.sum() >= 10
    return is_zero & (enough and is_zero[telling].mean() > _PADDED)


def difference(query: Data, reference: Array, *, count_like: bool, factor: float = 1) -> str | None:
    """How the query's scale differs from that of a reference with this `summary`, if it plainly does.

    Where there is cause to suspect that they differ by a ``factor``, half of that is plain enough.
    """
    own = summary(query)
    measured = np.isfinite(own[0])
    own, reference = own[:, measured], reference[:, measured]
    if not own[2].any():
        return None
    here, there = ((values[0] < 0).mean() for values in (own, reference))
    if here > _SIGNED[0] and there < _SIGNED[1]:
        return "it has negative values, as scaled data does, and the reference had none"
    if there > 0.9 and here < _SIGNED[1]:
        return "it has no negative values, and the reference was centred or scaled"
    if max(here, there) < _SIGNED[1]:  # zeros have no say, as their number depends on depth
        sizes, limit = (
            [values[2].sum() / values[1].sum() for values in (own, reference)],
            _COUNTS if count_like else _LEVELS,
        )
    else:
        sizes, limit = [np.sqrt(values[2].mean()) for values in (own, reference)], _RATIOS
    if max(sizes) > (limit if factor == 1 else min(limit, max(factor, 1 / factor) ** 0.5)) * min(sizes):
        return f"its typical value is {sizes[0]:.3g}, and the reference's was {sizes[1]:.3g}"
    return None
