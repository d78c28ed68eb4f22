"""Cross products between genes: where a step without thresholds takes each single gene.

For standardized data these are proportional to the covariances of the genes.
"""

import threading
from collections.abc import Callable

import numpy as np

from ..compute.parallel import holding, pmap, spans
from ..compute.vectors import Vectors
from ..types import Array
from .dense import for_strips
from .layouts import Projection

#: The genes that one thread projects at a time.
_GENES_PER_PROJECTION = 256


class Cross:
    """Projects single genes onto the observations, regresses out some covariates, and projects back onto all genes.

    Successive rounds ask for the same genes with other covariates. So the products without covariates, which are most
    of the work, are kept for the last choice of genes.
    """

    def __init__(self, to_obs: Projection, to_var: Projection, n_vars: int) -> None:
        self._to_obs = to_obs
        self._to_var = to_var
        self._n_vars = n_vars
        self._lock = threading.Lock()  # two seedings may ask at once, and then one waits for the other's products
        self._genes = np.zeros(0, int)
        self._products = np.zeros((0, n_vars), np.float32)

    def __call__(self, genes: Array, covariates: Array, scale: Array | None = None) -> Array:
        """The products of the genes at the positions ``genes`` with all genes. Shape ``(len(genes), n_vars)``.

        ``covariates`` has orthonormal columns, and shape ``(n_obs, n_covariates)``. Each gene is first multiplied by
        its ``scale``, if that is given.
        """
        ascending = np.sort(genes)
        products = self._without_covariates(ascending)
        row_of_gene = np.searchsorted(ascending, genes)
        coefficients = self._coefficients(genes, covariates)
        covariate_scores = self._to_var.of_dense(np.ascontiguousarray(covariates.T))
        residuals = np.empty_like(products)

        def correct(span: slice) -> None:
            part = np.dot(coefficients[span], covariate_scores, out=residuals[span])
            np.subtract(products[row_of_gene[span]], part, out=part)
            if scale is not None:
                part *= scale
                part *= scale[genes[span], None]

        for_strips(correct, *residuals.shape)
        return residuals

    def _without_covariates(self, ascending: Array) -> Array:
        with holding(self._lock):
            if not np.array_equal(ascending, self._genes):
                self._products = self._products_of(ascending)
                self._genes = ascending
            return self._products

    def _coefficients(self, genes: Array, covariates: Array) -> Array:
        """The inner products of the genes' observation scores with the covariates."""
        return by_gene(self._to_obs, genes, lambda scores: scores @ covariates, covariates.shape[1])

    def _products_of(self, ascending: Array) -> Array:
        return by_gene(self._to_obs, ascending, self._to_var.of_dense, self._n_vars)


def by_gene(to_obs: Projection, genes: Array, summarize: Callable[[Array], Array], width: int) -> Array:
    """A summary of the observation scores of each single gene, as float32 of shape ``(len(genes), width)``.

    ``summarize`` takes scores of shape ``(n, n_obs)`` to shape ``(n, width)``. It gets some genes at a time, so that
    the scores of all are never held at once.
    """
    summaries = np.empty((len(genes), width), np.float32)

    def fill(span: slice) -> None:
        indices = genes[span].astype(np.int32)
        unit_vectors = Vectors(np.arange(len(indices) + 1), indices, np.ones(len(indices), np.float32))
        summaries[span] = summarize(to_obs.of_sparse(unit_vectors))

    pmap(fill, spans(len(genes), _GENES_PER_PROJECTION))
    return summaries
