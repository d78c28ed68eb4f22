"""The compiled loops of the test that `coherence` describes.

Observations are sorted by batch, and batch ``b`` runs from ``bounds[b]`` to ``bounds[b + 1]``. Indices are unsigned,
which spares Numba the check for negative ones and lets it vectorize. The kernels and the tuples that they read share
this file, as Numba's cache would miss a change to another.
"""

from typing import Any, NamedTuple

import numpy as np

from ..compute.jit import fast_kernel, kernel_part
from ..compute.vectors import Vectors
from ..types import Array

#: A program in very few cells drowns in the noise of the others. So each gene is also scored in only the tail: the
#: cells in which the running sum exceeds this many times its root mean square.
_TAIL_Z = 3.0
#: A vector is given up if, after this many genes, its evidence is this many times below the penalty.
_GIVE_UP_AFTER = 16
_GIVE_UP_RATIO = 3
#: The rise of the variance is extrapolated from part of the cells. They count as at least this share of all.
_MIN_COVERAGE = 0.2
#: Below this value of ``u``, Bennett's bound is the Gaussian one, and its formula is lost to cancellation.
MIN_BENNETT_U = 1e-3


class Genes(NamedTuple):
    """The normalized matrix with a row for each gene, and what else is the same for all gene vectors."""

    #: The arrays of a CSR matrix. A dense matrix has only ``values``, in panels of ``panel_width`` observations.
    values: Array
    indices: Array
    indptr: Array
    #: It is 0 for a sparse matrix.
    panel_width: int
    #: The factor that puts each observation in units of one count. Shape ``(n_obs,)``.
    obs_weight: Array
    #: The product of two rows is the covariance that errors in depth may leave. Shape ``(n_vars, n_trends)``.
    depth_loadings: Array
    #: In nats, the penalty for choosing and fitting 1, 2, ... genes. No more genes than it has entries are scored.
    penalty: Array


class Regression(NamedTuple):
    """What is regressed out of each gene. Both bases have shape ``(n_rows, n_obs)``."""

    #: Orthonormal rows, each with one slope for all observations.
    shared_basis: Array
    #: Rows that are orthonormal or 0 within each batch, each with a slope for each batch.
    batch_basis: Array
    bounds: Array
    #: Each batch's residual degrees of freedom, as a share of its observations.
    freedom: Array


class VarianceModel(NamedTuple):
    """Within a batch, a gene ``x`` has the variance ``a * base + b * rise``. Each array has shape ``(n_obs,)``.

    The estimates are ``a = sum(x**2 * base_weight)`` and ``b = sum(x**2 * rise_weight)``. The third moments are
    modelled in the same way, with ``x**3``.
    """

    base: Array
    rise: Array
    base_weight: Array
    rise_weight: Array
    #: Whether any ``rise`` differs from 0.
    has_rise: bool


class Workspace(NamedTuple):
    """The memory that `score_vectors` works in."""

    #: Vectors share many genes, so their residuals are kept in a ring buffer. Shape ``(n_slots, n_obs)``.
    residuals: Array
    #: Gene ``j`` is in the buffer if ``gene_in_slot[slot_of_gene[j]] == j``.
    slot_of_gene: Array
    gene_in_slot: Array
    #: The weighted sum of the genes so far, and that of their ``depth_loadings``.
    total: Array
    total_loadings: Array


class _Base(NamedTuple):
    """For one batch: the sums of ``base`` times the total's square and cube, and the gene's ``a`` for both powers."""

    total_2: np.float32
    total_3: np.float32
    gene_2: np.float32
    gene_3: np.float32


class _Rise(NamedTuple):
    """The same for ``rise``. The gene's sums are expected to be ``a * leakage + b * coverage``."""

    total_2: np.float32
    total_3: np.float32
    gene_2: np.float32
    gene_3: np.float32
    leakage: np.float32
    coverage: np.float32


class _Statistic(NamedTuple):
    """The inner product of a gene with the total, and its null moments: from ``base`` alone, and with the rise."""

    product: float
    base_variance: float
    variance: float
    base_third: float
    third: float


