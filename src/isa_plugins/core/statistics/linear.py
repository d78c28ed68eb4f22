"""Weighted linear models of the samples' mean activities, with variances that are moderated across the modules.

This is the empirical Bayes method of limma (Smyth 2004), with modules in the place of genes. A caller takes the
samples' `weights`, fits the model with `estimate`, and tests the effects with `moderated`.

A design has shape ``(n_samples, n_terms)``. Its first ``n_effects`` columns are the effects to test.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import digamma, polygamma

from ..types import Array


class Means(NamedTuple):
    """The mean activities of some samples."""

    #: Shape ``(n_samples, n_modules)``.
    values: Array
    #: The squared standard error of each mean, from that sample's cells alone.
    sampling_variance: Array
    #: The number of cells in each sample.
    n_cells: Array
    #: For each module, the variance between the cells of a sample, pooled over the samples.
    cell_variance: Array


class Estimates(NamedTuple):
    """A fitted model. The matrices have shape ``(n_effects, n_modules)``."""

    #: An effect that the design cannot tell from other terms is NaN.
    effect: Array
    #: The effect's variance, if the residual variance were 1.
    unscaled_variance: Array
    #: The variance that sampling the cells alone gives the effect.
    min_variance: Array
    #: Each module's residual variance, in units of its cells' variance, and the degrees of freedom of those.
    residual_variance: Array
    df: int


class Tests(NamedTuple):
    """The effects with their 95% confidence intervals and two-sided p-values. Shape ``(n_effects, n_modules)``."""

    effect: Array
    ci_low: Array
    ci_high: Array
    p_value: Array


class Solver(NamedTuple):
    """Least squares for one design, which may lack full rank."""

    #: The rows of the pseudoinverse that give the effects. Shape ``(n_effects, n_samples)``.
    #: The row of an effect that is not estimable is NaN.
    estimator: Array
    #: Orthonormal columns that span the design. Shape ``(n_samples, rank)``.
    basis: Array
    #: The residual degrees of freedom.
    df: int

    def residual_squares(self, values: Array) -> Array:
        """The residual sum of squares of each column of ``values``."""
        fitted = self.basis @ (self.basis.T @ values)
        return np.square(values - fitted).sum(0)


def solver(design: Array, n_effects: int) -> Solver:
    """The least-squares solver for the first ``n_effects`` coefficients, by the SVD of the design."""
    column_lengths = np.maximum(np.linalg.norm(design, axis=0), 1e-30)
    left_vectors, singular_values, right_vectors = np.linalg.svd(design / column_lengths, full_matrices=False)
    is_nonzero = singular_values > 1e-8
    basis = left_vectors[:, is_nonzero]
    effect_axes = right_vectors[is_nonzero, :n_effects]
    estimator = (effect_axes / singular_values[is_nonzero, None] / column_lengths[:n_effects]).T @ basis.T

    # A coefficient is estimable only if its unit vector lies wholly in the row space of the design.
    is_confounded = np.square(effect_axes).sum(0) < 1 - 1e-6
    estimator[is_confounded] = np.nan
    return Solver(estimator, basis, df=len(design) - basis.shape[1])


def weights(means: Means, design: Array) -> Array:
    """The inverse of the variance of each sample's mean, in units of the cells' variance. Shape ``(n_samples,)``.

    As in a random-effects model, that variance is ``1 / n_cells`` plus the variance between samples.
    """
    return 1 / (_between_sample_variance(means, design) + 1 / means.n_cells)


def _between_sample_variance(means: Means, design: Array) -> float:
    """The moment estimate of DerSimonian and Laird, for the median module and in units of its cells' variance."""
    n_cells = means.n_cells
    fixed_effects = solver(design * np.sqrt(n_cells)[:, None], 0)
    standardized = means.values * np.sqrt(n_cells[:, None] / means.cell_variance)
    cochran_q = fixed_effects.residual_squares(standardized)
    if not cochran_q.size or not fixed_effects.df:
        return 0.0
    # Q is expected to be its degrees of freedom, plus the variance between samples times this factor.
    leverage = np.square(fixed_effects.basis).sum(1)
    factor = max(n_cells @ (1 - leverage), 1e-9)
    return max(np.median(cochran_q - fixed_effects.df) / factor, 0.0)


