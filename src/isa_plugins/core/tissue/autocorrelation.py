"""Whether an activity varies in space. It must have been found without regard to the places."""

import numpy as np
from scipy.stats import pearson3

from ..compute.linalg import centred_unit_columns, orthonormal_basis, project_out, standardized_columns
from ..matrix.batches import centred
from ..types import Array
from .nuisance import Nuisance
from .scales import Neighbourhoods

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
    """For each column, the chance that neighbours agree as well at any scale if the places are random.

    The statistic is Moran's I. In few neighbourhoods, or for a rare type, its null distribution has a long tail. So
    that is a gamma distribution with the same three moments (Pearson's type III).
    """
    z = standardized_columns(columns)
    n_obs = len(z)
    squared_skew = np.square((z * z * z).mean(0))
    means = neighbourhoods.at_each_scale(z)
    p_values = []
    for steps in _TESTED_STEPS:
        n_others = neighbourhoods.scales[steps].n_others
        morans_i = (z * neighbourhoods.of_others(z, steps, means[steps])).mean(0)
        standard_error = np.sqrt(2 / (n_obs * n_others))
        skew = (2 + squared_skew / n_others) * np.sqrt(2 * n_others / n_obs)
        p_values.append(pearson3.sf(morans_i / standard_error, skew))
    return np.clip(len(_TESTED_STEPS) * np.min(p_values, axis=0), np.finfo(float).tiny, 1)
