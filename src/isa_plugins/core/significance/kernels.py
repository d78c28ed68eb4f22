"""The loops of `coherence`. Observations come in order of batch, and ``bounds`` says where each batch starts."""

from typing import NamedTuple

import numpy as np

from ..compute.jit import fast_kernel, kernel_part
from ..compute.vectors import Vectors
from ..types import Array

#: A program in very few cells drowns in the noise of the rest, so genes are also scored where the sum is this high.
_OUTLYING = 3.0
#: A batch gets a slope of its own for this many observations. The other slopes it shares with the other batches.
_PER_SLOPE = 5
#: After this many genes, weaker ones will not make up for evidence this many times below the cost.
_HOPELESS = 16, 3
#: The rise of the variance is extrapolated from at least this share of the cells that show it.
_LEAST_SEEN = 0.2
#: So many entries of regressed genes are kept for the next vectors.
_KEPT = 2**21


class Regression(NamedTuple):
    """What is taken out of each gene."""

    #: Orthonormal rows over all observations, and rows that are orthonormal within each batch.
    shared: Array
    local: Array
    bounds: Array
    #: The share of freedom that each batch has left.
    free: Array


def orthonormalize(rows: Array, bounds: Array) -> Array:
    """Make the leading rows orthonormal in each batch, and the others 0. Returns the share of freedom that is left."""
    sizes, used = np.diff(bounds), np.zeros(len(bounds) - 1)
    for m, row in enumerate(rows):
        before = np.add.reduceat(row * row, bounds[:-1])
        for _ in range(2):
            take_out(row, rows[:m], bounds)
        squares = np.add.reduceat(row * row, bounds[:-1])
        counts = (used < np.maximum(sizes // _PER_SLOPE, 1)) & (squares > 1e-6 * before)
        row *= np.repeat(np.where(counts, squares, np.inf) ** -0.5, sizes)
        used += counts
    return np.maximum(sizes - used, 1) / sizes


@fast_kernel
def take_out(row: Array, basis: Array, bounds: Array) -> None:
    """Subtract from ``row`` its part along each row of ``basis``, batch by batch."""
    _take_out(row, basis, bounds)


@kernel_part
def _take_out(row: Array, basis: Array, bounds: Array) -> None:
    """It takes three in one pass. Only batches need the entry from Python, so other runs do not compile that."""
    for m in range(0, len(basis), 3):
        p, q = m + (m + 1 < len(basis)), m + 2 * (m + 2 < len(basis))
        for batch in range(len(bounds) - 1):
            a = b = c = np.float32(0)
            start, stop = np.uint64(bounds[batch]), np.uint64(bounds[batch + 1])
            for i in range(start, stop):
                a, b, c = a + row[i] * basis[m, i], b + row[i] * basis[p, i], c + row[i] * basis[q, i]
            b, c = b * np.float32(p > m), c * np.float32(q > m)
            for i in range(start, stop):
                row[i] -= a * basis[m, i] + b * basis[p, i] + c * basis[q, i]


class Genes(NamedTuple):
    """A matrix with a row per gene, as `blocks.flat` gives it, and what holds for all gene vectors."""

    values: Array
    indices: Array | None
    starts: Array
    obs_weight: Array
    #: For each gene, what depth may have left in it.
    doubtful: Array
    #: The price of choosing 1, 2, ... genes.
    cost: Array


def agreement(var: Vectors, genes: Genes, regression: Regression, variance: Array, enough: float) -> Array:
    """The two rows of `Agreement`, for vectors that start with their strongest genes.

    A vector's weaker genes are skipped once its evidence exceeds the cost by ``enough``.
    """
    n, out = len(genes.obs_weight), np.zeros((2, var.n))
    out[1] = np.sqrt(2 * genes.cost[0])
    rows = np.empty((max(min(len(var.values), _KEPT // n), 1) if var.n > 1 else 1, n), np.float32)
    slots = np.zeros(len(genes.doubtful), np.int64), np.full(len(rows), -1)
    work = rows, *slots, np.empty(n, np.float32), np.empty(genes.doubtful.shape[1])
    rises = bool(variance[1].any())
    _agreement(*var, *genes, *regression, regression.bounds[[0, -1]], variance, rises, enough, *work, out)
    return out


@fast_kernel
def _agreement(
    indptr: Array,
    genes: Array,
    weights: Array,
    values: Array,
    indices: Array | None,
    starts: Array,
    obs_weight: Array,
    doubtful: Array,
    cost: Array,
    shared: Array,
    local: Array,
    bounds: Array,
    free: Array,
    whole: Array,
    variance: Array,
    rises: bool,
    enough: float,
    rows: Array,
    slot: Array,
    holder: Array,
    total: Array,
    total_along: Array,
    out: Array,
) -> None:
    """A regressed gene stays in its ``slot`` of ``rows`` until that gets another ``holder``."""
    n, used = np.uint64(len(total)), 0
    for s in range(len(indptr) - 1):
        for i in range(n):
            total[i] = 0
        for m in range(len(total_along)):
            total_along[m] = 0
        best, broad, rare, squares = -np.inf, 0.0, 0.0, 0.0
        for k in range(indptr[s + 1] - indptr[s]):
            j, weight = np.uint64(genes[indptr[s] + k]), weights[indptr[s] + k]
            is_new = holder[slot[j]] != np.int64(j)
            if is_new:
                slot[j] = used = (used + 1) % len(rows)
                holder[used] = j
            row, start = rows[slot[j]], np.uint64(starts[j])
            if is_new:
                for i in range(n):
                    row[i] = values[start + i] if indices is None else 0
                if indices is not None:
                    for e in range(start, np.uint64(starts[j + np.uint64(1)])):
                        row[np.uint32(indices[e])] = values[e]
                for basis, parts in ((shared, whole), (local, bounds)):
                    _take_out(row, basis, parts)
                for i in range(n):
                    row[i] *= obs_weight[i]
            doubt = 0.0
            for m in range(len(total_along)):
                doubt += total_along[m] * weight * doubtful[j, m]
                total_along[m] += weight * doubtful[j, m]
            doubt = doubt / squares if doubt > 0 and squares > 1e-30 else 0.0
            cut = np.float32(_OUTLYING * np.sqrt(squares / n))
            in_all, in_high, squares = _evidence(row, weight, total, cut, doubt, variance, rises, bounds, free)
            broad, rare = broad + in_all, rare + in_high
            gain = broad if broad > rare else rare
            if k and gain - cost[k] > best:
                best, out[0, s], out[1, s] = gain - cost[k], np.sqrt(2 * gain), np.sqrt(2 * cost[k])
            if best > enough or k + 1 == len(cost) or (k >= _HOPELESS[0] and gain < cost[k] / _HOPELESS[1]):
                break


@fast_kernel
def evidence_of(row: Array, total: Array, variance: Array, bounds: Array, free: Array) -> float:
    """Half the squared z-score of ``row`` along ``total``, to which it is then added."""
    return _evidence(row, np.float32(1), total, np.float32(0), 0.0, variance, np.bool_(False), bounds, free)[0]


@kernel_part
def _evidence(
    row: Array,
    weight: np.float32,
    total: Array,
    cut: np.float32,
    doubt: float,
    variance: Array,
    rises: bool,
    bounds: Array,
    free: Array,
) -> tuple[float, float, float]:
    """Half the squared z-score of one gene along ``total``, less a slope of ``doubt``: in all, and above ``cut``.

    The gene is then added to ``total``, whose squared length comes last. Below, ``c`` is the total, ``h`` the same
    where it is high, and ``x`` the gene. The digits are powers.
    """
    broad = high = (0.0, 0.0, 0.0, 0.0, 0.0)
    squares = 0.0
    for b in range(len(free)):
        start, stop = np.uint64(bounds[b]), np.uint64(bounds[b + 1])
        cx = cc = c2 = c3 = hx = hh = h2 = h3 = x2 = x3 = after = np.float32(0)
        rc2 = rc3 = rh2 = rh3 = rx2 = rx3 = seen = leak = hx2 = hx3 = h_seen = h_leak = np.float32(0)
        for i in range(start, stop if rises else start):
            c, x, base, rise, of_rise = total[i], row[i] * weight, variance[0, i], variance[1, i], variance[3, i]
            is_high = np.float32(c > cut)
            rc2, rc3 = rc2 + c * c * rise, rc3 + c * c * rise * c
            rh2, rh3 = rh2 + c * c * rise * is_high, rh3 + c * c * rise * c * is_high
            rx2, rx3 = rx2 + x * x * of_rise, rx3 + x * x * x * of_rise
            seen, leak = seen + rise * of_rise, leak + base * of_rise
            # The cells under test have no say in how the variance rises, or a rare module would explain itself away.
            of_rise -= of_rise * is_high
            hx2, hx3 = hx2 + x * x * of_rise, hx3 + x * x * x * of_rise
            h_seen, h_leak = h_seen + rise * of_rise, h_leak + base * of_rise
        for i in range(start, stop):
            c, x, base = total[i], row[i] * weight, variance[0, i]
            h = c if c > cut else np.float32(0)
            cx, cc, c2, c3 = cx + c * x, cc + c * c, c2 + c * c * base, c3 + c * c * base * c
            hx, hh, h2, h3 = hx + h * x, hh + h * h, h2 + h * h * base, h3 + h * h * base * h
            x2, x3, after = x2 + x * x, x3 + x * x * x, after + (c + x) * (c + x)
            total[i] = c + x
        squares += float(after)
        x2, x3 = x2 * variance[2, start], x3 * variance[2, start]
        broad = _added(broad, cx - doubt * cc, (c2, c3, x2, x3), (rc2, rc3, rx2, rx3), seen, leak, free[b])
        high = _added(high, hx - doubt * hh, (h2, h3, x2, x3), (rh2, rh3, hx2, hx3), h_seen, h_leak, free[b])
    return _bennett(broad), _bennett(high), squares


@kernel_part
def _added(
    sums: tuple[float, ...],
    excess: float,
    base: tuple[float, ...],
    rise: tuple[float, ...],
    seen: float,
    leak: float,
    free: float,
) -> tuple[float, ...]:
    """Add a batch to the sums of the excess, and of its second and third moments without and with the rise."""
    gain = 1 / (seen if seen > _LEAST_SEEN else _LEAST_SEEN)
    second, third = np.float64(base[0]) * base[2] / free, np.float64(base[1]) * base[3] / free
    more = gain * rise[0] * (rise[2] - leak * base[2]) / free
    return (
        sums[0] + excess,
        sums[1] + second,
        sums[2] + second + (more if more > 0 else 0.0),
        sums[3] + third,
        sums[4] + third + gain * rise[1] * (rise[3] - leak * base[3]) / free,
    )


@kernel_part
def _bennett(sums: tuple[float, ...]) -> float:
    """Bennett's bound, for a Poisson sum whose terms have this size: a coincidence of rare genes earns little."""
    excess, plain, variance, plain_third, third = sums
    if excess <= 0 or plain <= 0:
        return 0.0
    u = excess / variance * (plain_third / plain if plain_third / plain > third / variance else third / variance)
    return excess * excess / variance * (((1 + u) * np.log1p(u) - u) / (u * u) if u > 1e-3 else 0.5)
