"""Whether an activity varies in space, by Moran's I. It must have been found without regard to the places."""

import numpy as np
from scipy.stats import pearson3

from ..compute.linalg import centred_unit_columns, orthonormal_basis, project_out, standardized_columns
from ..matrix.batches import centred
from ..types import Array
from .nuisance import Nuisance
from .scales import Neighbourhoods, Scale

#: The scales that are tested, from a thin layer to a wide region.
_TESTED_STEPS = (1, 4, 16, 64)
#: A trend in depth is its mean over some 150 cells.
_TREND_STEPS = 16


def beyond_depth(activities: Array, depth: Array, groups: Array, neighbourhoods: Neighbourhoods) -> Array:
    """The activities less the mean of each of the ``groups``, and less all that goes with a trend in ``depth``.

    Depth moves every activity a little, so a gradient of it would make any type vary in space. But types differ in
    depth too, and so make trends of their own. Only the depth that the activities do not explain is taken for a cause.
    """
    excess = Nuisance(centred_unit_columns(activities), groups, neighbourhoods).residuals(depth)
    trend = neighbourhoods.of_others(excess, _TREND_STEPS)
    basis = orthonormal_basis(centred(np.hstack([trend, trend**2, trend**3]), groups))
    return project_out(basis, centred(activities, groups).T).T


def spatial_p_values(columns: Array, neighbourhoods: Neighbourhoods) -> Array:
    """For each column, the chance that neighbours agree as well at any scale if the places are random."""
    z = standardized_columns(columns)
    means = neighbourhoods.at_each_scale(z)
    p_values = []
    for steps in _TESTED_STEPS:
        morans_i = (z * neighbourhoods.of_others(z, steps, means[steps])).mean(0)
        error, skew = null_moments(z, neighbourhoods.scales[steps], len(z))
        p_values.append(pearson3.sf(morans_i / error, skew))
    return np.clip(len(_TESTED_STEPS) * np.min(p_values, axis=0), np.finfo(float).tiny, 1)


def null_moments(z: Array, scale: Scale, n_obs: Array | int) -> tuple[Array, Array]:
    """The standard deviation and the skew of each column's Moran's I, if the ``n_obs`` places are random.

    In few neighbourhoods, or for a rare type, that distribution has a long tail. So it is taken to be a gamma
    distribution with these moments (Pearson's type III).
    """
    squared_skew = np.square((z * z * z).mean(0))
    skew = (2 + squared_skew / scale.n_others) * np.sqrt(2 * scale.n_others / n_obs)
    return np.sqrt(2 / (n_obs * scale.n_others)), skew
