"""Each module's parent: a broad module that spans it, or a type within whose observations it lies."""

import numpy as np

from ..scoring.activities import Scored
from ..types import Array
from .overlaps import Overlaps


def parents(scored: Scored, overlaps: Overlaps, kinds: Array) -> Array:
    """The position of each module's parent, or -1.

    A type may well lie within the cells that have some state, and is no part of that. So among cells, only an identity
    is a parent by its observations alone.
    """
    is_technical = kinds == "technical"
    can_hold = kinds == "identity" if scored.noise.has_cells else ~is_technical
    nested_in = overlaps.parents(can_hold)
    children = {k: own[is_technical[own]] if is_technical[k] else own for k, own in _families(scored).items()}
    return _within_families(nested_in, children)


def _families(scored: Scored) -> dict[int, Array]:
    """For each broad module, the positions of its narrow ones.

    In cells those are the modules that it is the sum of. Otherwise they are the smaller modules that have most of their
    genes in it.
    """
    modules = scored.modules
    if modules.is_broad is None or scored.fit is None:
        return {}
    broad = np.flatnonzero(modules.is_broad).tolist()
    if scored.fit.nonnegative:
        return {k: scored.children(k) for k in broad}
    is_member = (modules.var_scores != 0).astype(int)
    n_shared = (is_member.T @ is_member).toarray()
    lies_within = (2 * n_shared > modules.n_vars[:, None]) & (modules.n_vars[:, None] < modules.n_vars)
    return {k: np.flatnonzero(lies_within[:, k] & ~modules.is_broad) for k in broad}


def _within_families(parents: Array, children: dict[int, Array]) -> Array:
    """The ``parents``, with each module of a family placed under the smallest family that it is in.

    A module keeps a parent that is itself in that family. -1 is no parent.
    """
    parents = parents.copy()
    parts = [{k} if k not in children else {*children[k].tolist()} for k in range(len(parents))]
    for k, own_parts in enumerate(parts):
        if k not in children:
            above = [broad for broad in children if k in parts[broad]]
        else:
            above = [broad for broad in children if own_parts and own_parts < parts[broad]]
        if not above:
            continue
        smallest = min(above, key=lambda broad: len(parts[broad]))
        has_closer_parent = parents[k] >= 0 and bool(parts[parents[k]]) and parts[parents[k]] < parts[smallest]
        if not has_closer_parent:
            parents[k] = smallest
    return _without_cycles(parents)


def _without_cycles(parents: Array) -> Array:
    """Links by observations and links by genes can contradict each other. The strongest module then has no parent."""
    for start in range(len(parents)):
        ancestor = parents[start]
        for _ in parents:
            if ancestor in (-1, start):
                break
            ancestor = parents[ancestor]
        if ancestor == start:
            parents[start] = -1
    return parents
