"""A test of whether a module's genes agree more than any such set of genes would by chance.

A search picks the genes that agree best, so an ordinary test of their correlation would reject even in noise. This one
allows for the selection by a union bound over all sets of genes:

1. The genes are taken from the strongest down. Each gets a z-score for its inner product with the weighted sum of
   those before it, the running total. Bennett's inequality discounts that for skew (see `kernels.bennett_z`).
2. Without a module these z-scores are independent, so half their squares add up to a log-likelihood ratio: the
   evidence. A second sum uses only the observations where the total is high, and the larger of the two counts.
3. Choosing ``k`` of ``p`` genes has a penalty of ``log C(p, k)``, and fitting their effects one of ``k - 1``.
4. The p-value is at most ``exp(penalty - evidence)`` at the best ``k``, however the genes were searched for.

Depth, and any activities that are given, are first regressed out of the means and the variances (see `adjustment`).
Each batch has its own means, slopes and variances, so a program that is stronger in one batch is no second module.
"""

from copy import copy
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln

from ..blocks.summaries import flat
from ..compute.linalg import orthonormal_basis, orthonormalizing_matrix, project_out, row_lengths
from ..compute.mixture import Mixture
from ..compute.parallel import pmap, spans
from ..compute.simd import LANES
from ..compute.vectors import Vectors
from ..matrix.batches import centred
from ..matrix.depth import Depth
from ..operators.dense import DenseProjection, for_strips
from ..operators.projections import View
from ..types import Array
from . import kernels
from .adjustment import BatchLayout, extended_basis, varying_within_batches

#: Only this many of a module's strongest genes are scored. More would take time, and add only to clear cases.
_MAX_GENES = 128
#: In nats, the penalty for fitting one gene's effect.
_EFFECT_PENALTY = 1.0
#: Depth is measured with error, so a regression on it leaves up to this share of the covariance that it explains.
#: That much is not counted as evidence.
DEPTH_ERROR_SHARE = 0.1
#: The same where depth comes only from the size of a count, which is measured far better than the number of genes.
_COUNT_SIZE_ERROR_SHARE = 0.02
#: Each batch has its own slopes for this many of the activities that explain most of a module.
_MAX_BATCH_SLOPES = 8
#: The number of entries of the genes' residuals that are kept for the next vectors.
_CACHED_ENTRIES = 2**21


class Agreement(NamedTuple):
    """For each module, the two terms of the bound at the best number of genes. Each has shape ``(n_modules,)``."""

    #: The evidence as a z-score: the root of twice the log-likelihood ratio.
    z: Array
    #: The penalty on the same scale, which is about the ``z`` that a search reaches by chance.
    chance: Array


def p_bound(z: Array, chance: Array) -> Array:
    """An upper bound on the probability that any set of genes agrees this well without a module. It is never 0."""
    log_bound = np.minimum(chance**2 - z**2, 0) / 2
    return np.maximum(np.exp(log_bound), np.finfo(float).tiny)


def has_power(n_obs: int, n_vars: int) -> bool:
    """Whether the bound can admit a clear module, which explains half of its genes' variance.

    Each such gene brings ``n_obs / 4`` nats of evidence, and choosing it costs about ``log(n_vars)``.
    """
    return bool(n_obs / 4 > np.log(n_vars))


