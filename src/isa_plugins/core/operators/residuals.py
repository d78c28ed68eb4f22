"""The two maps for the residuals of the data, once the batches' means or some activities are regressed out.

The residual matrix would be dense, so it is never formed. Each class here wraps a projection of the original data, and
corrects what goes in or what comes out.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..compute.vectors import Vectors
from ..matrix.batches import centre_rows, centred, indicators
from ..types import Array
from .cross import Cross, by_gene
from .dense import DenseProjection
from .layouts import Projection
from .projections import Projections

#: A gene whose residual has less than this share of its variance is scaled up no further, as that would mostly
#: magnify rounding errors.
_MIN_RESIDUAL_SHARE = 0.05


def within_batches(maps: Projections, batches: Array) -> Projections:
    """The maps of the data less each batch's mean. ``batches`` has a code from 0 up for each observation."""
    if not batches.any():
        return maps
    membership = indicators(batches)
    sizes = np.maximum(np.bincount(batches), 1)[:, None]
    sums = maps.to_var.of_sparse(Vectors.from_columns(membership))
    means = (sums / sizes).astype(np.float32)
    # The batches' indicators are an orthonormal basis, once each is divided by the root of its size.
    gene_scale = _variance_restoring_scale(maps, sums / np.sqrt(sizes))

    def cross(genes: Array, covariates: Array) -> Array:
        batch_sums = by_gene(maps.to_obs, genes, lambda scores: scores @ membership, len(means))
        products = maps.cross(genes, centred(covariates, batches))
        return (products - batch_sums @ means) * gene_scale

    return replace(
        maps,
        to_obs=_WithinBatchesToObs(maps.to_obs, batches),
        to_var=_WithinBatchesToVar(maps.to_var, batches, means, gene_scale),
        cross=cross,
    )


def regressed_on(maps: Projections, basis: Array) -> Projections:
    """The maps of the residuals, after each gene is regressed on ``basis``.

    ``basis`` has orthonormal columns, and shape ``(n_obs, rank)``. The maps must be those of the data as it is.
    """
    plain_cross = cast(Cross, maps.cross)
    coefficients = maps.to_var.of_dense(np.ascontiguousarray(basis.T))
    gene_scale = _variance_restoring_scale(maps, coefficients)

    def cross(genes: Array, covariates: Array) -> Array:
        residual_covariates = covariates - basis @ (basis.T @ covariates)
        return plain_cross(genes, np.column_stack([basis, residual_covariates]), gene_scale)

    return replace(
        maps,
        to_obs=_ResidualToObs(maps.to_obs, basis, gene_scale),
        to_var=_ResidualToVar(maps.to_var, DenseProjection.of(basis), coefficients, gene_scale),
        cross=cross,
    )


def _variance_restoring_scale(maps: Projections, coefficients: Array) -> Array:
    """For each gene, the factor that gives its residual the variance that the gene had. Shape ``(n_vars,)``.

    Without it, a gene that is largely explained would hardly count in the search. ``coefficients`` are those of the
    regression on an orthonormal basis, of shape ``(rank, n_vars)``.
    """
    n_obs = maps.shape[0]
    mean, inverse_deviation = maps.for_var.standardization
    centred_squares = n_obs / np.where(inverse_deviation > 0, inverse_deviation, np.inf) ** 2  # 0 for a constant gene
    explained_squares = (coefficients.astype(float) ** 2).sum(0)
    residual_squares = centred_squares + n_obs * mean**2 - explained_squares
    floor = _MIN_RESIDUAL_SHARE * centred_squares + 1e-30
    return np.sqrt(centred_squares / np.maximum(residual_squares, floor)).astype(np.float32)


@dataclass(frozen=True)
class _WithinBatchesToObs:
    """Projects onto observations, and then centres the scores in each batch."""

    inner: Projection
    batches: Array

    def of_sparse(self, vectors: Vectors) -> Array:
        return centre_rows(self.inner.of_sparse(vectors), self.batches)

    def of_dense(self, rows: Array) -> Array:
        return centre_rows(self.inner.of_dense(rows), self.batches)


@dataclass(frozen=True)
class _WithinBatchesToVar:
    """Projects onto genes, as if each observation had lost the mean of its batch."""

    inner: Projection
    batches: Array
    #: Shape ``(n_batches, n_vars)``.
    means: Array
    gene_scale: Array

    def of_sparse(self, vectors: Vectors) -> Array:
        # Centring the vectors would make them dense, so the part of the means is subtracted afterwards.
        by_batch = vectors._replace(indices=self.batches[vectors.indices])
        batch_sums = by_batch.to_rows(len(self.means))  # entries with the same index are added up
        return (self.inner.of_sparse(vectors) - batch_sums @ self.means) * self.gene_scale

    def of_dense(self, rows: Array) -> Array:
        centred_rows = centre_rows(rows.copy(), self.batches)
        return self.inner.of_dense(centred_rows) * self.gene_scale


@dataclass(frozen=True)
class _ResidualToObs:
    """Projects onto observations, and then regresses the basis out of the scores."""

    inner: Projection
    basis: Array
    gene_scale: Array

    def of_sparse(self, vectors: Vectors) -> Array:
        scaled = vectors.with_values(vectors.values * self.gene_scale[vectors.indices])
        return self._regress_out(self.inner.of_sparse(scaled))

    def of_dense(self, rows: Array) -> Array:
        return self._regress_out(self.inner.of_dense(rows * self.gene_scale))

    def _regress_out(self, scores: Array) -> Array:
        """`linalg.project_out`, but in place, which saves a large array in each step."""
        scores -= scores @ self.basis @ self.basis.T
        return scores


@dataclass(frozen=True)
class _ResidualToVar:
    """Projects onto genes, and then subtracts what the vectors' parts along the basis have contributed."""

    inner: Projection
    #: Takes observation vectors to their coordinates in the basis.
    onto_basis: Projection
    #: Each gene's coefficients on the basis. Shape ``(rank, n_vars)``.
    coefficients: Array
    gene_scale: Array

    def of_sparse(self, vectors: Vectors) -> Array:
        return self._correct(self.inner.of_sparse(vectors), self.onto_basis.of_sparse(vectors))

    def of_dense(self, rows: Array) -> Array:
        return self._correct(self.inner.of_dense(rows), self.onto_basis.of_dense(rows))

    def _correct(self, scores: Array, coordinates: Array) -> Array:
        scores -= coordinates @ self.coefficients
        scores *= self.gene_scale
        return scores
