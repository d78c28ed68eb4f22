"""Weighted linear models of samples' means, whose variances are moderated across modules (Smyth 2004)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import digamma, polygamma

from ..types import Array


class Means(NamedTuple):
    """Those of some samples. The matrices are samples by modules."""

    values: Array
    #: The variance of each from its own cells alone.
    noise: Array
    n_cells: Array
    #: For each module, the variance between the cells of a sample.
    spread: Array


class Estimates(NamedTuple):
    """The matrices are effects by modules. An effect that the design cannot tell from others is NaN."""

    effect: Array
    #: Its variance for a residual variance of 1, and the variance that sampling the cells alone gives it.
    unscaled: Array
    floor: Array
    #: For each module.
    residual: Array
    df: int


class Tests(NamedTuple):
    """Effects by modules."""

    effect: Array
    ci_low: Array
    ci_high: Array
    p_value: Array


def solver(design: Array, n_effects: int) -> tuple[Array, Array, int]:
    """What gives the first coefficients from the values, or NaN; a basis of the design; the degrees of freedom."""
    scale = np.maximum(np.linalg.norm(design, axis=0), 1e-30)
    left, sizes, right = np.linalg.svd(design / scale, full_matrices=False)
    left, sizes, right = left[:, sizes > 1e-8], sizes[sizes > 1e-8], right[sizes > 1e-8, :n_effects]
    rows = (right / sizes[:, None] / scale[:n_effects]).T @ left.T
    rows[np.square(right).sum(0) < 1 - 1e-6] = np.nan
    return rows, left, len(design) - len(sizes)


def weights(means: Means, design: Array) -> Array:
    """One over each sample's variance: that of its cells, plus what samples differ by in the median module."""
    n, (_, basis, df) = means.n_cells, solver(design * np.sqrt(means.n_cells)[:, None], 0)
    values = means.values * np.sqrt(n[:, None] / means.spread)
    excess = np.square(values - basis @ (basis.T @ values)).sum(0) - df
    between = np.median(excess) / max(n @ (1 - np.square(basis).sum(1)), 1e-9) if excess.size and df else 0
    return 1 / (max(between, 0) + 1 / n)


def estimate(means: Means, design: Array, n_effects: int, weight: Array) -> Estimates:
    """Fit all modules, each in units of its cells' variance, so that their residual variances are alike."""
    root = np.sqrt(weight)[:, None]
    (rows, basis, df), values = solver(design * root, n_effects), means.values * root
    residual = np.square(values - basis @ (basis.T @ values)).sum(0) / max(df, 1) / means.spread
    floor = np.square(rows) @ (np.maximum(means.noise, means.spread / means.n_cells[:, None]) * root**2)
    return Estimates(rows @ values, np.outer(np.square(rows).sum(1), means.spread), floor, residual, df)


def prior(variances: Array, df: Array, caution: float = 0) -> tuple[float, float]:
    """The scale and degrees of freedom of the true variances, by the moments of the logarithms of those seen.

    Limma has thousands of genes to tell how alike they are. A few modules often seem more alike than they are, so
    their spread is taken ``caution`` standard errors higher.
    """
    if len(variances) < 2:
        return 1.0, 0.0
    logs = np.log(np.maximum(variances, 1e-5 * (np.median(variances) or 1))) - digamma(df / 2) + np.log(df / 2)
    excess = logs.var(ddof=1) * (1 + caution * np.sqrt(2 / (len(logs) - 1))) - polygamma(1, df / 2).mean()
    if excess <= 1e-6:
        return float(variances.mean()), np.inf
    half = brentq(lambda x: polygamma(1, x) - excess, 1e-6, 1e8)
    return float(np.exp(logs.mean() + digamma(half) - np.log(half))), 2 * half


def moderated(fits: Sequence[Estimates], caution: float = 1) -> list[Tests]:
    """T-tests in which all modules of all ``fits`` share their variances. None falls below that of its cells."""
    df = np.concatenate([np.full(len(fit.residual), fit.df) for fit in fits])
    (scale, own_df), out = prior(np.concatenate([fit.residual for fit in fits]), df, caution), []
    for fit in fits:
        share, total = fit.df / (fit.df + own_df), min(fit.df + own_df, df.sum())
        error = np.sqrt(np.maximum(fit.unscaled * (share * fit.residual + (1 - share) * scale), fit.floor))
        reach = stats.t.isf(0.025, max(total, 1)) * error
        out.append(
            Tests(fit.effect, fit.effect - reach, fit.effect + reach, 2 * stats.t.sf(abs(fit.effect) / error, total))
        )
    return out
