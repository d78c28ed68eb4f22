"""Notices sections that lie on top of each other, whose cells would pass for neighbours.

A column of ``obs`` whose labels are mixed in space may name such sections, but so may one of cell types. It is taken
for sections if its name or its order says so, or if cells agree with the neighbours of their own label alone.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...errors import warn
from ..compute.linalg import row_products, standardized_columns
from ..matrix.batches import centred
from ..types import Array

_SECTION_NAMES = r"librar|section|slide|slice|sample|donor|patient|batch|fov|roi|image|bregma"
_MAX_SECTIONS = 200
#: Labels are mixed if the links cross them this often, as a share of what random labels would give.
_MIXED = 0.25
#: Labels that explain this share of some module's activity are cell types.
_TYPE_LIKE = 0.3
#: Neighbours of one label agree clearly from this z-score on. Those of different labels then must agree half as well.
_CLEAR_Z = 5
#: Coordinates seem to be those of several grids if less than this share of them are distinct.
_MIN_DISTINCT_SHARE = 0.8
#: At most about so many links are looked at.
_MAX_LINKS = 200_000


def warn_if_stacked(graph: sp.csr_array, obs: pd.DataFrame, uns: Mapping[str, Any], activity: Array) -> None:
    """Warn if some column of ``obs`` seems to name sections that the graph links. ``activity`` is not smoothed."""
    links = sp.triu(graph, 1, format="coo")
    stride = max(links.nnz // _MAX_LINKS, 1)
    ends = links.row[::stride], links.col[::stride]
    declared = uns.get("spatialdata_attrs")
    region_key = declared.get("region_key") if isinstance(declared, Mapping) else None
    for position, name in enumerate(obs.columns):
        codes = _label_codes(obs.iloc[:, position])
        if codes is None or not _are_mixed(codes, ends):
            continue
        is_named = bool(re.search(_SECTION_NAMES, str(name), re.IGNORECASE)) or str(name) == str(region_key)
        if is_named or _behave_as_sections(codes, ends, activity):
            _warn(f"neighbours often differ in obs[{name!r}]")
            return


def warn_if_coinciding(coordinates: Array) -> None:
    """Warn if many observations have the same place, as those of several grids do."""
    if len(pd.DataFrame(coordinates).drop_duplicates()) < _MIN_DISTINCT_SHARE * len(coordinates):
        _warn("many observations share their coordinates")


def _warn(symptom: str) -> None:
    warn(f"Sections may lie on top of each other: {symptom}. If so, name their column with library_key=.")


def _label_codes(column: pd.Series) -> Array | None:
    """A code for each observation, unless the column has one label, or too many for sections."""
    try:
        codes, labels = pd.factorize(column, use_na_sentinel=False)
    except TypeError:  # its entries are lists or the like
        return None
    return codes if 1 < len(labels) <= min(_MAX_SECTIONS, len(codes) / 10) else None


def _are_mixed(codes: Array, ends: tuple[Array, Array]) -> bool:
    shares = np.bincount(codes) / len(codes)
    is_crossing = codes[ends[0]] != codes[ends[1]]
    return bool(is_crossing.sum() > _MIXED * (1 - shares @ shares) * len(is_crossing))


def _behave_as_sections(codes: Array, ends: tuple[Array, Array], activity: Array) -> bool:
    z = standardized_columns(activity)
    within_labels = centred(z, codes)
    if (within_labels.var(0) < (1 - _TYPE_LIKE) * z.var(0)).any():
        return False
    is_in_blocks = np.count_nonzero(np.diff(codes)) == codes.max()  # as joined objects are
    if is_in_blocks:
        return True
    products = row_products(within_labels[ends[0]], within_labels[ends[1]])
    is_crossing = codes[ends[0]] != codes[ends[1]]
    if is_crossing.all():
        return False
    same, crossing = products[~is_crossing], products[is_crossing]
    error = products.std() * np.sqrt(1 / len(same) + 1 / len(crossing))
    return bool(same.mean() - crossing.mean() > max(_CLEAR_Z * error, same.mean() / 2))
