"""Whether values are on the scale that they should be on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...core.blocks.rows import Rows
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
#: So many observations show the logarithm, and so many any padding, for which they are also cut into stretches.
_EXAMINED_ROWS = 40
_ROWS_FOR_GAPS = 2400
_N_STRETCHES = 8
#: Totals are one if they differ by less than this share. Rare genes may have been removed since they were scaled.
_SAME_TOTAL = 0.1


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


class Logarithm(NamedTuple):
    """How counts were turned into logarithms, as far as the values show it."""

    #: For each of some observations, or NaN.
    bases: Array
    #: What each observation's counts were scaled to, if that is the same for all.
    total: float | None

    @property
    def base(self) -> float | None:
        """The one that nearly all observations have."""
        known = self.bases[~np.isnan(self.bases)]
        is_clear = len(known) > len(self.bases) / 2 and np.mean(known == np.median(known)) > 0.9
        return float(np.median(known)) if is_clear else None


def logarithm_of(rows: Rows) -> Logarithm:
    """A cell's two smallest values are its counts 1 and 2, and only in the right base is one twice the other."""
    values = rows.select(np.unique(np.linspace(0, rows.shape[0] - 1, _EXAMINED_ROWS).astype(int))).gather()
    values = sp.csr_array(values)
    bases = np.full(values.shape[0], np.nan)
    totals = np.full(values.shape[0], np.nan)
    for i, row in enumerate(np.split(values.data.astype(float), values.indptr[1:-1])):
        levels = np.unique(row)
        if len(levels) < 2 or not 0 < levels[0] < levels[-1] < _UNLOGGED[0]:
            continue
        fitting = [
            base for base in (2, np.e, 10) if np.isclose(base ** levels[1] - 1, 2 * (base ** levels[0] - 1), 1e-4)
        ]
        if len(fitting) == 1:
            bases[i] = fitting[0]
            totals[i] = (bases[i] ** row - 1).sum()
    totals = totals[~np.isnan(totals)]
    is_constant = len(totals) > 2 and np.ptp(totals) < _SAME_TOTAL * totals.mean()
    return Logarithm(bases, float(np.median(totals)) if is_constant else None)


def logarithm_params(data: Data, uns: Mapping[str, Any]) -> dict[str, float | None]:
    """What a result records of the logarithm. The values overrule ``uns``, which may be about another layer."""
    rows = data.before_normalizer.origin[0].rows.with_all_columns()
    if not data.count_like or not rows.in_memory:  # it is not worth a pass
        return {"log_base": log_base(uns)}
    shown = logarithm_of(rows)
    return {"log_base": shown.base or log_base(uns), "log_total": shown.total}


def padded_part(query: Data, reference: Array) -> str | None:
    """Which observations have zeros for many common genes, as a sparse outer join leaves them, if any do."""
    rows = np.unique(np.linspace(0, query.shape[0] - 1, _ROWS_FOR_GAPS).astype(int))
    examined = Data(query.rows.select(rows).gather())
    low, mean, squares = reference
    is_common = (mean**2 > _WIDELY * squares) | (low < 0)
    groupings = {"": np.arange(len(rows)) * _N_STRETCHES // len(rows)}  # a join keeps each study's rows together
    for name, column in query.obs.iloc[rows].select_dtypes(exclude=["number", "bool"]).items():
        if 1 < column.nunique() <= len(rows) / _ENOUGH:
            groupings = {str(name): pd.factorize(column, use_na_sentinel=False)[0], **groupings}
    for name, groups in groupings.items():
        gaps = examined.gaps(groups, is_common) & (examined.moments(groups).n > 0)
        is_padded = (gaps[:, is_common].sum(1) > _PADDED * is_common.sum()) & (np.bincount(groups) >= _ENOUGH)
        if is_padded.any():
            first = rows[np.argmax(groups == is_padded.argmax())]
            return f"with {name} {query.obs[name].iloc[first]!r}" if name else f"from {query.obs.index[first]!r} on"
    return None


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
