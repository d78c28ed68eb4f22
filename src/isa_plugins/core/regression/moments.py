"""The regression of every gene on the modules' activities, whether the gene was analysed or not.

One pass over the data gathers the moments, and all regressions follow from those. The *predictors* are the
activities, which are z-scores, and after them the covariates: what is not to count as a module.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..blocks.rows import Rows
from ..compute.linalg import ridge_slopes, row_products
from ..compute.parallel import by_columns, pmap, spans
from ..significance.evidence import skew_corrected
from ..types import Array, Matrix


@dataclass(frozen=True, kw_only=True, eq=False)
class Regression:
    """The moments of the genes and the predictors."""

    n_modules: int
    #: For each gene: the number of its finite values, their standard deviation or 0 if all are alike, and their skew.
    count: Array
    std: Array
    skew: Array
    #: The covariances of the predictors with the genes. Shape ``(n_predictors, n_vars)``.
    gene_covariance: Array
    #: The covariances of the predictors with each other. Shape ``(n_predictors, n_predictors)``.
    predictor_covariance: Array
    #: The skew of each activity.
    activity_skew: Array

    def loadings(self, competing: Array) -> Array:
        """Each gene's slope on each activity, over the root of its standard deviation. Shape ``(n_vars, n_modules)``.

        The modules that ``competing`` marks are held constant for each other. A constant gene has loadings of 0.
        """
        modules = slice(self.n_modules)
        slopes = _competing_slopes(
            self.predictor_covariance[modules, modules], self.gene_covariance[modules], competing
        )
        loadings = slopes / as_divisor(self.std) ** 0.5
        return loadings.T.astype(np.float32, order="C")

    def correlations(self) -> Array:
        """Each gene's plain correlation with each activity. Shape ``(n_vars, n_modules)``."""
        modules = slice(self.n_modules)
        activity_std = np.sqrt(np.diag(self.predictor_covariance)[modules])
        return self.gene_covariance[modules].T / np.outer(as_divisor(self.std), as_divisor(activity_std))

    def standardized_slopes(self) -> Array:
        """The least-squares slopes of each gene's z-scores on all predictors. Shape ``(n_vars, n_predictors)``."""
        ridge = 1e-3 * np.eye(len(self.predictor_covariance))
        slopes = np.linalg.solve(self.predictor_covariance + ridge, self.gene_covariance)
        return (slopes / as_divisor(self.std)).T

    def z_scores(self, competing: Array) -> tuple[Array, Array]:
        """Two z-scores of each gene on each activity, given the covariates. Both have shape ``(n_vars, n_modules)``.

        In the first, the modules that ``competing`` marks are given each other. The second is for each module alone,
        and is discounted by Bennett's bound, as a rare gene and a rare module often coincide by chance.
        """
        activity_covariance, gene_covariance = self.given_covariates
        activity_scale = np.maximum(np.diag(activity_covariance), 1e-6)[:, None] ** -0.5
        gene_scale = np.sqrt(self.count) / as_divisor(self.std)
        marginal_z = gene_covariance * activity_scale * gene_scale
        skew = np.outer(self.activity_skew, self.skew / self.count)
        bounded_z = by_columns(skew_corrected, marginal_z.T, skew.T)
        activity_correlation = activity_covariance * activity_scale * activity_scale.T
        return _competing_slopes(activity_correlation, marginal_z, competing).T, bounded_z

    def variance_explained(self, genes: Array, is_broad: Array) -> tuple[Array, float]:
        """The share of the variance of ``genes`` that each module adds to the others, and that all explain together.

        These are the squared semipartial correlations and R squared. A broad module adds next to nothing to the narrow
        ones that it spans, so it gets what it explains alone, and the narrow ones are given only each other.
        Both results are adjusted for what any predictors would explain by chance.
        """
        modules = slice(self.n_modules)
        among_modules = self.predictor_covariance[modules, modules]
        covariance = self.gene_covariance[modules][:, genes]
        total_variance = np.square(self.std[genes]).sum() + 1e-300
        ridge = 1e-6 * np.eye(self.n_modules)
        products = covariance @ covariance.T
        r_squared = min(np.trace(np.linalg.solve(among_modules + ridge, products)) / total_variance, 1)
        precision = np.linalg.inv(_among(among_modules, ~is_broad) + ridge)
        added_by_each = row_products(precision @ products, precision) / np.diag(precision) / total_variance

        residual_df = max(self.count.max() - 1 - self.n_modules, 1)
        added_by_chance = (1 - r_squared) / residual_df
        adjusted_r_squared = max(r_squared - added_by_chance * self.n_modules, 0)
        return np.maximum(added_by_each - added_by_chance, 0), float(adjusted_r_squared)

    @cached_property
    def given_covariates(self) -> tuple[Array, Array]:
        """The partial covariances of the activities, given the covariates: with each other, and with the genes."""
        modules = slice(self.n_modules)
        covariates = slice(self.n_modules, None)
        among_covariates = self.predictor_covariance[covariates, covariates]
        with_activities = self.predictor_covariance[covariates, modules]
        slopes = np.linalg.lstsq(among_covariates, with_activities, rcond=1e-8)[0].T
        activity_covariance = self.predictor_covariance[modules, modules] - slopes @ with_activities
        gene_covariance = self.gene_covariance[modules] - slopes @ self.gene_covariance[covariates]
        return activity_covariance, gene_covariance


def _competing_slopes(correlation: Array, marginal_slopes: Array, competing: Array) -> Array:
    """The slopes of a joint ridge regression on the ``competing`` predictors, and the marginal ones of the others."""
    slopes = marginal_slopes.copy()
    if not competing.any():
        return slopes
    slopes[competing] = ridge_slopes(correlation[np.ix_(competing, competing)], marginal_slopes[competing])
    return slopes


