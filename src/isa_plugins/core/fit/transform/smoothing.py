"""Averaging over the neighbours in a tissue.

One *step* gives each observation the mean of itself and its neighbours. Repeating it widens the neighbourhood, and a
part of a step moves a value only that part of the way.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ...types import Array


def smoothed(graph: sp.csr_array, columns: Array, steps: ArrayLike) -> Array:
    """The ``columns`` after so many ``steps``: one number, or one for each. Shape ``(n_obs, n_columns)``."""
    steps = np.broadcast_to(np.asarray(steps, float), columns.shape[1])
    result = np.array(columns, np.float32, order="C")
    n_done = 0.0
    for n_wanted in np.unique(steps[steps >= 1]):
        goes_on = steps >= n_wanted
        part = np.ascontiguousarray(result[:, goes_on])
        for _ in range(int(n_wanted - n_done)):
            part = graph @ part
        result[:, goes_on] = part
        n_done = n_wanted
    is_partial = (steps > 0) & (steps < 1)
    if is_partial.any():
        part = result[:, is_partial]
        result[:, is_partial] = part + steps[is_partial] * (graph @ part - part)
    return result
