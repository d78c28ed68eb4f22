"""Whether a module's genes agree more than any such set of genes would by chance.

The genes are taken in turn, and each is scored along the sum of those before it. If there is no module these
z-scores are independent, so half their squares add up to a log-likelihood ratio. Naming ``k`` of ``p`` genes
costs ``log C(p, k)``. What exceeds that cost bounds the p-value for every search, however long or clever.

Depth, and any activities that are given, are regressed out of the means and the variances first. With batches, each
has its own means, slopes and variances, so a program that is stronger in one batch is no second module.
"""

from copy import copy
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls
from scipy.special import gammaln

from ..compute.linalg import orthonormal_basis, orthonormalizing_matrix, project_out, row_lengths
from ..compute.parallel import pmap, spans
from ..compute.vectors import Vectors
from ..matrix.batches import centred
from ..matrix.blocks import flat, transposed
from ..matrix.depth import Depth
from ..operators.projections import View
from ..types import Array
from . import kernels

#: A module's strongest genes are scored. More would add time, and only to what is beyond doubt.
_MOST_GENES = 128
#: In nats, the price of letting each gene's effect be whatever fits best.
_FITTED = 1.0
#: Depth is measured with error, which leaves up to this share of what it explains. That much does not count.
LEFT_OF_DEPTH = 0.1
#: The size of a count is measured far better than the number of genes, so it leaves less.
_LEFT_OF_SIZE = 0.02
#: Each batch has its own slopes for this many of the activities that explain most of a module.
_OWN_SLOPES = 8


class Agreement(NamedTuple):
    """For each module, at the number of its leading genes that makes the best case."""

    #: The root of twice the log-likelihood ratio.
    z: Array
    #: The same for the cost of choosing the genes.
    chance: Array


def p_bound(z: Array, chance: Array) -> Array:
    """An upper bound on the chance that any set of genes agrees this well without a module."""
    return np.maximum(np.exp(np.minimum(chance**2 - z**2, 0) / 2), np.finfo(float).tiny)


