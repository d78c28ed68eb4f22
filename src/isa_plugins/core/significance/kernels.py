"""The loops of `coherence`. Observations come in order of batch, and ``bounds`` says where each batch starts."""

from typing import Any

import numpy as np

from ..engine.vectors import Vectors
from ..simd import fast_kernel
from ..types import Array

#: A program in very few cells drowns in the noise of the rest, so genes are also scored where the sum is this high.
_OUTLYING = 3.0
#: A batch gets a slope of its own for this many observations. The other slopes it shares with the other batches.
_PER_SLOPE = 5
#: After this many genes, weaker ones will not make up for evidence this many times below the cost.
_HOPELESS = 16, 3
#: The rise of the variance is extrapolated from at least this share of the cells that show it.
_LEAST_SEEN = 0.2


@fast_kernel
def orthonormalize(rows: Array, bounds: Array) -> Array:
    """Make the leading rows orthonormal in each batch, and the others 0. Returns the share of freedom that is left."""
    free = np.ones(len(bounds) - 1)
    for b in range(len(free)):
        batch, size, used = bounds[b : b + 2], bounds[b + 1] - bounds[b], 0
        for m in range(len(rows)):
            part = rows[m, batch[0] : batch[1]]
            before = _squares(part)
            for _ in range(2):
                take_out(rows[m], rows[:m], batch)
            counts = used < max(size // _PER_SLOPE, 1) and _squares(part) > 1e-6 * before
            part *= np.float32(_squares(part) ** -0.5 if counts else 0)
            used += counts
        free[b] = max(size - used, 1) / size
    return free


@fast_kernel
def take_out(row: Array, local: Array, bounds: Array) -> None:
    """Subtract from ``row`` its part along each of ``local``, batch by batch."""
    for m in range(len(local)):
        for b in range(len(bounds) - 1):
            share, start, stop = np.float32(0), np.uint64(bounds[b]), np.uint64(bounds[b + 1])
            for i in range(start, stop):
                share += row[i] * local[m, i]
            for i in range(start, stop):
                row[i] -= share * local[m, i]


def agreement(var: Vectors, fixed: tuple[Any, ...], doubtful: Array, enough: float) -> Array:
    """The two rows of `Agreement`. ``fixed`` holds the other arrays of `_agreement`, in their order.

    A vector's weaker genes are skipped once its evidence exceeds the cost by ``enough``.
    """
    order, out = var.by_magnitude(), np.empty((2, var.n))
    row, total = np.empty((2, fixed[-2].shape[1]), np.float32)
    along = np.empty(doubtful.shape[1])
    _agreement(var.indptr, var.indices[order], var.values[order], *fixed, doubtful, enough, out, row, total, along)
    return out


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
    local: Array,
    bounds: Array,
    free: Array,
    obs_weight: Array,
    patterns: Array,
    estimators: Array,
    cost: Array,
    doubtful: Array,
    enough: float,
    out: Array,
    row: Array,
    total: Array,
    total_along: Array,
) -> None:
    """The matrix has a row per gene, and each vector starts with its strongest. The last arrays are to work in."""
    n = len(obs_weight)
    for s in range(len(indptr) - 1):
        best = -np.inf
        for i in range(n):
            total[i] = 0
        for m in range(len(total_along)):
            total_along[m] = 0
        broad = rare = squares = 0.0
        out[0, s], out[1, s] = 0, (2 * cost[0]) ** 0.5
        for k in range(min(indptr[s + 1] - indptr[s], len(cost))):
            entry = indptr[s] + k
            j, start = genes[entry], np.uint64(starts[genes[entry]])
            for i in range(np.uint64(n)):
                row[i] = values[start + i] if indices is None else 0
            if indices is not None:
                for e in range(starts[j], starts[j + 1]):
                    row[np.uint32(indices[e])] = values[e]
            for m in range(len(basis)):
                share, trend = along_basis[j, m], basis[m]
                for i in range(n):
                    row[i] -= share * trend[i]
            take_out(row, local, bounds)
            doubt = 0.0
            for m in range(len(total_along)):
                doubt += total_along[m] * weights[entry] * doubtful[j, m]
                total_along[m] += weights[entry] * doubtful[j, m]
            for i in range(n):
                row[i] *= obs_weight[i] * weights[entry]
            doubt = max(doubt, 0.0) / max(squares, 1e-30)
            broad += evidence_of(row, total, np.float32(-np.inf), doubt, patterns, estimators, bounds, free)
            rare += evidence_of(
                row, total, np.float32(_OUTLYING * np.sqrt(squares / n)), doubt, patterns, estimators, bounds, free
            )
            for i in range(n):
                total[i] += row[i]
            squares, gain = _squares(total), max(broad, rare)
            if k and gain - cost[k] > best:
                best, out[0, s], out[1, s] = gain - cost[k], np.sqrt(2 * gain), np.sqrt(2 * cost[k])
            if best > enough or (k >= _HOPELESS[0] and gain < cost[k] / _HOPELESS[1]):
                break


@fast_kernel
def _squares(values: Array) -> float:
    total = np.float32(0)
    for i in range(len(values)):
        total += values[i] * values[i]
    return float(total)


@fast_kernel
def evidence_of(
    row: Array, total: Array, above: float, doubt: float, patterns: Array, estimators: Array, bounds: Array, free: Array
) -> float:
    """Half the squared z-score of one gene along ``total`` ``above`` a cut, less a slope of ``doubt``."""
    base, rise, of_base, of_rise = patterns[0], patterns[1], estimators[0], estimators[1]
    excess = plain = variance = plain_third = third = np.float64(0)
    for b in range(len(free)):
        product = along = c2 = c2_rise = c3 = c3_rise = x2 = x2_rise = x3 = x3_rise = seen = leak = np.float32(0)
        for i in range(np.uint64(bounds[b]), np.uint64(bounds[b + 1])):
            c, x = total[i] * np.float32(total[i] > above), row[i]
            product += c * x
            along += c * c
            c2 += c * c * base[i]
            c2_rise += c * c * rise[i]
            c3 += c * c * c * base[i]
            c3_rise += c * c * c * rise[i]
            x2 += x * x * of_base[i]
            outside = of_rise[i] * np.float32((c == 0) | (above < 0))
            seen += outside * rise[i]
            leak += outside * base[i]
            x2_rise += x * x * outside
            x3 += x * x * x * of_base[i]
            x3_rise += x * x * x * outside
        # The cells under test have no say in how the variance rises, or a rare module would explain itself away.
        c2_rise, c3_rise = c2_rise / max(seen, np.float32(_LEAST_SEEN)), c3_rise / max(seen, np.float32(_LEAST_SEEN))
        x2_rise, x3_rise = x2_rise - leak * x2, x3_rise - leak * x3
        excess += product - doubt * along
        plain += np.float64(c2) * x2 / free[b]
        variance += (np.float64(c2) * x2 + max(np.float64(c2_rise) * x2_rise, 0.0)) / free[b]
        plain_third += np.float64(c3) * x3 / free[b]
        third += (np.float64(c3) * x3 + np.float64(c3_rise) * x3_rise) / free[b]
    if excess <= 0 or plain <= 0:
        return 0.0
    # Bennett's bound, for a Poisson sum whose terms have this size: a coincidence of rare genes earns little.
    u = excess / variance * max(plain_third / plain, third / variance)
    return excess**2 / variance * (((1 + u) * np.log1p(u) - u) / u**2 if u > 1e-3 else 0.5)
