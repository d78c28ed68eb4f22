"""Which observations are neighbours in a tissue. Graphs are sparse matrices of shape ``(n_obs, n_obs)``."""

import re
import warnings

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import KDTree

from ...errors import IsaWarning
from ..types import Array, Matrix

#: About one ring of cells, or of spots on a grid. Wider neighbourhoods come from repeating the step.
_N_NEIGHBOURS = 8
#: A column of ``obs`` may tell sections apart if its name matches this, and it has no more than so many labels.
_SECTION_NAMES = r"librar|section|slide|slice|sample|donor|patient|batch|fov|roi|image|bregma"
_MAX_SECTIONS = 200
#: Sections seem to lie on top of each other if more than this share of the links join different labels of such a
#: column, or if less than this share of the coordinates are distinct.
_MAX_CROSSING_SHARE = 0.1
_MIN_DISTINCT_SHARE = 0.8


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
        neighbours = _nearest_in_section(coordinates[rows].astype(float))
        sources.append(np.repeat(rows, neighbours.shape[1]))
        targets.append(rows[neighbours.ravel()])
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


def _nearest_in_section(points: Array) -> Array:
    """The positions of the points that are nearest to each, with itself. Shape ``(n_points, n_nearest)``."""
    n_points = len(points)
    if n_points > 4 * _N_NEIGHBOURS and len(np.unique(points, axis=0)) < n_points / _N_NEIGHBOURS:
        raise ValueError("most observations share their coordinates with many others. Name the sections, if any")
    n_nearest = min(_N_NEIGHBOURS + 1, n_points)
    # With a list of ranks, the result has two dimensions even for a single point.
    _, neighbours = KDTree(points).query(points, k=list(range(1, n_nearest + 1)))
    return neighbours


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


def warn_if_stacked(links: sp.coo_array, coordinates: Array, obs: pd.DataFrame) -> None:
    """Warn if the observations seem to be of several sections that lie on top of each other."""
    crossed = [name for name in obs if _may_name_sections(obs, name) and _is_often_crossed(links, obs[name])]
    if crossed:
        symptom = f"neighbours often differ in obs[{crossed[0]!r}]"
    elif len(np.unique(coordinates, axis=0)) < _MIN_DISTINCT_SHARE * len(coordinates):
        symptom = "many observations share their coordinates"
    else:
        return
    message = f"Sections may lie on top of each other: {symptom}. If so, name their column with library_key=."
    warnings.warn(message, IsaWarning, stacklevel=2)


def _may_name_sections(obs: pd.DataFrame, column: object) -> bool:
    if not re.search(_SECTION_NAMES, str(column), re.IGNORECASE):
        return False
    return 1 < obs[column].nunique() <= _MAX_SECTIONS


def _is_often_crossed(links: sp.coo_array, labels: pd.Series) -> bool:
    codes, _ = pd.factorize(labels)
    return bool(np.mean(codes[links.row] != codes[links.col]) > _MAX_CROSSING_SHARE)


def smooth(graph: sp.csr_array, values: Array, steps: int) -> Array:
    """``values`` after ``steps`` rounds of `averaging` over the neighbours. Shape ``(n_obs, n_columns)``."""
    for _ in range(steps):
        values = graph @ values
    return values
