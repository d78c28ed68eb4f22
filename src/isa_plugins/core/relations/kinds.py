"""Whether a module is what a cell is, what it does, or how it was measured."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..search.carriers import are_exclusive
from ..types import Array
from .overlaps import Overlaps

#: The symbols of human and mouse genes of the mitochondrial genome, and of the ribosome's proteins.
_MITOCHONDRIAL = r"MT[-._](?:ND[1-6]L?|CO[1-3]|ATP[68]|CYT?B|RNR[12]|T[A-Z][12]?)"
_RIBOSOMAL = r"RP(?:[LS]\d{1,2}(?:A|X|Y1|AL|A1)?|LP[012]|SA)"
#: A module occurs in another if that has this share of its cells.
_OCCURS = 0.1
#: It covers the other if it has this share of that one's cells.
_COVERS = 0.7
#: From this correlation, depth explains half of an activity.
_DEPTH = 0.7


def kinds(
    genes: sp.csc_array, names: pd.DataFrame, overlaps: Overlaps, table: pd.DataFrame, *, has_cells: bool
) -> Array:
    """For each module: "identity", "state", "technical", or "" where it cannot be told.

    ``genes`` holds the modules' scores, and ``table`` their ``stability``, ``depth_correlation`` and ``broad``.
    ``names`` has a row for each gene, and any of its columns may hold symbols.
    """
    kind = np.full(genes.shape[1], "", object)
    technical_genes = _MITOCHONDRIAL  # in bulk samples, ribosomes tell of growth
    if has_cells:
        technical_genes += f"|{_RIBOSOMAL}"
        # A broad module is a sum of others, and so no evidence of what those are.
        narrow = np.flatnonzero(~table["broad"].to_numpy())
        is_identity, is_state = _identities_and_states(overlaps.take(narrow), table["stability"].to_numpy()[narrow])
        kind[narrow[is_identity]] = "identity"
        kind[narrow[is_state]] = "state"
        excludes = are_exclusive(overlaps.shared, overlaps.sizes, overlaps.reach)
        kind[table["broad"].to_numpy() & excludes[:, narrow[is_identity]].any(1)] = "identity"
        follows_depth = np.abs(table["depth_correlation"].to_numpy()) > _DEPTH
        kind[follows_depth & (kind != "identity")] = "technical"
    weights = genes.power(2)
    technical_weight = _matching(names, technical_genes) @ weights
    kind[technical_weight > weights.sum(0) / 2] = "technical"
    return kind


def _identities_and_states(overlaps: Overlaps, stability: Array) -> tuple[Array, Array]:
    """An identity excludes another module. A state occurs in two that exclude each other, and covers neither.

    A type can occur in two states just as a state does in two types. Then the less stable module is the state.
    """
    shared = overlaps.shared
    sizes = overlaps.sizes[:, None]
    excludes = are_exclusive(shared, overlaps.sizes, overlaps.reach)
    occurs_in = (shared >= _OCCURS * sizes) & (shared < _COVERS * sizes).T
    is_state = np.zeros(len(sizes), bool)
    for k in np.argsort(stability, kind="stable"):
        hosts = occurs_in[k] & ~is_state
        is_state[k] = excludes[hosts].any(0)[hosts].any()
    return np.asarray(excludes[:, ~is_state].any(1)), is_state


def _matching(names: pd.DataFrame, pattern: str) -> Array:
    """Whether each gene has a name of this pattern, in the index or in any column of text."""
    text_columns = [names.iloc[:, i] for i, dtype in enumerate(names.dtypes) if dtype.kind == "O"]
    matches = np.zeros(len(names), bool)
    for column in (names.index, *text_columns):
        matches |= pd.Index(column).astype(str).str.fullmatch(pattern, case=False, na=False)
    return matches
