"""Small array helpers of the default plugins."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import qr

from ..compute.linalg import centred_unit_columns
from ..search.context import Context
from ..types import Array

#: So many modules at most are taken out for the next seeds, which bounds the time.
_MOST_EXPLAINING = 200
#: Seeds need only rough singular vectors.
_POWER_STEPS = 6
#: A seed keeps genes from this z-score or, so that it is never empty, from this share of the highest.
_PEAK = 2, 0.7


def without(basis: Array, vectors: Array) -> Array:
    """The part of each column that is orthogonal to an orthonormal ``basis``."""
    return (vectors.T - (vectors.T @ basis).dot(basis.T)).T


def power_sums(vectors: Array, power: int) -> Array:
    """The sum of each column's third or fourth powers. ``**`` is far slower."""
    squares = vectors * vectors
    return (squares * {3: vectors, 4: squares}[power]).sum(0)


def explained(context: Context) -> Array:
    """An orthonormal basis of the constant and of the strongest modules' activities."""
    n_obs, found = context.data.shape[0], context.found
    strongest = np.argsort(-found.z, kind="stable")[: min(n_obs // 2, _MOST_EXPLAINING)]
    genes = found.var_scores[:, strongest].toarray()
    activities, free = context.score_obs(genes), ~genes.any(1)
    basis = np.linalg.qr(np.column_stack([np.ones(n_obs, np.float32), activities]))[0]
    if not 0 < free.mean() < 0.5 or len(context.sides) > 1:
        return basis
    # In centred observations, modules that hold most genes add up to the mirror image of the rest. Leave that in.
    rest = basis.T @ centred_unit_columns(context.score_obs(1.0 * free[:, None]))
    return (basis @ np.linalg.svd(rest)[0][:, 1:]).astype(np.float32)


def starts(context: Context, count: int) -> Array:
    """Genes by starts: waves over the genes' skews. They look random, but go with the genes wherever those stand."""
    skew = np.arcsinh(context.data.moments().skew)
    if len(np.unique(skew.round(6))) < min(count, len(skew)):  # in a simulation, only their places may tell genes apart
        skew = np.sqrt(np.arange(len(skew)))
    waves = np.arange(1, count + 1) ** 1.5 + count
    return np.sin(np.outer(skew / (skew.std() + 1e-30), waves) + waves).astype(np.float32)


def leading(step: Callable[[Array], Array], vectors: Array) -> Array:
    """Rough eigenvectors of the symmetric map ``step``, by subspace iteration, with the largest last."""
    for _ in range(_POWER_STEPS):
        vectors = step(vectors)
        power, rotation = np.linalg.eigh(vectors.T.astype(float) @ vectors)
        real = power > max(1e-8 * power[-1], 1e-30)
        vectors = vectors @ (rotation[:, real] / np.sqrt(power[real])).astype(np.float32)
        if not real.any():
            break
    return vectors


def rotated(vectors: Array) -> Array:
    """The rotation that comes closest to giving each vector one gene of its own. Rounding has no say in it."""
    own = qr(vectors.T, mode="r", pivoting=True, check_finite=False)[1][: vectors.shape[1]]
    left, _, right = np.linalg.svd(vectors[own].T)
    return vectors @ (left @ right)


def peaks(vectors: Array, *, signed: bool = False) -> Array:
    """Keep each vector's upper tail, squared so that its most specific genes lead."""
    z = centred_unit_columns(vectors) * len(vectors) ** 0.5
    height = np.abs(z) if signed else z
    cut = np.minimum(_PEAK[0], _PEAK[1] * height.max(0))
    return z * np.maximum(height - cut, 0)
