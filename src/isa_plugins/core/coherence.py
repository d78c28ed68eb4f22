"""Whether a module's genes agree more than any such set of genes would by chance.

The genes are taken in turn, and each is scored along the sum of those before it. If there is no module these
z-scores are independent, so half their squares add up to a log-likelihood ratio. Naming ``k`` of ``p`` genes
costs ``log C(p, k)``. What exceeds that cost bounds the p-value for every search, however long or clever.

Depth, and any activities that are given, are regressed out of the means and the variances first.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.optimize import nnls
from scipy.special import gammaln

from .blocks import flat
from .depth import Depth
from .parallel import pmap, spans
from .scaling import Normalized
from .simd import fast_kernel
from .types import Array
from .vectors import Vectors

#: A module's strongest genes are scored. More would add time, and only to what is beyond doubt.
_MOST_GENES = 128
#: In nats, the price of letting each gene's effect be whatever fits best.
_FITTED = 1.0
#: Depth is measured with error, which leaves up to this share of what it explains. That much does not count.
_LEFT_OF_DEPTH = 0.15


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

    def __init__(self, matrix: Normalized, depth: Depth) -> None:
        stored, n_vars = matrix.stored, matrix.stored.shape[1]
        self._genes = np.ascontiguousarray(stored.T) if isinstance(stored, np.ndarray) else sp.csr_array(stored.T)
        # Regressing out the low-rank part that centres sparse data is as good as adding it.
        centring = orthonormal(np.column_stack([np.ones(len(depth.size)), matrix.left]))
        self._basis = _extended(centring, depth.trends())
        self._along_basis = np.ascontiguousarray(self._genes @ self._basis, np.float32)
        # In units of one count, a shallow cell's few counts no longer look large.
        self._weight = depth.weights().astype(np.float32)
        of_depth = np.arange(self._basis.shape[1]) >= centring.shape[1]
        self._slack = _LEFT_OF_DEPTH * np.mean(self._weight**2, dtype=float) * of_depth
        loudness = matrix.obs_variance * self._weight**2
        typical = np.array([np.median(loudness[depth.strata == code]) for code in range(depth.strata.max() + 1)])
        self._noise = np.maximum(typical, 1e-3 * loudness.mean() + 1e-30)[depth.strata]
        k = np.arange(1, min(_MOST_GENES, n_vars) + 1)
        self._cost = gammaln(n_vars + 1) - gammaln(k + 1) - gammaln(n_vars - k + 1) + _FITTED * (k - 1)

    def __call__(self, var: Vectors) -> Agreement:
        """The agreement of each gene vector, beyond depth."""
        return self._beyond_depth(var, self._cost)

    def leading(self, var: Vectors, n_genes: int) -> Array:
        """The log-likelihood ratio of each vector's strongest ``n_genes`` genes."""
        return self._beyond_depth(var, np.zeros(n_genes)).z ** 2 / 2

    def given(self, var: Vectors, others: Vectors, *, signed: bool) -> tuple[Agreement, Array]:
        """The agreement of each gene vector beyond ``others`` too, and the share of its activity that they explain.

        Unless ``signed``, only those count that add up to its activity: the cells that lack all other modules
        may still have one of their own. Counts vary most where they are high, so variances follow that sum.
        """
        known, own = self.activities(others), self.activities(var)
        gram = known.T.astype(float) @ known + 1e-4 * np.eye(others.n)
        root = np.linalg.cholesky(gram)

        def one(s: int) -> tuple[float, float, float]:
            shares = target = known.T.astype(float) @ own[:, s]
            if others.n:
                half = solve_triangular(root, target, lower=True)
                shares = np.linalg.solve(gram, target) if signed else nnls(root.T, half, maxiter=50 * others.n)[0]
            _, genes, weights = var.part(slice(s, s + 1))
            basis, rows = _extended(self._basis, known[:, shares != 0]), self._genes[genes]
            vector = np.array([0, len(genes)]), np.arange(len(genes), dtype=np.int32), weights
            fixed = (
                *flat(rows),
                np.ascontiguousarray(basis.T),
                np.ascontiguousarray(rows @ basis),
                self._slack,
                self._weight,
            )
            z, chance = _agreement(*vector, *fixed, *_variance_model(self._noise, known @ shares), self._cost)[:, 0]
            return z, chance, shares @ target

        z, chance, explained = np.reshape(pmap(one, range(var.n)), (-1, 3)).T
        return Agreement(z, chance), explained

    def _beyond_depth(self, var: Vectors, cost: Array) -> Agreement:
        fixed = *flat(self._genes), np.ascontiguousarray(self._basis.T), self._along_basis, self._slack, self._weight
        spread = _variance_model(self._noise, np.zeros(len(self._noise)))
        parts = pmap(lambda span: _agreement(*var.part(span), *fixed, *spread, cost), spans(var.n, 64))
        return Agreement(*np.concatenate([np.zeros((2, 0)), *parts], axis=1))

    def activities(self, var: Vectors) -> Array:
        """Observations by vectors: the weighted sums of their genes, less what follows depth, at unit length."""
        sums = var.to_columns(self._genes.shape[0]).T @ self._genes
        sums = (sums.toarray() if sp.issparse(sums) else sums).T
        sums = sums - self._basis @ (self._basis.T @ sums)
        return sums / np.maximum(np.linalg.norm(sums, axis=0), 1e-30)


