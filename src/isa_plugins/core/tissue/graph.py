"""Which observations are neighbours in a tissue."""

import re
import warnings

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import KDTree

from ...errors import IsaWarning
from ..types import Array, Matrix

#: About one ring of cells, or of spots on a grid. Wider neighbourhoods come from repeating the step.
_NEAREST = 8
#: Columns of these names may tell sections apart.
_SECTIONS = r"librar|section|slide|slice|sample|donor|patient|batch|fov|roi|image|bregma"


def sections_of(obs: pd.DataFrame, column: str | None) -> Array:
    """A code for each observation's section."""
    if column is None:
        return np.zeros(len(obs), int)
    if ((codes := pd.factorize(obs[column])[0]) < 0).any():
        raise ValueError(f"{(codes < 0).sum()} observations have no {column!r}. Leave them out with mask_obs")
    return codes


def nearest(places: Array, sections: Array) -> sp.coo_array:
    """Links from each observation to the closest of its section."""
    if places.ndim != 2 or places.shape[1] not in (2, 3) or places.dtype.kind not in "iuf":
        raise ValueError(f"coordinates must be numbers in two or three columns; got {places.dtype}, {places.shape}")
    if lost := (~np.isfinite(places).all(1)).sum():
        raise ValueError(f"{lost} observations have no coordinates. Leave them out with mask_obs")
    starts, ends = [], []
    for rows in pd.Series(sections).groupby(sections).indices.values():
        own = places[rows].astype(float)
        if len(rows) > 4 * _NEAREST and len(np.unique(own, axis=0)) < len(rows) / _NEAREST:
            raise ValueError("most observations share their coordinates with many others. Name the sections, if any")
        near = KDTree(own).query(own, list(range(1, min(_NEAREST + 1, len(rows)) + 1)))[1]
        starts.append(np.repeat(rows, near.shape[1]))
        ends.append(rows[near.ravel()])
    links = np.concatenate(starts), np.concatenate(ends)
    return sp.coo_array((np.ones(len(links[0]), bool), links), (len(places), len(places)))


def averaging(links: Matrix, sections: Array) -> sp.csr_array:
    """The matrix that gives each observation the mean of itself and its neighbours. No link crosses sections."""
    links = sp.coo_array(links)
    inside = (sections[links.row] == sections[links.col]) & (links.data != 0)
    graph = sp.csr_array((np.ones(inside.sum(), bool), (links.row[inside], links.col[inside])), links.shape)
    if not graph.nnz:
        raise ValueError("the graph links no two observations of a section")
    graph = sp.csr_array(graph + graph.T + sp.eye_array(len(sections), dtype=bool), dtype=np.float32)
    graph.data /= np.repeat(count := np.diff(graph.indptr), count)
    return graph


def warn_if_stacked(links: sp.coo_array, places: Array, obs: pd.DataFrame) -> None:
    """Warn if the observations seem to be of several sections that lie on top of each other."""
    columns = [name for name in obs if re.search(_SECTIONS, str(name), re.I) and 1 < obs[name].nunique() <= 200]
    codes = {name: pd.factorize(obs[name])[0] for name in columns}
    mixed = [f"obs[{name!r}]" for name, own in codes.items() if np.mean(own[links.row] != own[links.col]) > 0.1]
    if mixed or len(np.unique(places, axis=0)) < 0.8 * len(places):
        sign = f"neighbours often differ in {mixed[0]}" if mixed else "many observations share their coordinates"
        message = f"Sections may lie on top of each other: {sign}. If so, name their column with library_key=."
        warnings.warn(message, IsaWarning, stacklevel=2)


def spread(graph: sp.csr_array, values: Array, steps: int) -> Array:
    """Average each column over the neighbours, so many times."""
    for _ in range(steps):
        values = graph @ values
    return values