def bennett_z(z: Any, u: Any) -> Any:
    """The normal deviate that is as rare as a z-score of ``z`` in a skewed sum, by Bennett's inequality.

    A sum of rare terms, such as the coincidences of two rarely detected genes, has a far heavier tail than a Gaussian.
    Bennett (1962) bounds it by ``exp(-z**2 * h(u) / u**2)``, with ``h(u) = (1 + u) * log(1 + u) - u``. For a Poisson
    sum, ``u`` is ``z`` times the skew. It must be at least `MIN_BENNETT_U`. Both may be numbers or arrays.
    """
    return z * np.sqrt(2 * ((1 + u) * np.log1p(u) - u)) / u


_compiled_bennett_z = kernel_part(bennett_z)


@fast_kernel
def score_vectors(
    var: Vectors, genes: Genes, regression: Regression, model: VarianceModel, enough: float, work: Workspace, out: Array
) -> None:
    """Write each vector's evidence and penalty to ``out``, at the number of genes where the first leads most.

    Each vector starts with its strongest gene, and is left once its evidence exceeds the penalty by ``enough``.
    ``out`` has shape ``(2, n_vectors)``. It is not changed for a vector of fewer than two genes.
    """
    newest_slot = 0
    for vector in range(len(var.indptr) - 1):
        for i in range(np.uint64(len(work.total))):
            work.total[i] = 0
        for trend in range(len(work.total_loadings)):
            work.total_loadings[trend] = 0
        overall_evidence = tail_evidence = total_squares = 0.0
        best_margin = -np.inf
        first = var.indptr[vector]
        for k in range(var.indptr[vector + 1] - first):
            gene = np.uint64(var.indices[first + k])
            weight = var.values[first + k]
            if work.gene_in_slot[work.slot_of_gene[gene]] != np.int64(gene):
                newest_slot = (newest_slot + 1) % len(work.residuals)
                work.slot_of_gene[gene] = newest_slot
                work.gene_in_slot[newest_slot] = gene
                _fill_residual(work.residuals[newest_slot], gene, genes, regression)
            row = work.residuals[work.slot_of_gene[gene]]

            # The slope of the gene on the total that errors in depth could cause does not count.
            depth_product = 0.0
            for trend in range(len(work.total_loadings)):
                depth_product += work.total_loadings[trend] * weight * genes.depth_loadings[gene, trend]
                work.total_loadings[trend] += weight * genes.depth_loadings[gene, trend]
            null_slope = depth_product / total_squares if depth_product > 0 and total_squares > 1e-30 else 0.0

            cutoff = np.float32(_TAIL_Z * np.sqrt(total_squares / len(row)))
            overall, tail, total_squares = _add_gene(row, weight, work.total, cutoff, null_slope, model, regression)
            overall_evidence += overall
            tail_evidence += tail
            evidence = overall_evidence if overall_evidence > tail_evidence else tail_evidence
            penalty = genes.penalty[k]
            if k > 0 and evidence - penalty > best_margin:
                best_margin = evidence - penalty
                out[0, vector] = evidence
                out[1, vector] = penalty
            is_hopeless = k >= _GIVE_UP_AFTER and evidence < penalty / _GIVE_UP_RATIO
            if is_hopeless or best_margin > enough or k + 1 == len(genes.penalty):
                break


@fast_kernel
def score_row(row: Array, total: Array, model: VarianceModel, regression: Regression) -> float:
    """Half the squared z-score of the residual ``row`` along ``total``, to which it is then added."""
    return _add_gene(row, np.float32(1), total, np.float32(0), 0.0, model, regression)[0]


@fast_kernel
def project_out_by_batch(row: Array, basis: Array, bounds: Array) -> None:
    """Replace ``row`` by its residual on the rows of ``basis``, which are orthonormal or 0 within each batch."""
    for batch in range(len(bounds) - 1):
        _project_out(row, basis, np.uint64(bounds[batch]), np.uint64(bounds[batch + 1]))