def orthonormal(columns: Array) -> Array:
    """A float32 basis of what the columns span."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-30)
    power, axes = np.linalg.eigh(columns.T.astype(float) @ columns)
    real = power > 1e-8
    return (columns @ (axes[:, real] / np.sqrt(power[real]))).astype(np.float32)


def _extended(basis: Array, columns: Array) -> Array:
    """An orthonormal basis, followed by what ``columns`` add to it."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-30)
    rest = columns - basis @ (basis.T @ columns)
    return np.column_stack([basis, orthonormal(rest[:, np.linalg.norm(rest, axis=0) > 1e-3])])


def _variance_model(noise: Array, expected: Array) -> tuple[Array, Array]:
    """Two patterns of variance across observations, and the rows that estimate how much of each a gene has."""
    rise = np.maximum(expected, 0)
    rise = rise - rise @ noise / noise.sum()
    estimators = np.stack([np.full(len(noise), 1 / noise.sum()), rise / max(rise**2 @ noise, 1e-30)])
    return np.stack([noise, noise * rise]).astype(np.float32), estimators.astype(np.float32)


@fast_kernel
def _agreement(
    indptr: Array,
    genes: Array,
    weights: Array,
    values: Array,
    indices: Array | None,
    starts: Array,
    basis: Array,
    along_basis: Array,
    slack: Array,
    obs_weight: Array,
    patterns: Array,
    estimators: Array,
    cost: Array,
) -> Array:
    n = len(obs_weight)
    out, row, total = np.zeros((2, len(indptr) - 1)), np.empty(n, np.float32), np.empty(n, np.float32)
    for s in range(len(indptr) - 1):
        order = indptr[s] + np.argsort(-np.abs(weights[indptr[s] : indptr[s + 1]]), kind="mergesort")
        gain, best, total[:], total_along = 0.0, -np.inf, 0, np.zeros(len(slack))
        out[1, s] = np.sqrt(2 * cost[0])
        for k, entry in enumerate(order[: len(cost)]):
            j = genes[entry]
            if indices is None:
                row[:] = values[starts[j] : starts[j + 1]]
            else:
                row[:] = 0
                for e in range(starts[j], starts[j + 1]):
                    row[np.uint32(indices[e])] = values[e]
            for m in range(len(basis)):
                share, trend = along_basis[j, m], basis[m]
                for i in range(n):
                    row[i] -= share * trend[i]
            doubt = 0.0
            for m in range(len(slack)):
                doubt += slack[m] * total_along[m] * weights[entry] * along_basis[j, m]
                total_along[m] += weights[entry] * along_basis[j, m]
            gain += _gain(row, np.float32(weights[entry]), max(doubt, 0.0), obs_weight, total, patterns, estimators)
            if k and gain - cost[k] > best:
                best, out[0, s], out[1, s] = gain - cost[k], np.sqrt(2 * gain), np.sqrt(2 * cost[k])
            if k >= 16 and gain < cost[k] / 3:  # the weaker genes will not make up for this
                break
    return out


@fast_kernel
def _gain(
    row: Array, weight: float, doubt: float, obs_weight: Array, total: Array, patterns: Array, estimators: Array
) -> float:
    """Half the squared z-score of one gene along ``total``, to which it is then added."""
    product = c2 = c2_rise = c3 = c3_rise = x2 = x2_rise = x3 = x3_rise = np.float32(0)
    base, rise, of_base, of_rise = patterns[0], patterns[1], estimators[0], estimators[1]
    for i in range(len(row)):
        c, x = total[i], row[i] * weight * obs_weight[i]
        product += c * x
        c2 += c * c * base[i]
        c2_rise += c * c * rise[i]
        c3 += c * c * c * base[i]
        c3_rise += c * c * c * rise[i]
        x2 += x * x * of_base[i]
        x2_rise += x * x * of_rise[i]
        x3 += x * x * x * of_base[i]
        x3_rise += x * x * x * of_rise[i]
        total[i] = c + x
    plain, product = np.float64(c2) * x2, product - np.float32(doubt)
    if product <= 0 or plain <= 0:
        return 0.0
    variance = plain + max(np.float64(c2_rise) * x2_rise, 0.0)
    third = np.float64(c3) * x3
    # Bennett's bound, for a Poisson sum whose terms have this size: a coincidence of rare genes earns little.
    u = product / variance * max(third / plain, (third + np.float64(c3_rise) * x3_rise) / variance)
    return product**2 / variance * (((1 + u) * np.log1p(u) - u) / u**2 if u > 1e-3 else 0.5)