class Coherence:
    """Measures the agreement of gene vectors in one normalized matrix, E_C."""

    def __init__(self, view: View, depth: Depth, batches: Array) -> None:
        onto_var, obs_variance = view.laid_out
        dense = onto_var if isinstance(onto_var, DenseProjection) else None
        self._view = view
        self._batches = batches
        self._layout = BatchLayout(batches)
        trends = depth.trends() if depth.measures.size else _sample_medians(view)
        self._trends = np.column_stack([trends, depth.levels])
        self._complexity = (depth.log_detected_genes - depth.log_detected_genes.mean()).astype(np.float32)
        if not has_power(*view.data.shape):
            # Among so few, a module's genes cannot be kept out of the number of detected genes, which would explain it.
            self._complexity[:] = 0

        # Sparse data is centred by a low-rank term. Regressing that out is as good as adding it.
        left_factor = view.normalized.left if dense is None else np.zeros((len(batches), 0), np.float32)
        low_rank = varying_within_batches(left_factor, batches)
        centring = orthonormal_basis(np.column_stack([np.ones(len(batches)), low_rank]))
        #: Orthonormal columns that span what is not to count as evidence. Shape ``(n_obs, n_covariates)``.
        self.basis = extended_basis(centring, varying_within_batches(self._trends, batches))
        self._regression = self._layout.regression(self.basis, [self._trends])
        #: The same without the levels, for searches and fits. A real module may go with a level, and must stay whole.
        self.fit_basis = extended_basis(centring, varying_within_batches(trends, batches))

        # In units of one count, the few counts of a shallow cell do not look large.
        obs_weight = depth.weights().astype(np.float32)
        self._noise = _noise_variance(obs_variance * obs_weight**2, depth)

        # A gene that is mostly at a floor varies only in the brightest samples, so variances may rise with the level.
        self._level = depth.levels[:, 0] if depth.levels.size else None

        order = np.arange(len(batches))[self._layout.order] if batches.any() else None
        error_share = _COUNT_SIZE_ERROR_SHARE if depth.sources == ("values",) else DEPTH_ERROR_SHARE
        trend_basis = self.basis[:, centring.shape[1] :]
        self._genes = _genes(view, order, obs_weight, trend_basis, error_share)

    def __call__(self, var: Vectors) -> Agreement:
        """The agreement of each gene vector, beyond depth and the batches."""
        model = self._layout.variance_model(self._noise, self._level)
        var = _strongest_first(var)
        # Vectors with the same strongest gene share most of their genes, so they are scored together.
        strongest_gene = np.append(var.indices, 0)[var.indptr[:-1]]
        order = np.argsort(strongest_gene, kind="stable")
        scores = np.empty((2, var.n))

        def score(span: slice) -> None:
            chosen = order[span]
            scores[:, chosen] = _score(var.take(chosen), self._genes, self._regression, model, np.inf)

        pmap(score, spans(var.n, min(max(var.n // 4, 32), 256)))
        # Versions of a module often tie, and rounding errors must not decide their order.
        return Agreement(*scores.round(3))

    def given(
        self, var: Vectors, others: Array, *, signed: bool, every: bool, down_to: float
    ) -> tuple[Agreement, Array]:
        """The agreement of each gene vector beyond other activities too, and the share of it that they explain.

        The cells that lack all other modules may still have one of their own. So a vector's activity is fitted by
        non-negative least squares, and only the others with a positive weight are regressed out. Counts vary most
        where they are high, so the genes' variances may rise with the fitted activity. The number of detected genes
        counts as one more activity.

        Parameters
        ----------
        var
            The gene vectors.
        others
            The activities of the other modules. Shape ``(n_obs, n_others)``.
        signed
            Allow negative weights too.
        every
            Regress out all of ``others``, whatever their weights.
        down_to
            P-values below this need not be exact, which saves time.
        """
        predictors = self._unit_residuals(np.vstack([others.T, self._complexity]).T)
        predictors_64 = predictors.astype(float)
        gram = predictors_64.T @ predictors_64
        products = self.activities(var).T @ predictors_64
        mixture = Mixture(gram, signed=signed)

        is_usable = np.diag(gram) > 0.5  # one that the covariates explain has a length near 0, and else of 1
        is_forced = np.zeros(len(gram), bool)
        is_forced[: others.shape[1]] = every
        sorted_var = _strongest_first(var)
        enough = 1 - np.log(down_to)

        @lru_cache(4)
        def basis_with(used: tuple[int, ...]) -> Array:
            mixing = orthonormalizing_matrix(gram[np.ix_(used, used)]).T.astype(np.float32)
            return np.vstack([self.basis.T, mixing @ predictors.T[list(used)]]).T

        def score(position: int) -> tuple[float, float, float]:
            weights = mixture.weights(products[position])
            used = np.flatnonzero(is_usable & (is_forced | (weights != 0)))
            n_largest = min(np.count_nonzero(weights), _MAX_BATCH_SLOPES)
            largest = np.argsort(-np.abs(weights), kind="stable")[:n_largest]
            regression = self._layout.regression(basis_with(tuple(used)), [predictors[:, largest], self._trends])
            model = self._layout.variance_model(self._noise, predictors_64 @ weights)
            vector = sorted_var.part(slice(position, position + 1))
            z, chance = _score(vector, self._genes, regression, model, enough)[:, 0]
            return z, chance, weights @ products[position]

        z, chance, explained = np.reshape(pmap(score, range(var.n)), (-1, 3)).T
        return Agreement(z, chance), explained

    def activities(self, var: Vectors) -> Array:
        """The weighted sums of the genes, less the covariates and at length 1. Shape ``(n_obs, n_vectors)``."""
        return self._unit_residuals(self._view.onto_obs.of_sparse(var).T)

    def by_batch(self, first: Vectors, second: Vectors) -> Array:
        """For pairs of gene vectors: the correlation of their activities within each batch, and its z-score.

        The result has shape ``(2, n_batches, n_pairs)``.
        """
        regression = self._regression
        bounds = regression.bounds
        model = self._layout.variance_model(self._noise)
        single_batches = [
            regression._replace(bounds=bounds[batch : batch + 2], freedom=regression.freedom[[batch]])
            for batch in range(len(bounds) - 1)
        ]
        correlation = np.zeros((len(single_batches), first.n))
        evidence = np.zeros_like(correlation)
        pairs = zip(self._sorted_residuals(first), self._sorted_residuals(second), strict=True)
        for pair, (x, y) in enumerate(pairs):
            xy, xx, yy = np.add.reduceat([x * y, x * x, y * y], bounds[:-1], axis=1, dtype=float)
            correlation[:, pair] = xy / np.sqrt(np.maximum(xx * yy, 1e-30))
            evidence[:, pair] = [kernels.score_row(x, y, model, batch) for batch in single_batches]
        return np.stack([correlation, np.sqrt(2 * evidence)])

    def adjusted_for(self, activities: Array) -> "Coherence":
        """The same measure, with ``activities`` regressed out of the means too. Shape ``(n_obs, n_activities)``."""
        adjusted = copy(self)
        adjusted.basis = extended_basis(self.basis, varying_within_batches(activities, self._batches))
        adjusted.fit_basis = extended_basis(self.fit_basis, varying_within_batches(activities, self._batches))
        adjusted._regression = self._layout.regression(adjusted.basis, [self._trends])
        return adjusted

    def _unit_residuals(self, columns: Array) -> Array:
        """Each column's residual on the batches and the covariates, at length 1 and in float32.

        A column that they explain whole leaves only rounding errors, and is not scaled up.
        """
        rows = np.ascontiguousarray(centred(columns, self._batches).T)
        residuals = project_out(self.basis, rows)
        lengths = np.maximum(row_lengths(residuals), 1e-3 * row_lengths(columns.T))
        return (residuals / lengths).astype(np.float32, copy=False).T

    def _sorted_residuals(self, var: Vectors) -> Array:
        """The activities less each batch's own trends, as the kernels take them. Shape ``(n_vectors, n_obs)``."""
        rows = np.ascontiguousarray(self.activities(var)[self._layout.order].T)
        for row in rows:
            kernels.project_out_by_batch(row, self._regression.batch_basis, self._layout.bounds)
        rows *= self._genes.obs_weight
        return rows


def _score(
    var: Vectors, genes: kernels.Genes, regression: kernels.Regression, model: kernels.VarianceModel, enough: float
) -> Array:
    """The two fields of `Agreement`, from `kernels.score_vectors`. Shape ``(2, n_vectors)``."""
    n_obs = len(genes.obs_weight)
    n_vars, n_trends = genes.depth_loadings.shape
    n_slots = 1  # a single vector uses no gene twice
    if var.n > 1:
        n_slots = max(min(len(var.values), _CACHED_ENTRIES // n_obs), 1)
    work = kernels.Workspace(
        residuals=np.empty((n_slots, n_obs), np.float32),
        slot_of_gene=np.zeros(n_vars, np.int64),
        gene_in_slot=np.full(n_slots, -1),
        total=np.empty(n_obs, np.float32),
        total_loadings=np.empty(n_trends),
    )
    # A vector of fewer than two genes has no evidence, and the penalty of one gene.
    nats = np.zeros((2, var.n))
    nats[1] = genes.penalty[0]
    kernels.score_vectors(var, genes, regression, model, enough, work, nats)
    return np.sqrt(2 * nats)


def _genes(view: View, order: Array | None, obs_weight: Array, trend_basis: Array, error_share: float) -> kernels.Genes:
    """The matrix of ``view`` as the kernels take it, with the observations in this ``order`` if one is given.

    ``trend_basis`` has orthonormal columns for the trends with depth. Of the covariance that they explain,
    ``error_share`` is not to count.
    """
    onto_var = view.laid_out.projection
    if isinstance(onto_var, DenseProjection):
        by_gene = cast(DenseProjection, view.onto_obs) if order is None else onto_var.transposed(order)
        values, indices, indptr = flat(by_gene.panels.reshape(1, -1))
        products = onto_var.of_dense(trend_basis.T.astype(np.float32)).T
    else:
        stored = view.normalized.stored
        values, indices, indptr = flat(sp.csr_array((stored if order is None else stored[order]).T))
        products = stored.T @ trend_basis
    if indices is None:
        indices = np.zeros(0, np.int32)
        indices.flags.writeable = False  # as those of a sparse matrix are, so that one compilation serves both
    scale = np.sqrt(error_share * np.mean(obs_weight**2, dtype=float))
    return kernels.Genes(
        values=values,
        indices=indices,
        indptr=indptr,
        panel_width=LANES if isinstance(onto_var, DenseProjection) else 0,
        obs_weight=obs_weight if order is None else obs_weight[order],
        depth_loadings=(scale * products).astype(np.float32, order="C"),
        penalty=selection_penalties(view.data.shape[1]),
    )


def selection_penalties(n_vars: int) -> Array:
    """In nats, the penalty for choosing 1, 2, ... of ``n_vars`` genes and fitting their effects."""
    k = np.arange(1, min(_MAX_GENES, n_vars) + 1)
    log_binomial = gammaln(n_vars + 1) - gammaln(k + 1) - gammaln(n_vars - k + 1)
    return log_binomial + _EFFECT_PENALTY * (k - 1)


def _noise_variance(obs_variance: Array, depth: Depth) -> Array:
    """The positive variance that each observation would have without modules. Shape ``(n_obs,)``."""
    noise = obs_variance
    if depth.measures.size:
        # In counts the noise follows depth. A cell that varies more than others of its depth has a strong module.
        medians = [np.median(obs_variance[depth.strata == code]) for code in range(depth.strata.max() + 1)]
        noise = np.array(medians)[depth.strata]
    return np.maximum(noise, 1e-3 * noise.mean() + 1e-30)


def _sample_medians(view: View) -> Array:
    """A column with each sample's median. That of sparse data is 0, so it gets no column, and has only its levels."""
    n_obs = view.data.shape[0]
    dense = view.laid_out.projection
    if sp.issparse(view.data.X) or not isinstance(dense, DenseProjection):
        return np.zeros((n_obs, 0))
    return np.vstack(for_strips(lambda rows: np.median(dense.rows(rows), axis=1, keepdims=True), n_obs, dense.width))


def _strongest_first(var: Vectors) -> Vectors:
    """The same vectors, with the entries of each in order of falling magnitude."""
    order = var.by_magnitude()
    return Vectors(var.indptr, var.indices[order], var.values[order])
