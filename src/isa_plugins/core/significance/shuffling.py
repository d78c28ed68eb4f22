"""Permutes each gene's values on their own, which makes data without modules."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from ..compute.jit import kernel
from ..compute.parallel import pmap
from ..matrix.batches import centred
from ..matrix.data import Data
from ..matrix.depth import abundance_bands, gene_chunks, usual_shares
from ..types import Array, Matrix


def shuffled_within(X: Matrix, groups: Array, rng: np.random.Generator) -> Matrix:
    """A copy of ``X`` in which each column is permuted on its own, within each of the ``groups`` of rows."""
    # The rows of group g are members[bounds[g] : bounds[g + 1]].
    members = np.argsort(groups, kind="stable")
    bounds = np.concatenate([[0], np.bincount(groups).cumsum()])
    if isinstance(X, np.ndarray):
        shuffled = np.empty_like(X)
        for rows in np.split(members, bounds[1:-1]):
            shuffled[rows] = rng.permuted(X[rows], axis=0)
        return shuffled
    csc = sp.csc_array(X, copy=True)
    draws = rng.random(csc.nnz, np.float32)
    next_place = np.empty(len(bounds) - 1, np.int64)
    _shuffle_sparse(csc.indptr, csc.indices, groups, members, bounds, draws, next_place)
    return csc.tocsr()


def with_shuffled_residuals(data: Data, rng: np.random.Generator) -> Array:
    """Dense, continuous values, shuffled within the batches. It works on a few genes at a time.

    What samples differ in even without modules is taken out, and put back after the shuffle (Freedman and Lane). That
    is each gene's usual trend with the levels, and each sample's mean and spread in each band of abundance.
    """
    trends = _Trends(data)
    null = np.empty(data.shape, data.X.dtype)

    def fill(level: Array, spread: Array, job: tuple[Array, np.random.Generator]) -> None:
        genes, own_rng = job
        residuals = trends.residuals(genes)
        shuffled = shuffled_within((residuals - level) / spread, data.batches, own_rng) * spread + level
        shuffled = _with_variance_of(residuals, shuffled, data.depth_model.levels, data.batches)
        null[:, genes] = trends.values(genes, shuffled)

    for band in abundance_bands(data.moments()):
        chunks = gene_chunks(band, data.shape[0])
        level, spread = _level_and_spread(trends, chunks)
        pmap(partial(fill, level, spread), zip(chunks, rng.spawn(len(chunks)), strict=True))
    return null


class _Trends:
    """Each gene's mean in each batch, its standard deviation, and its usual trend with the levels."""

    def __init__(self, data: Data) -> None:
        self._data = data
        self._levels = data.depth_model.levels
        self._mean = data.moments(data.batches).mean.astype(data.X.dtype)
        self._std = data.moments().std.astype(data.X.dtype)
        chunks = gene_chunks(np.arange(data.shape[1]), data.shape[0])
        slopes = np.hstack(pmap(lambda genes: self._levels.T @ _filled(self._z_scores(genes)), chunks))
        self._slopes = slopes * usual_shares(data.X, data.moments(), data.batches, self._levels)

    def residuals(self, genes: Array) -> Array:
        """The z-scores of some genes, less their trends. Shape ``(n_obs, len(genes))``."""
        return self._z_scores(genes) - self._levels.dot(self._slopes[:, genes])

    def values(self, genes: Array, residuals: Array) -> Array:
        """The values that have these `residuals`."""
        z = residuals + self._levels.dot(self._slopes[:, genes])
        return z * self._std[genes] + self._mean[:, genes][self._data.batches]

    def _z_scores(self, genes: Array) -> Array:
        deviations = np.take(self._data.X, genes, axis=1) - self._mean[:, genes][self._data.batches]
        return (deviations / np.where(self._std[genes] > 0, self._std[genes], 1)).astype(np.float32, copy=False)


def _level_and_spread(trends: _Trends, chunks: list[Array]) -> tuple[Array, Array]:
    """Each sample's mean residual and its mean absolute deviation, without missing values. Shapes are ``(n_obs, 1)``.

    A constant sample gets a spread of 1.
    """

    def sums_and_counts(genes: Array) -> Array:
        residuals = trends.residuals(genes)
        return np.array([_filled(residuals).sum(1), np.count_nonzero(~np.isnan(residuals), axis=1)])

    sums, counts = np.sum(pmap(sums_and_counts, chunks), axis=0)
    counts = np.maximum(counts, 1)
    level = (sums / counts).astype(np.float32)[:, None]
    deviations = pmap(lambda genes: _filled(np.abs(trends.residuals(genes) - level)).sum(1), chunks)
    spread = (np.sum(deviations, axis=0) / counts).astype(np.float32)[:, None]
    return level, np.where(spread > 0, spread, 1)


def _with_variance_of(residuals: Array, shuffled: Array, levels: Array, batches: Array) -> Array:
    """The ``shuffled`` columns as residuals again, with the variances that they had.

    A shuffle moves part of a gene's variance onto the levels. Among few samples, null data would then be too quiet.
    """
    if not levels.size:
        return shuffled
    filled = _filled(shuffled)
    filled = centred(filled - filled.mean(0), batches)
    filled -= levels @ (levels.T @ filled)
    filled[np.isnan(shuffled)] = np.nan
    squares = np.maximum(_filled(filled**2).sum(0), 1e-30)
    return filled * np.sqrt(_filled(residuals**2).sum(0) / squares)


def _filled(values: Array) -> Array:
    """The values with 0 for those that are missing."""
    is_missing = np.isnan(values)
    return np.where(is_missing, 0, values) if is_missing.any() else values


@kernel
def _shuffle_sparse(
    indptr: Array, rows: Array, groups: Array, members: Array, bounds: Array, draws: Array, next_place: Array
) -> None:
    """Move each entry of a CSC matrix to a random row of its group, in place, given a uniform draw for each.

    A partial Fisher-Yates shuffle of ``members`` draws the rows without replacement, so the time goes with the number
    of entries. The members of a group before its ``next_place`` are those that the column has used.
    """
    for column in range(len(indptr) - 1):
        for group in range(len(next_place)):
            next_place[group] = bounds[group]
        for entry in range(indptr[column], indptr[column + 1]):
            group = groups[rows[entry]]
            place = next_place[group]
            other = place + int(draws[entry] * (bounds[group + 1] - place))
            members[place], members[other] = members[other], members[place]
            rows[entry] = members[place]
            next_place[group] += 1