@kernel_part
def _project_out(row: Array, basis: Array, start: np.uint64, stop: np.uint64) -> None:
    """The same for the observations from ``start`` to ``stop``. For speed, one pass takes three rows of the basis."""
    for first in range(0, len(basis), 3):
        # Where the basis runs out, the first row stands in, with a slope of 0.
        second = first + 1 if first + 1 < len(basis) else first
        third = first + 2 if first + 2 < len(basis) else first
        slope_1 = slope_2 = slope_3 = np.float32(0)
        for i in range(start, stop):
            slope_1 += row[i] * basis[first, i]
            slope_2 += row[i] * basis[second, i]
            slope_3 += row[i] * basis[third, i]
        slope_2 = slope_2 if second > first else np.float32(0)
        slope_3 = slope_3 if third > first else np.float32(0)
        for i in range(start, stop):
            row[i] -= slope_1 * basis[first, i] + slope_2 * basis[second, i] + slope_3 * basis[third, i]


@kernel_part
def _fill_residual(row: Array, gene: np.uint64, genes: Genes, regression: Regression) -> None:
    """Write the gene's residual to ``row``, in units of one count."""
    n_obs = np.uint64(len(row))
    width = np.uint64(genes.panel_width)
    if width:
        for start in range(np.uint64(0), n_obs, width):
            first = start * np.uint64(len(genes.depth_loadings)) + gene * width
            for i in range(width if start + width < n_obs else n_obs - start):
                row[start + i] = genes.values[first + i]
    else:
        for i in range(n_obs):
            row[i] = 0
        for entry in range(np.uint64(genes.indptr[gene]), np.uint64(genes.indptr[gene + np.uint64(1)])):
            row[np.uint32(genes.indices[entry])] = genes.values[entry]
    bounds = regression.bounds
    _project_out(row, regression.shared_basis, np.uint64(0), n_obs)
    for batch in range(len(bounds) - 1):
        _project_out(row, regression.batch_basis, np.uint64(bounds[batch]), np.uint64(bounds[batch + 1]))
    for i in range(n_obs):
        row[i] *= genes.obs_weight[i]


@kernel_part
def _add_gene(
    row: Array,
    weight: np.float32,
    total: Array,
    cutoff: np.float32,
    null_slope: float,
    model: VarianceModel,
    regression: Regression,
) -> tuple[float, float, float]:
    """Score the gene ``x = weight * row`` along ``total``, less a slope of ``null_slope``, and add it to the total.

    Returns half its squared z-score in all observations, the same in the tail where the total exceeds ``cutoff``, and
    the new total's sum of squares. One pass serves all three.
    """
    overall = tail = _Statistic(0.0, 0.0, 0.0, 0.0, 0.0)
    new_squares = 0.0
    for batch in range(len(regression.freedom)):
        start = np.uint64(regression.bounds[batch])
        stop = np.uint64(regression.bounds[batch + 1])
        overall_rise, tail_rise = _rise_sums(row, weight, total, cutoff, model, start, stop)
        product = squares = total_2 = total_3 = np.float32(0)
        tail_product = tail_squares = tail_total_2 = tail_total_3 = np.float32(0)
        gene_2 = gene_3 = batch_squares = np.float32(0)
        for i in range(start, stop):
            x = row[i] * weight
            t = total[i]
            product += t * x
            squares += t * t
            total_2 += t * t * model.base[i]
            total_3 += t * t * model.base[i] * t
            t_tail = t if t > cutoff else np.float32(0)
            tail_product += t_tail * x
            tail_squares += t_tail * t_tail
            tail_total_2 += t_tail * t_tail * model.base[i]
            tail_total_3 += t_tail * t_tail * model.base[i] * t_tail
            gene_2 += x * x
            gene_3 += x * x * x
            batch_squares += (t + x) * (t + x)
            total[i] = t + x
        new_squares += float(batch_squares)
        gene_2 *= model.base_weight[start]  # it is constant within a batch
        gene_3 *= model.base_weight[start]
        overall_base = _Base(total_2, total_3, gene_2, gene_3)
        tail_base = _Base(tail_total_2, tail_total_3, gene_2, gene_3)
        freedom = regression.freedom[batch]
        overall = _add_batch(overall, product - null_slope * squares, overall_base, overall_rise, freedom)
        tail = _add_batch(tail, tail_product - null_slope * tail_squares, tail_base, tail_rise, freedom)
    return _evidence(overall), _evidence(tail), new_squares