def estimate(means: Means, design: Array, n_effects: int, weight: Array) -> Estimates:
    """The weighted least-squares fit of every module, given a ``weight`` for each sample.

    Each module's residual variance is in units of its cells' variance. That makes the modules alike, so that they can
    share their variances.
    """
    root_weight = np.sqrt(weight)[:, None]
    weighted = solver(design * root_weight, n_effects)
    values = means.values * root_weight
    squared_estimator = np.square(weighted.estimator)
    # A sample of a few cells can seem too precise by chance, so the pooled variance is a lower limit.
    sampling_variance = np.maximum(means.sampling_variance, means.cell_variance / means.n_cells[:, None])
    return Estimates(
        effect=weighted.estimator @ values,
        unscaled_variance=np.outer(squared_estimator.sum(1), means.cell_variance),
        min_variance=squared_estimator @ (sampling_variance * root_weight**2),
        residual_variance=weighted.residual_squares(values) / max(weighted.df, 1) / means.cell_variance,
        df=weighted.df,
    )


def prior(variances: Array, df: Array, caution: float = 0) -> tuple[float, float]:
    """The scale and the degrees of freedom of the scaled inverse chi-squared prior of the true variances.

    They are fitted to the mean and variance of the logs of the observed ``variances``, each with its ``df``.
    Limma has thousands of genes to tell how alike the variances are. A few modules often seem more alike than they
    are, so the variance of the logs is taken ``caution`` standard errors higher.
    """
    if len(variances) < 2:
        return 1.0, 0.0
    smallest = 1e-5 * (np.median(variances) or 1)
    unbiased_logs = np.log(np.maximum(variances, smallest)) - digamma(df / 2) + np.log(df / 2)
    relative_error = np.sqrt(2 / (len(variances) - 1))
    observed_variance = unbiased_logs.var(ddof=1) * (1 + caution * relative_error)
    chance_variance = polygamma(1, df / 2).mean()
    excess_variance = observed_variance - chance_variance
    if excess_variance <= 1e-6:  # all modules may have the same true variance
        return float(variances.mean()), np.inf

    half_df = brentq(lambda x: polygamma(1, x) - excess_variance, 1e-6, 1e8)  # inverts the trigamma function
    scale = np.exp(unbiased_logs.mean() + digamma(half_df) - np.log(half_df))
    return float(scale), 2 * half_df


def moderated(fits: Sequence[Estimates], caution: float = 1) -> list[Tests]:
    """The moderated t-tests of each fit. All modules of all ``fits`` share one `prior` for their variances.

    No effect's variance falls below what sampling the cells gives it.
    """
    variances = np.concatenate([fit.residual_variance for fit in fits])
    df = np.concatenate([np.full(len(fit.residual_variance), fit.df) for fit in fits])
    prior_variance, prior_df = prior(variances, df, caution)

    tests = []
    for fit in fits:
        data_share = fit.df / (fit.df + prior_df)
        posterior_variance = data_share * fit.residual_variance + (1 - data_share) * prior_variance
        posterior_df = min(fit.df + prior_df, df.sum())  # the prior cannot know more than all the data
        standard_error = np.sqrt(np.maximum(fit.unscaled_variance * posterior_variance, fit.min_variance))
        margin = stats.t.isf(0.025, max(posterior_df, 1)) * standard_error
        p_value = 2 * stats.t.sf(np.abs(fit.effect) / standard_error, posterior_df)
        tests.append(Tests(fit.effect, ci_low=fit.effect - margin, ci_high=fit.effect + margin, p_value=p_value))
    return tests
