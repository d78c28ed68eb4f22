"""How the data compares with pure noise."""

import numpy as np

from ..compute.linalg import centred_unit_columns, project_out
from ..search.context import Context
from ..types import Array
from .common import start_vectors

#: Faint modules and unequal variances stay below this many times the leading eigenvalue of pure noise.
_MAX_EIGENVALUE_RATIO = 1.5
#: The leading eigenvalue is estimated by power iteration, from this many starts and in this many steps.
_N_STARTS = 16
_POWER_STEPS = 4


def unit_variance_scales(context: Context, probes: Array) -> tuple[float, float]:
    """The factors that give `Context.score_obs` and `Context.score_var` matrices with entries of variance 1.

    A unit vector that is unrelated to a matrix has scores with the variance of its entries. ``probes`` are such gene
    vectors, of shape ``(n_vars, n_probes)``.
    """
    obs_scores = context.score_obs(centred_unit_columns(probes))
    obs_scale = 1 / float(obs_scores.std() + 1e-30)
    # A fast sine wave scrambles the scores into observation vectors that are unrelated to the data again.
    obs_probes = np.sin(100 * obs_scale * obs_scores)
    var_scores = context.score_var(centred_unit_columns(obs_probes))
    var_scale = 1 / float(var_scores.std() + 1e-30)
    return obs_scale, var_scale


def looks_like_noise(context: Context, explained: Array) -> bool:
    """Whether the residual of the data on the activities ``explained`` has a leading eigenvalue like that of noise.

    ``explained`` has orthonormal columns, and shape ``(n_obs, n_columns)``.
    """
    vectors = start_vectors(context, _N_STARTS)
    scale = np.prod(unit_variance_scales(context, vectors))
    for _ in range(_POWER_STEPS):
        obs_scores = context.score_obs(centred_unit_columns(vectors))
        residuals = project_out(explained, obs_scores.T).T
        vectors = scale * context.score_var(residuals)
    eigenvalue = np.linalg.norm(vectors, axis=0).max()
    n_obs, n_vars = context.data.shape
    marchenko_pastur_edge = (np.sqrt(n_obs) + np.sqrt(n_vars)) ** 2
    return bool(eigenvalue <= _MAX_EIGENVALUE_RATIO * marchenko_pastur_edge)