@kernel_part
def _rise_sums(
    row: Array,
    weight: np.float32,
    total: Array,
    cutoff: np.float32,
    model: VarianceModel,
    start: np.uint64,
    stop: np.uint64,
) -> tuple[_Rise, _Rise]:
    """One batch's sums for the rise of the variance: for the test in all observations, and for that in the tail."""
    total_2 = total_3 = gene_2 = gene_3 = leakage = coverage = np.float32(0)
    tail_total_2 = tail_total_3 = tail_gene_2 = tail_gene_3 = tail_leakage = tail_coverage = np.float32(0)
    for i in range(start, stop if model.has_rise else start):
        x = row[i] * weight
        t = total[i]
        rise = model.rise[i]
        rise_weight = model.rise_weight[i]
        total_2 += t * t * rise
        total_3 += t * t * rise * t
        gene_2 += x * x * rise_weight
        gene_3 += x * x * x * rise_weight
        leakage += model.base[i] * rise_weight
        coverage += rise * rise_weight
        # The tail's own cells are left out of the estimate of the rise, or a rare module would explain itself away.
        tail_rise = rise if t > cutoff else np.float32(0)
        outside_weight = np.float32(0) if t > cutoff else rise_weight
        tail_total_2 += t * t * tail_rise
        tail_total_3 += t * t * tail_rise * t
        tail_gene_2 += x * x * outside_weight
        tail_gene_3 += x * x * x * outside_weight
        tail_leakage += model.base[i] * outside_weight
        tail_coverage += rise * outside_weight
    overall = _Rise(total_2, total_3, gene_2, gene_3, leakage, coverage)
    tail = _Rise(tail_total_2, tail_total_3, tail_gene_2, tail_gene_3, tail_leakage, tail_coverage)
    return overall, tail


@kernel_part
def _add_batch(sums: _Statistic, product: float, base: _Base, rise: _Rise, freedom: float) -> _Statistic:
    """The statistic with one more batch. The rise may add to the variance, but never lowers it."""
    base_variance = np.float64(base.total_2) * base.gene_2 / freedom
    base_third = np.float64(base.total_3) * base.gene_3 / freedom
    extrapolation = 1 / (rise.coverage if rise.coverage > _MIN_COVERAGE else _MIN_COVERAGE)
    rise_variance = extrapolation * rise.total_2 * (rise.gene_2 - rise.leakage * base.gene_2) / freedom
    rise_third = extrapolation * rise.total_3 * (rise.gene_3 - rise.leakage * base.gene_3) / freedom
    return _Statistic(
        sums.product + product,
        sums.base_variance + base_variance,
        sums.variance + base_variance + (rise_variance if rise_variance > 0 else 0.0),
        sums.base_third + base_third,
        sums.third + base_third + rise_third,
    )


@kernel_part
def _evidence(statistic: _Statistic) -> float:
    """Half the squared z-score of the statistic, after Bennett's discount. A negative product is no evidence."""
    if statistic.product <= 0 or statistic.base_variance <= 0:
        return 0.0
    # In a Poisson sum, the third moment over the variance is the size of one term. The larger estimate is the safer.
    base_size = statistic.base_third / statistic.base_variance
    full_size = statistic.third / statistic.variance
    term_size = base_size if base_size > full_size else full_size
    u = statistic.product / statistic.variance * term_size
    z = statistic.product / np.sqrt(statistic.variance)
    if u > MIN_BENNETT_U:
        z = _compiled_bennett_z(z, u)
    return z * z / 2
