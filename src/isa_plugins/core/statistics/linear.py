"""Weighted linear models of the samples' mean activities, with variances that are moderated across the modules.

This is the empirical Bayes method of limma (Smyth 2004), with modules in the place of genes. A caller takes the
samples' `weights`, fits the model with `estimate`, and tests the effects with `moderated`.

A module is not a gene: it is often on in a few samples and off in the rest. Between groups of unequal size, a t-test
then finds far too much. So an effect's variance is raised where its own samples are noisier than the others, and its
statistic is discounted where the residuals are skewed. Neither matters in a balanced design.

A design has shape ``(n_samples, n_terms)``. Its first ``n_effects`` columns are the effects to test.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import digamma, polygamma

from ..significance.evidence import skew_corrected
from ..significance.kernels import MIN_BENNETT_U
from ..types import Array

#: Modules come from one data set, and can have alike variances for reasons that say nothing of any one of them. So the
#: prior counts for at most so many degrees of freedom.
_MOST_PRIOR_DF = 10
#: An effect's own samples are noisier than the others if chance would make them seem so this seldom.
_NOISIER_BY_CHANCE = 0.2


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
    #: Its least variance: by the sampling of cells, and by the residuals of the samples that it rests on.
    min_variance: Array
    #: The skew of its sampling distribution.
    skew: Array
    #: Each module's residual variance, in units of its cells' variance, and the degrees of freedom of those.
    residual_variance: Array
    df: int
    #: How many independent modules would tell as much about their variances.
    n_independent: float


class Errors(NamedTuple):
    """The effects' standard errors, and the degrees of freedom of those."""

    standard_error: Array
    df: Array | float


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

    def residuals(self, values: Array) -> Array:
        """Those of each column of ``values``."""
        return values - self.basis @ (self.basis.T @ values)

    @property
    def leverage(self) -> Array:
        """Each sample's share in its own fitted value."""
        return np.square(self.basis).sum(1)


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
    cochran_q = np.square(fixed_effects.residuals(standardized)).sum(0)
    if not cochran_q.size or not fixed_effects.df:
        return 0.0
    # Q is expected to be its degrees of freedom, plus the variance between samples times this factor.
    factor = max(n_cells @ (1 - fixed_effects.leverage), 1e-9)
    return max(np.median(cochran_q - fixed_effects.df) / factor, 0.0)


def estimate(
    means: Means, design: Array, n_effects: int, weight: Array, whiten: Callable[[Array], Array] | None = None
) -> Estimates:
    """The weighted least-squares fit of every module, given a ``weight`` for each sample.

    Each module's residual variance is in units of its cells' variance. That makes the modules alike, so that they can
    share their variances. ``whiten`` is a symmetric map that takes out any correlation between the weighted samples.
    """
    whiten = whiten or np.asarray
    root_weight = np.sqrt(weight)[:, None]
    weighted = solver(whiten(design * root_weight), n_effects)
    values = whiten(means.values * root_weight)
    residuals = weighted.residuals(values)
    # A sample of a few cells can seem too precise by chance, so the pooled variance is a lower limit.
    sampling_variance = np.maximum(means.sampling_variance, means.cell_variance / means.n_cells[:, None])
    by_sampling = np.square(whiten(weighted.estimator.T) * root_weight).T @ sampling_variance
    return Estimates(
        effect=weighted.estimator @ values,
        unscaled_variance=np.outer(np.square(weighted.estimator).sum(1), means.cell_variance),
        min_variance=np.maximum(by_sampling, _sandwich_bound(weighted, residuals)),
        skew=_skew(weighted, residuals),
        residual_variance=np.square(residuals).sum(0) / max(weighted.df, 1) / means.cell_variance,
        df=weighted.df,
        n_independent=_n_independent(residuals, weighted.df),
    )


def _sandwich_bound(fit: Solver, residuals: Array) -> Array:
    """A lower confidence bound on each effect's variance, by the sandwich estimator HC2."""
    squared_weights = np.square(fit.estimator)
    freedom = np.maximum(1 - fit.leverage, 1e-6)
    variance = (squared_weights / freedom) @ np.square(residuals)
    df = np.square(squared_weights.sum(1)) / (np.square(squared_weights) / freedom).sum(1)  # by Satterthwaite
    df = np.maximum(np.nan_to_num(df), 1)
    return variance * (df / stats.chi2.isf(_NOISIER_BY_CHANCE, df))[:, None]


def _skew(fit: Solver, residuals: Array) -> Array:
    """That of a weighted sum of errors that are distributed as the residuals are."""
    of_weights = (fit.estimator**3).sum(1) / np.square(fit.estimator).sum(1) ** 1.5
    of_residuals = (residuals**3).mean(0) / (np.square(residuals).mean(0) ** 1.5 + 1e-300)
    return np.outer(of_weights, of_residuals)


def _n_independent(residuals: Array, df: int) -> float:
    """The effective number of modules. Two whose residuals mirror each other, as two types' shares do, are one."""
    n_modules = residuals.shape[1]
    if n_modules < 2 or df < 2:  # one degree of freedom shows no correlation, and shares have a fixed sum
        return max(n_modules - 1, 1)
    unit = residuals / (np.linalg.norm(residuals, axis=0) + 1e-300)
    mean_square = (np.square(unit.T @ unit).sum() - n_modules) / (n_modules * (n_modules - 1))
    beyond_chance = np.clip((mean_square - 1 / df) / (1 - 1 / df), 0, 1)
    return n_modules / (1 + (n_modules - 1) * beyond_chance)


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
    """The moderated t-tests of each fit."""
    return [tested(fit.effect, own, fit.skew) for fit, own in zip(fits, moderated_errors(fits, caution), strict=True)]


def moderated_errors(fits: Sequence[Estimates], caution: float = 1) -> list[Errors]:
    """Those of each fit. All modules of all ``fits`` share one `prior` for their variances."""
    variances = np.concatenate([fit.residual_variance for fit in fits])
    df = np.concatenate([np.full(len(fit.residual_variance), fit.df) for fit in fits])
    prior_variance, prior_df = prior(variances, df, caution)
    all_df = sum(fit.n_independent * fit.df for fit in fits)

    errors = []
    for fit in fits:
        lent_df = np.clip(all_df - fit.df, 0, min(prior_df, _MOST_PRIOR_DF))  # no more than the other modules know
        data_share = fit.df / (fit.df + lent_df)
        posterior_variance = data_share * fit.residual_variance + (1 - data_share) * prior_variance
        variance = np.maximum(fit.unscaled_variance * posterior_variance, fit.min_variance)
        errors.append(Errors(np.sqrt(variance), fit.df + lent_df))
    return errors


def tested(effect: Array, errors: Errors, skew: Array) -> Tests:
    """The t-tests. On the side to which an effect is skewed, Bennett's inequality discounts its statistic."""
    t = np.abs(effect) / errors.standard_error
    towards_effect = np.sign(effect) * skew
    p_value = 2 * stats.t.sf(_discounted(t, towards_effect), errors.df)
    critical = stats.t.isf(0.025, np.maximum(errors.df, 1)) + 0 * t
    needed = critical
    for _ in range(10):  # the statistic that is discounted to the critical value
        needed = needed * critical / _discounted(needed, towards_effect)
    margin = needed * errors.standard_error
    return Tests(effect, ci_low=effect - margin, ci_high=effect + margin, p_value=p_value)


def _discounted(t: Array, skew: Array) -> Array:
    return np.where(t * skew > MIN_BENNETT_U, skew_corrected(t, skew), t)
