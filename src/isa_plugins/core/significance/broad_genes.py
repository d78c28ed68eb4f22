"""The z-scores by which genes belong to a broad module.

Nearly every gene correlates a little with a broad activity, so plain z-scores would make members of half the genes.
"""

import numpy as np

from ..compute.linalg import NORMAL_MAD
from ..types import Array


def beyond_other_genes(z: Array) -> Array:
    """One module's z-scores against an empirical null (Efron 2004): the median and spread of all genes' z-scores."""
    centred = z - np.median(z)
    return centred / max(np.median(np.abs(centred)) / NORMAL_MAD, 1)


def shared_z(z_of_children: Array, weights: Array, marginal_z: Array) -> Array:
    """The z-scores of a parent, which count as much of a gene's rise as it has in every child.

    Parameters
    ----------
    z_of_children
        Each gene's z-score in each child, given the other modules. Shape ``(n_vars, n_children)``.
    weights
        The parent's activity as a sum of the children's, with all activities at standard deviation 1.
    marginal_z
        Each gene's z-score in the parent alone, which is the most that it can get.
    """
    # A small child tells little, so each gets the benefit of one standard error.
    in_every_child = ((z_of_children + 1) / weights).min(1)
    return np.minimum(in_every_child, marginal_z)