class Coherence:
    """Measures agreement in one normalized matrix, E_C."""

    def __init__(self, view: View, depth: Depth, batches: Array) -> None:
        self._view, matrix = view, view.normalized
        # The kernels take the observations in order of batch.
        self._batches, self._order = batches, np.argsort(batches, kind="stable") if batches.any() else slice(None)
        self._bounds = np.append(0, np.unique(batches, return_counts=True)[1].cumsum())
        stored, n_vars = matrix.stored[self._order] if batches.any() else matrix.stored, matrix.stored.shape[1]
        genes = transposed(stored)
        # Regressing out the low-rank part that centres sparse data is as good as adding it.
        centring = orthonormal_basis(np.column_stack([np.ones(len(batches)), _centred(matrix.left, batches)]))
        self._trends = depth.trends() if depth.measures.size else _level(view)
        self.basis = _extended(centring, _centred(self._trends, batches))
        self._regression = self._regressed(self.basis, self._trends)
        # In units of one count, a shallow cell's few counts no longer look large.
        weight = depth.weights().astype(np.float32)
        self._weight = weight[self._order]
        left = _LEFT_OF_SIZE if depth.sources == ("values",) else LEFT_OF_DEPTH
        slack = np.sqrt(left * np.mean(self._weight**2, dtype=float))
        doubtful = (slack * (genes @ self.basis[self._order][:, centring.shape[1] :])).astype(np.float32, order="C")
        loudness = matrix.obs_variance * weight**2
        if depth.measures.size:  # among counts, noise follows depth, and a loud cell is one with a strong module
            typical = [np.median(loudness[depth.strata == code]) for code in range(depth.strata.max() + 1)]
            loudness = np.array(typical)[depth.strata]
        self._noise = np.maximum(loudness, 1e-3 * loudness.mean() + 1e-30)[self._order]
        self._complexity = (depth.complexity - depth.complexity.mean()).astype(np.float32)
        k = np.arange(1, min(_MOST_GENES, n_vars) + 1)
        cost = gammaln(n_vars + 1) - gammaln(k + 1) - gammaln(n_vars - k + 1) + _FITTED * (k - 1)
        self._genes = kernels.Genes(*flat(genes), self._weight, doubtful, cost)

    def __call__(self, var: Vectors) -> Agreement:
        """The agreement of each gene vector, beyond depth."""
        variance, out = _variance_model(self._noise, np.zeros(len(self._noise)), self._bounds), np.empty((2, var.n))
        # Vectors with the same strongest gene go together, as they share most of their work.
        var = _strongest_first(var)
        order = np.argsort(np.append(var.indices, 0)[var.indptr[:-1]], kind="stable")

        def measure(span: slice) -> None:
            out[:, order[span]] = kernels.agreement(
                var.take(order[span]), self._genes, self._regression, variance, np.inf
            )

        pmap(measure, spans(var.n, min(max(var.n // 4, 32), 256)))
        # Versions of a module often tie, and rounding errors must not decide their order.
        return Agreement(*out.round(3))

    def given(
        self, var: Vectors, others: Array, *, signed: bool, every: bool, down_to: float
    ) -> tuple[Agreement, Array]:
        """The agreement of each gene vector beyond the activities ``others`` too, and the share that they explain.

        Unless ``signed`` or ``every``, only those count that add up to its activity: the cells that lack all other
        modules may still have one of their own. Counts vary most where they are high, so variances follow that sum.
        The number of detected genes counts as one more activity. P-values below ``down_to`` need not be exact.
        """
        known = self._beyond(np.vstack([others.T, self._complexity]).T)
        n_others, wide = known.shape[1], known.astype(float)
        always = every & (np.arange(n_others) < others.shape[1])
        products, targets = wide.T @ wide, self.activities(var).T @ wide
        var, real = _strongest_first(var), np.diag(products) > 0.5
        gram = products + 1e-4 * np.eye(n_others)
        root = np.linalg.cholesky(gram)
        halves = solve_triangular(root, targets.T, lower=True, check_finite=False).T

        @lru_cache(4)
        def basis_with(used: tuple[int, ...]) -> Array:
            mix = orthonormalizing_matrix(products[np.ix_(used, used)]).T.astype(np.float32)
            return np.vstack([self.basis.T, mix @ known.T[list(used)]]).T

        def one(s: int) -> tuple[float, float, float]:
            shares = np.linalg.solve(gram, targets[s]) if signed else nnls(root.T, halves[s], maxiter=50 * n_others)[0]
            leading = np.argsort(-np.abs(shares), kind="stable")[: min(np.count_nonzero(shares), _OWN_SLOPES)]
            basis = basis_with(tuple(np.flatnonzero(real & (always | (shares != 0)))))
            regression = self._regressed(basis, known[:, leading], self._trends)
            variance = _variance_model(self._noise, (wide @ shares)[self._order], self._bounds)
            vector, enough = var.part(slice(s, s + 1)), 1 - np.log(down_to)
            z, chance = kernels.agreement(vector, self._genes, regression, variance, enough)[:, 0]
            return z, chance, shares @ targets[s]

        z, chance, explained = np.reshape(pmap(one, range(var.n)), (-1, 3)).T
        return Agreement(z, chance), explained

    def activities(self, var: Vectors) -> Array:
        """Observations by vectors: the weighted sums of their genes, less what follows depth, at unit length."""
        return self._beyond(self._view.onto_obs.of_sparse(var).T)

    def by_batch(self, first: Vectors, second: Vectors) -> Array:
        """Batches by pairs of gene vectors: the correlation of their sums within each batch, and its z-score."""
        _, local, bounds, free = self._regression
        variance, out = _variance_model(self._noise, 0 * self._noise, bounds), np.zeros((2, len(free), first.n))
        for s, pair in enumerate(np.stack([self.activities(half)[self._order].T for half in (first, second)], axis=1)):
            x, y = pair = np.ascontiguousarray(pair)
            for row in pair:
                kernels.take_out(row, local, bounds)
                row *= self._weight
            products, *squares = np.add.reduceat([x * y, x * x, y * y], bounds[:-1], axis=1, dtype=float)
            out[0, :, s] = products / np.sqrt(np.maximum(np.prod(squares, axis=0), 1e-30))
            for b in range(len(free)):
                out[1, b, s] = np.sqrt(2 * kernels.evidence_of(x, y, variance, bounds[b : b + 2], free[[b]]))
        return out

    def apart_from(self, activities: Array) -> "Coherence":
        """The same measure, with the means that follow ``activities`` regressed out too."""
        other = copy(self)
        other.basis = _extended(self.basis, _centred(activities, self._batches))
        other._regression = self._regressed(other.basis, self._trends)
        return other

    def _regressed(self, shared: Array, *own: Array) -> kernels.Regression:
        """The ``shared`` basis is taken out of all observations, and the columns ``own`` out of each batch."""
        local, free = np.zeros((0, len(shared)), np.float32), np.ones(1)
        if len(self._bounds) > 2:
            local = np.ascontiguousarray(np.column_stack([np.ones(len(shared)), *own])[self._order].T, np.float32)
            free = kernels.orthonormalize(local, self._bounds)
            rest = np.ascontiguousarray(shared[self._order].T)
            for row in rest:
                kernels.take_out(row, local, self._bounds)
            shared = orthonormal_basis(rest[np.linalg.norm(rest, axis=1) > 1e-2].T)
        return kernels.Regression(np.ascontiguousarray(shared.T), local, self._bounds, free)

    def _beyond(self, activities: Array) -> Array:
        rest = project_out(self.basis, np.ascontiguousarray(centred(activities, self._batches).T))
        return (rest / np.maximum(row_lengths(rest), 1e-3 * row_lengths(activities.T))).astype(np.float32, copy=False).T


def _level(view: View) -> Array:
    """A column with each sample's median, which all of its genes share. Sparse data has none."""
    stored = view.normalized.stored
    return (
        np.median(stored, axis=1, keepdims=True) if isinstance(stored, np.ndarray) else np.zeros((stored.shape[0], 0))
    )


def _strongest_first(var: Vectors) -> Vectors:
    order = var.by_magnitude()
    return Vectors(var.indptr, var.indices[order], var.values[order])


def _extended(basis: Array, columns: Array) -> Array:
    """An orthonormal basis, followed by what ``columns`` add to it."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-30)
    rest = columns - basis @ (basis.T @ columns)
    return np.column_stack([basis, orthonormal_basis(rest[:, np.linalg.norm(rest, axis=0) > 1e-3])])


def _centred(columns: Array, batches: Array) -> Array:
    """The columns that vary within batches, centred there."""
    rest = centred(columns, batches)
    return rest[:, np.linalg.norm(rest, axis=0) > 1e-4 * np.linalg.norm(columns, axis=0)]


def _variance_model(noise: Array, expected: Array, bounds: Array) -> Array:
    """Four rows: two patterns of variance across observations, and two that estimate how much of each a gene has."""

    def batch_sum(values: Array) -> Array:
        return np.repeat(np.add.reduceat(values, bounds[:-1]), np.diff(bounds))

    rise, total = np.maximum(expected, 0), batch_sum(noise)
    rise = rise - batch_sum(rise * noise) / total
    return np.array([noise, noise * rise, 1 / total, rise / np.maximum(batch_sum(rise**2 * noise), 1e-20)], np.float32)
