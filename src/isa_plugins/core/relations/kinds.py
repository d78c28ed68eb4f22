"""Whether a module is what a cell is, what it does, or how it was measured."""

import numpy as np
import pandas as pd

from ..fit.transform.model import is_in_space
from ..scoring.activities import Scored
from ..types import Array
from .overlaps import Overlaps

#: The symbols of human and mouse genes of the mitochondrial genome, and of the ribosome's proteins.
_MITOCHONDRIAL = r"MT[-._](?:ND[1-6]L?|CO[1-3]|ATP[68]|CYT?B|RNR[12]|T[A-Z][12]?)"
_RIBOSOMAL = r"RP(?:[LS]\d{1,2}(?:A|X|Y1|AL|A1)?|LP[012]|SA)"
#: A module occurs in a type if they have this share of the cells in common that chance gives, and at least so many.
_OCCURS = 0.5
_FEWEST_CELLS = 4
#: It covers the type if it has this share of that one's cells.
_COVERS = 0.7
#: From this correlation, depth explains half of an activity.
_DEPTH = 0.7
#: Which module leads is judged by at most so many members of each.
_JUDGED_MEMBERS = 500


def kinds(scored: Scored, overlaps: Overlaps, names: pd.DataFrame, depth_correlation: Array) -> Array:
    """For each module: "identity", "state", "technical", or "" where it cannot be told.

    ``names`` has a row for each gene, and any of its columns may hold symbols.
    """
    modules = scored.modules
    has_cells = scored.noise.has_cells and not is_in_space(scored.fit)
    # In bulk samples, ribosomes tell of growth.
    technical_genes = f"{_MITOCHONDRIAL}|{_RIBOSOMAL}" if has_cells else _MITOCHONDRIAL
    weights = modules.var_scores.power(2)
    is_technical = _matching(names, technical_genes) @ weights > weights.sum(0) / 2
    kind = np.where(is_technical, "technical", "").astype(object)
    if not has_cells:
        return kind

    is_broad = np.zeros(len(modules), bool) if modules.is_broad is None else modules.is_broad
    # A broad module is a sum of others, and so no evidence of what those are.
    is_open = ~is_broad & ~is_technical & (overlaps.sizes > 0)
    is_type = _leading_types(scored, overlaps, is_open)
    is_nested = (overlaps.mostly_within() & is_type).any(1)
    kind[is_type & ~is_nested] = "identity"
    kind[is_open & ~is_type & _cross_types(overlaps, is_type)] = "state"
    for k in np.flatnonzero(is_broad & ~is_technical).tolist():
        kind[k] = _of_sum(kind[scored.children(k)])
    kind[(np.abs(depth_correlation) > _DEPTH) & (kind != "identity")] = "technical"
    return kind


def _leading_types(scored: Scored, overlaps: Overlaps, candidates: Array) -> Array:
    """Marks the ``candidates`` that divide the cells among them, as cell types do.

    Each must avoid most of the others, and then be the strongest of them in most of its own cells. The one that is
    furthest from that is set aside, and the others are judged again.
    """
    excludes = overlaps.exclusive()
    is_type = candidates & excludes[:, candidates].any(1)
    are_apart, is_telling = overlaps.members_apart()
    n_avoided = are_apart[:, is_type].sum(1)
    n_telling = is_telling[:, is_type].sum(1)
    leaders = _Leaders(scored)
    while is_type.any():
        support = (n_avoided / np.maximum(n_telling, 1))[is_type]
        if support.min() > 1 / 2:
            support = leaders.shares(is_type)[is_type]
        if support.min() > 1 / 2:
            break
        weakest = np.flatnonzero(is_type)[support.argmin()]
        is_type[weakest] = False
        n_avoided -= are_apart[:, weakest]
        n_telling -= is_telling[:, weakest]
    return is_type


class _Leaders:
    """The strongest module in each of the cells that are judged, among ever fewer modules."""

    def __init__(self, scored: Scored) -> None:
        members = _judged_members(scored)
        self._n_members = np.array([len(own) for own in members], int)
        self._module_of_member = np.repeat(np.arange(len(members)), self._n_members)
        cells, self._cell_of_member = np.unique(np.concatenate([np.zeros(0, int), *members]), return_inverse=True)
        # Activities are comparable between modules only as they were before they became z-scores.
        self._activity = scored.activity[cells] * scored.std + scored.mean
        self._leader = np.full(len(cells), -1)

    def shares(self, competes: Array) -> Array:
        """The share of its members in which each module leads. No module may compete that did not in the last call."""
        modules = np.flatnonzero(competes)
        lost_leader = np.flatnonzero(~np.isin(self._leader, modules))
        self._leader[lost_leader] = modules[self._activity[np.ix_(lost_leader, modules)].argmax(1)]
        leads = self._leader[self._cell_of_member] == self._module_of_member
        return np.bincount(self._module_of_member, leads, len(competes)) / np.maximum(self._n_members, 1)


def _judged_members(scored: Scored) -> list[Array]:
    """For each module, some members that are evenly spread from its weakest to its strongest."""
    chosen = []
    for k in range(len(scored.modules)):
        members = scored.modules.obs_scores[:, [k]].indices
        members = members[np.argsort(scored.activity[members, k], kind="stable")]
        step = len(members) // _JUDGED_MEMBERS + 1
        chosen.append(members[::step])
    return chosen


def _cross_types(overlaps: Overlaps, is_type: Array) -> Array:
    """Whether each module occurs in most types, among them two that avoid each other, and covers none."""
    in_type = overlaps.in_both[:, is_type]
    type_sizes = overlaps.sizes[is_type]
    by_chance = np.outer(overlaps.sizes, type_sizes) / overlaps.n_obs
    occurs_in = in_type >= np.maximum(_OCCURS * by_chance, _FEWEST_CELLS)
    are_apart, _ = overlaps.members_apart()
    has_two_hosts = ((occurs_in @ are_apart[np.ix_(is_type, is_type)]) & occurs_in).any(1)
    is_telling = occurs_in | (by_chance >= _FEWEST_CELLS)
    is_in_most = occurs_in.sum(1) > is_telling.sum(1) / 2
    return has_two_hosts & is_in_most & (in_type < _COVERS * type_sizes).all(1)


def _of_sum(parts: Array) -> str:
    """The kind of a broad module with parts of these kinds. Without parts it is the commonest type."""
    if not len(parts) or ("identity" in parts and "state" not in parts):
        return "identity"
    return "state" if (parts == "state").all() else ""


def _matching(names: pd.DataFrame, pattern: str) -> Array:
    """Whether each gene has a name of this pattern, in the index or in any column of text."""
    text_columns = [names.iloc[:, i] for i, dtype in enumerate(names.dtypes) if dtype.kind == "O"]
    matches = np.zeros(len(names), bool)
    for column in (names.index, *text_columns):
        matches |= pd.Index(column).astype(str).str.fullmatch(pattern, case=False, na=False)
    return matches
