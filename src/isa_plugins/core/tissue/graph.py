"""Which observations are neighbours in a tissue. Graphs are sparse matrices of shape ``(n_obs, n_obs)``."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..types import Array, Matrix

#: About one ring of cells, or of spots on a grid. Wider neighbourhoods come from repeating the step.
_N_NEIGHBOURS = 8
#: Distances that differ by less than this share are equal.
_TIE = 1e-6


def sections_of(obs: pd.DataFrame, column: str | None) -> Array:
    """A code from 0 up for each observation's section. Without a ``column``, all are of one."""
    if column is None:
        return np.zeros(len(obs), int)
    codes, _ = pd.factorize(obs[column])
    n_unlabelled = (codes < 0).sum()
    if n_unlabelled:
        raise ValueError(f"{n_unlabelled} observations have no {column!r}. Leave them out with mask_obs")
    return codes


def nearest(coordinates: Array, sections: Array) -> sp.coo_array:
    """The directed graph that links each observation to itself and to its nearest neighbours in its section."""
    _check_coordinates(coordinates)
    sources = []
    targets = []
    for rows in pd.Series(sections).groupby(sections).indices.values():
        points, neighbours = _nearest_in_section(coordinates[rows].astype(float))
        sources.append(rows[points])
        targets.append(rows[neighbours])
    source = np.concatenate(sources)
    target = np.concatenate(targets)
    n_obs = len(coordinates)
    return sp.coo_array((np.ones(len(source), bool), (source, target)), (n_obs, n_obs))


def _check_coordinates(coordinates: Array) -> None:
    if coordinates.ndim != 2 or coordinates.shape[1] not in (2, 3) or coordinates.dtype.kind not in "iuf":
        raise ValueError(
            f"coordinates must be numbers in two or three columns; got {coordinates.dtype}, {coordinates.shape}"
        )
    n_missing = (~np.isfinite(coordinates).all(1)).sum()
    if n_missing:
        raise ValueError(f"{n_missing} observations have no coordinates. Leave them out with mask_obs")


def _nearest_in_section(points: Array) -> tuple[Array, Array]:
    """The links from each point to its nearest ones and itself, as two arrays of positions.

    On a grid, the last neighbours may tie with the first that are left out. They all stay out, or else the order of the
    points would choose among them.
    """
    n_points = len(points)
    if n_points > 4 * _N_NEIGHBOURS and len(np.unique(points, axis=0)) < n_points / _N_NEIGHBOURS:
        raise ValueError("most observations share their coordinates with many others. Name the sections, if any")
    distances, neighbours = KDTree(points).query(points, k=_N_NEIGHBOURS + 2)  # missing ones are infinitely far
    is_linked = distances < (1 - _TIE) * distances[:, -1:]
    return np.nonzero(is_linked)[0], neighbours[is_linked]


def averaging(links: Matrix, sections: Array) -> sp.csr_array:
    """The matrix that gives each observation the mean of itself and its neighbours.

    Links count in both directions, and all alike. Those that cross sections are dropped.
    """
    links = sp.coo_array(links)
    is_kept = (sections[links.row] == sections[links.col]) & (links.data != 0)
    if not is_kept.any():
        raise ValueError("the graph links no two observations of a section")
    directed = sp.csr_array((np.ones(is_kept.sum(), bool), (links.row[is_kept], links.col[is_kept])), links.shape)
    self_links = sp.eye_array(len(sections), dtype=bool)
    graph = sp.csr_array(directed + directed.T + self_links, dtype=np.float32)
    degree = np.diff(graph.indptr)
    graph.data /= np.repeat(degree, degree)
    return graph
