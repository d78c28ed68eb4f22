"""Tests whether each gene follows each module at all, however weakly.

`confidence` asks whether a gene is among a module's strongest. This asks only whether its slope is more than noise.
The slope is that of the loadings, from a ridge regression on all competing activities. It is a sum of the gene's
values, each with a known weight, so its standard error and its skew are known too.
"""

from functools import partial

import numpy as np
from scipy.special import ndtr

from ..compute.linalg import RIDGE, ridge_slopes, shared_product
from ..compute.parallel import by_columns, spans
from ..significance.evidence import skew_corrected
from ..types import Array
from .moments import Regression, as_divisor

#: The skew of the weights is taken from at most so many evenly spaced observations.
_SKEW_ROWS = 2**17


def following_z(regression: Regression, activity: Array, competing: Array) -> Array:
    """The signed normal deviate of each gene's slope on each activity. Shape ``(n_vars, n_modules)``.

    The modules that ``competing`` marks are held constant for each other, and the covariates for all.
    """
    activity_covariance, gene_covariance = regression.given_covariates
    scale = np.maximum(np.diag(activity_covariance), 1e-6) ** -0.5
    contrasts = _contrasts(activity_covariance, scale, competing)
    covariances = contrasts.T @ gene_covariance if competing.any() else scale[:, None] * gene_covariance
    unexplained, df = _unexplained_variance(regression)
    per_error = (1 / as_divisor(regression.std)[:, None] / np.sqrt(unexplained)).astype(np.float32)
    per_root_df = np.sqrt(df - 0.5).astype(np.float32)
    gene_skew = (regression.skew / np.sqrt(regression.count)).astype(np.float32)

    def deviates(own_covariances: Array, skew_of_weights: Array) -> Array:
        t_over_root_df = own_covariances.astype(np.float32) * per_error
        z = per_root_df * np.sqrt(np.log1p(np.square(t_over_root_df)))  # Wallace's approximation to Student's t
        # A rare gene and a rare module coincide by chance far more often than normal errors would have it.
        sign = np.sign(t_over_root_df)
        return sign * skew_corrected(z, sign * gene_skew[:, None] * skew_of_weights)

    return by_columns(deviates, covariances.T, _skew_of_weights(activity, contrasts).astype(np.float32))


def q_values(z: Array, is_two_sided: Array, is_tested: Array) -> Array:
    """The false discovery rate at which each gene is listed, by Benjamini and Hochberg's method for each module.

    ``z`` is high for the genes that follow. Those that go the other way, or are not tested, get 1.
    """
    return by_columns(partial(_q_values, np.flatnonzero(is_tested)), z, is_two_sided)


def _q_values(tested: Array, z: Array, is_two_sided: Array) -> Array:
    q = np.ones(z.shape, np.float32, order="F")
    for k, own in enumerate(z.T):
        follows = tested[own[tested] > 0]
        weakest_first = follows[np.argsort(own[follows])]
        p_values = ndtr(-own[weakest_first].astype(float)) * (2 if is_two_sided[k] else 1)
        ranks = np.arange(len(follows), 0, -1)
        q[weakest_first, k] = np.minimum.accumulate(p_values * len(tested) / ranks).clip(0, 1)
    return q


def _contrasts(covariance: Array, scale: Array, competing: Array) -> Array:
    """For each module a column: the sum of activities, of variance 1, whose covariance with a gene is its slope."""
    correlation = covariance * np.outer(scale, scale)
    among_competing = np.ix_(competing, competing)
    contrasts = np.eye(len(covariance))
    contrasts[among_competing] = ridge_slopes(correlation[among_competing], contrasts[among_competing])
    contrasts *= scale[:, None]
    variance = np.einsum("ik,ik->k", contrasts, covariance @ contrasts)
    return contrasts / np.sqrt(np.maximum(variance, 1e-6))


def _unexplained_variance(regression: Regression) -> tuple[Array, Array]:
    """The share of each gene's variance that is noise, and its degrees of freedom. Both have shape ``(n_vars, 1)``.

    Few samples may have nearly as many modules. A ridge regression still leaves some effective degrees of freedom.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(regression.predictor_covariance)
    eigenvectors = eigenvectors[:, eigenvalues > 1e-9]
    eigenvalues = eigenvalues[eigenvalues > 1e-9]
    fitted_share = 1 - np.square(RIDGE / (eigenvalues + RIDGE))  # of the variance along each eigenvector
    covariances = shared_product(eigenvectors.T, regression.gene_covariance) / as_divisor(regression.std)
    explained = (fitted_share / eigenvalues) @ np.square(covariances)
    df = regression.count - 1 - fitted_share.sum()
    return np.maximum(1 - explained, 1e-3)[:, None], np.maximum(df, 1)[:, None]


def _skew_of_weights(activity: Array, contrasts: Array) -> Array:
    """For each module, the skew of the weights that its slope gives the observations."""
    examined = activity[:: len(activity) // _SKEW_ROWS + 1]
    squares = np.zeros(contrasts.shape[1])
    cubes = np.zeros(contrasts.shape[1])
    for rows in spans(len(examined), 2**14):
        weights = examined[rows] @ contrasts
        squares += np.einsum("ik,ik->k", weights, weights) / len(examined)
        cubes += np.einsum("ik,ik,ik->k", weights, weights, weights) / len(examined)
    return cubes / np.maximum(squares, 1e-12) ** 1.5
