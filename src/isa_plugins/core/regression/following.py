"""Tests whether each gene follows each module at all, however weakly.

`confidence` asks whether a gene is among a module's strongest. This asks only whether its slope is more than noise.
The slope is that of the loadings, from a ridge regression on all competing activities. It is a sum of the gene's
values, each with a known weight, so its standard error and its skew are known too.
"""

import numpy as np
from scipy.special import ndtr

from ..compute.linalg import RIDGE, ridge_slopes
from ..compute.parallel import spans
from ..significance.evidence import skew_corrected
from ..types import Array
from .moments import Regression, as_divisor

#: The skew of the weights is taken from at most so many evenly spaced observations.
_SKEW_ROWS = 2**17


def following_z(regression: Regression, activity: Array, competing: Array) -> Array:
    """The signed normal deviate of each gene's slope on each activity. Shape ``(n_vars, n_modules)``.

    The modules that ``competing`` marks are held constant for each other, and the covariates for all.
    """
    activity_covariance, gene_covariance = regression.given_covariates()
    contrasts = _contrasts(activity_covariance, competing)
    slopes = (contrasts.T @ gene_covariance).T / as_divisor(regression.std)[:, None]
    unexplained, df = _unexplained_variance(regression)
    t = slopes * np.sqrt(df / unexplained)
    z = np.sqrt((df - 0.5) * np.log1p(t * t / df))  # Wallace's approximation to Student's distribution

    # A rare gene and a rare module coincide by chance far more often than normal errors would have it.
    skew = np.outer(regression.skew / np.sqrt(regression.count), _skew_of_weights(activity, contrasts))
    return np.sign(t) * skew_corrected(z, np.sign(t) * skew)


def q_values(z: Array, is_two_sided: Array, is_tested: Array) -> Array:
    """The false discovery rate at which each gene is listed, by Benjamini and Hochberg's method for each module.

    ``z`` is high for the genes that follow. Those that are not tested get 1.
    """
    p_values = np.minimum(ndtr(-z[is_tested].T) * np.where(is_two_sided, 2, 1)[:, None], 1)
    q = np.ones(z.shape, np.float32)
    tested = np.flatnonzero(is_tested)
    ranks = np.arange(len(tested), 0, -1)
    for k, p in enumerate(p_values):
        falling = np.argsort(-p)
        q[tested[falling], k] = np.minimum.accumulate(p[falling] * len(tested) / ranks)
    return q


def _contrasts(covariance: Array, competing: Array) -> Array:
    """For each module a column: the sum of activities, of variance 1, whose covariance with a gene is its slope."""
    scale = np.maximum(np.diag(covariance), 1e-6) ** -0.5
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
    eigenvalues = np.maximum(eigenvalues, 1e-9)
    fitted_share = 1 - np.square(RIDGE / (eigenvalues + RIDGE))  # of the variance along each eigenvector
    covariances = eigenvectors.T @ regression.gene_covariance / as_divisor(regression.std)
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