def _among(covariance: Array, chosen: Array) -> Array:
    """The covariance matrix as if all but the ``chosen`` predictors were independent."""
    return np.where(np.outer(chosen, chosen) | np.eye(len(chosen), dtype=bool), covariance, 0)


def as_divisor(std: Array) -> Array:
    """Standard deviations with infinity for 0, so that dividing by them gives 0 for a constant gene."""
    return np.where(std > 0, std, np.inf)


class _Sums(NamedTuple):
    """Sums over the rows in which each gene is finite. The *terms* are a constant 1, and then the predictors."""

    #: Of each term, and of each term times the gene. Shape ``(n_terms, n_vars)``.
    terms: Array
    products: Array
    #: Of the gene's squares and cubes. Shape ``(n_vars,)``.
    squares: Array
    cubes: Array


def regress(rows: Rows, activity: Array, covariates: Array) -> Regression:
    """The regression of the genes in ``rows``. It takes one pass, or none if there are no modules.

    ``activity`` holds z-scores, of shape ``(n_obs, n_modules)``. ``covariates`` has shape ``(n_obs, n_covariates)``.
    """
    n_modules = activity.shape[1]
    if not n_modules:
        return _without_modules(rows.shape[1])
    covariates = covariates - covariates.mean(0)
    sums = rows.reduce(lambda span: partial(_block_sums, activity[span], covariates[span]), _added)

    count = np.maximum(sums.terms[0], 1)
    mean = sums.products[0] / count
    mean_square = sums.squares / count
    variance = mean_square - mean**2
    varies = variance > 1e-13 * mean_square  # less than that is rounding
    std = np.sqrt(np.where(varies, variance, 0))
    third_moment = sums.cubes / count - 3 * mean * variance - mean**3

    predictor_covariance, activity_skew = _predictor_moments(activity, covariates)
    return Regression(
        n_modules=n_modules,
        count=count,
        std=std,
        skew=third_moment / as_divisor(std) ** 3,
        gene_covariance=(sums.products[1:] - sums.terms[1:] * mean) / count,
        predictor_covariance=predictor_covariance,
        activity_skew=activity_skew,
    )


def _without_modules(n_vars: int) -> Regression:
    """A regression whose results are all empty. The genes' moments are placeholders."""
    ones = np.ones(n_vars)
    return Regression(
        n_modules=0,
        count=ones,
        std=ones,
        skew=ones,
        gene_covariance=np.zeros((0, n_vars)),
        predictor_covariance=np.zeros((0, 0)),
        activity_skew=np.zeros(0),
    )


def _predictor_moments(activity: Array, covariates: Array) -> tuple[Array, Array]:
    """The covariance matrix of the centred predictors, and the skew of each activity."""
    n_obs, n_modules = activity.shape
    n_predictors = n_modules + covariates.shape[1]
    covariance = np.zeros((n_predictors, n_predictors))
    skew = np.zeros(n_modules)
    for rows in spans(n_obs, 2**14):  # in parts, to keep the float64 copy small
        predictors = np.hstack([activity[rows], covariates[rows]], dtype=float)
        covariance += predictors.T @ predictors / n_obs
        z = predictors[:, :n_modules]
        skew += np.einsum("ij,ij,ij->j", z, z, z) / n_obs
    return covariance, skew


def _block_sums(activity: Array, covariates: Array, block: Matrix) -> _Sums:
    """The sums over one block of rows."""
    terms = np.column_stack([np.ones(len(activity)), activity, covariates]).T
    if not isinstance(block, np.ndarray):
        return _sparse_sums(terms, block)
    strips = pmap(lambda genes: _dense_sums(terms, block[:, genes]), spans(block.shape[1], 256))
    return _side_by_side(strips)


def _dense_sums(terms: Array, block: Array) -> _Sums:
    """``terms`` has shape ``(n_terms, n_rows)``."""
    values = block.astype(float)
    term_sums = terms.sum(1, keepdims=True)
    is_missing = ~np.isfinite(values)
    if is_missing.any():
        values[is_missing] = 0
        term_sums = term_sums - terms @ is_missing.astype(float)
    products = terms @ values
    squares = values * values
    return _Sums(
        terms=np.broadcast_to(term_sums, products.shape),
        products=products,
        squares=squares.sum(0),
        cubes=np.einsum("ij,ij->j", squares, values),
    )


def _sparse_sums(terms: Array, block: sp.csr_array) -> _Sums:
    """``terms`` has shape ``(n_terms, n_rows)``."""

    def with_entries(entries: Array) -> sp.csr_array:
        return sp.csr_array((entries, block.indices, block.indptr), block.shape)

    entries = block.data.astype(float)
    term_sums = terms.sum(1, keepdims=True)
    is_missing = ~np.isfinite(entries)
    if is_missing.any():
        entries[is_missing] = 0
        missing = with_entries(is_missing).copy()  # the next step would change the block's indices
        missing.eliminate_zeros()
        term_sums = term_sums - terms @ missing

    values = with_entries(entries)
    products = np.vstack(pmap(lambda some: terms[some] @ values, spans(len(terms), 16)))
    ones = terms[0]
    squares = entries * entries
    return _Sums(
        terms=np.broadcast_to(term_sums, products.shape),
        products=products,
        squares=ones @ with_entries(squares),
        cubes=ones @ with_entries(squares * entries),
    )


def _added(first: _Sums, second: _Sums) -> _Sums:
    """The sums over the rows of both."""
    return _Sums(*map(np.add, first, second))


def _side_by_side(parts: Sequence[_Sums]) -> _Sums:
    """The sums for the genes of all ``parts``."""
    return _Sums(*(np.hstack(field) for field in zip(*parts, strict=True)))
