"""Whether a module is what a cell is, what it does, or how it was measured."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..types import Array
from .overlaps import Overlaps

#: The symbols of human and mouse genes of the mitochondrial genome, and of the ribosome's proteins.
_MITOCHONDRIAL = r"MT[-._](?:ND[1-6]L?|CO[1-3]|ATP[68]|CYT?B|RNR[12]|T[A-Z][12]?)"
_RIBOSOMAL = r"RP(?:[LS]\d{1,2}(?:A|X|Y1|AL|A1)?|LP[012]|SA)"
#: Two modules exclude each other if they share at most this part of the cells that chance would have them share,
#: and chance would have them share at least so many.
_APART, _EXPECTED = 0.3, 4
#: A module occurs in another if that has this share of its cells. It covers the other from this share of that one's.
_OCCURS, _COVERS = 0.1, 0.7
#: From this correlation, depth explains half of an activity.
_DEPTH = 0.7


def kinds(
    genes: sp.csc_array, names: pd.DataFrame, overlaps: Overlaps, table: pd.DataFrame, *, of_cells: bool
) -> Array:
    """For each module: "identity", "state", "technical", or "" where it cannot be told.

    ``genes`` holds the modules' scores, and ``table`` their ``stability`` and ``depth_correlation``.
    ``names`` has a row for each gene, and any of its columns may hold symbols.
    """
    kind, weights = np.full(genes.shape[1], "", object), genes.power(2)
    if of_cells:
        is_apart, is_across = _relations(overlaps, table["stability"].to_numpy())
        kind[is_apart], kind[is_across] = "identity", "state"
        kind[(kind != "identity") & (np.abs(table["depth_correlation"].to_numpy()) > _DEPTH)] = "technical"
    # In samples, ribosomes tell of growth.
    family = _named(names, f"{_MITOCHONDRIAL}|{_RIBOSOMAL}" if of_cells else _MITOCHONDRIAL)
    kind[family @ weights > weights.sum(0) / 2] = "technical"
    return kind


def _relations(overlaps: Overlaps, stability: Array) -> tuple[Array, Array]:
    """Whether each module excludes another; and whether it occurs in two that exclude each other, covering neither.

    A type can occur in two states just as a state does in two types. Then the less stable module is the state.
    """
    shared, sizes = overlaps.shared, overlaps.sizes[:, None]
    expected = sizes * overlaps.reach
    apart = (shared <= _APART * expected) & (expected >= _EXPECTED)
    apart |= apart.T
    occurs, is_across = (shared >= _OCCURS * sizes) & (shared < _COVERS * sizes).T, np.zeros(len(sizes), bool)
    for k in np.argsort(stability, kind="stable"):
        hosts = occurs[k] & ~is_across
        is_across[k] = apart[np.ix_(hosts, hosts)].any()
    return apart[:, ~is_across].any(1), is_across


def _named(names: pd.DataFrame, pattern: str) -> Array:
    columns = [names.index, *(names.iloc[:, i] for i, dtype in enumerate(names.dtypes) if dtype.kind == "O")]
    return np.any([pd.Index(own).astype(str).str.fullmatch(pattern, case=False, na=False) for own in columns], axis=0)
