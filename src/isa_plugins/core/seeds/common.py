"""The steps that several seedings share. Vectors are columns here, as they are for the `Context`."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import qr

from ..compute.linalg import centred_unit_columns, standardized_columns
from ..search.context import Context
from ..types import Array

#: At most this many modules are regressed out before the next seeds are made, which bounds the time.
_MAX_EXPLAINING = 200
#: Steps of subspace iteration. Seeds need only rough singular vectors.
_POWER_STEPS = 6
#: A seed keeps the genes above this z-score or, so that it is never empty, above this share of the highest.
_PEAK_Z = 2
_PEAK_SHARE = 0.7


def cube_sums(vectors: Array) -> Array:
    """The sum of each column's third powers. Multiplying is far faster than ``**``."""
    return (vectors * vectors * vectors).sum(0)


def fourth_power_sums(vectors: Array) -> Array:
    """The sum of each column's fourth powers."""
    squares = vectors * vectors
    return (squares * squares).sum(0)


def skew_signs(vectors: Array) -> Array:
    """For each column, the sign that makes its longer tail the upper one. That is where a module's genes are."""
    return np.where(cube_sums(vectors) < 0, -1, 1)


def least_skewed_genes(context: Context, count: int) -> Array:
    """The ascending positions of the ``count`` least skewed genes. In counts, those are the most widely detected."""
    by_skew = np.argsort(context.data.moments().skew, kind="stable")
    return np.sort(by_skew[:count])


def explained_basis(context: Context) -> Array:
    """Orthonormal columns that span a constant and the activities of the strongest modules found so far.

    Seedings regress these out, so that they propose something new. Shape ``(n_obs, n_columns)``.
    """
    n_obs = context.data.shape[0]
    strongest = np.argsort(-context.found.z, kind="stable")[: min(n_obs // 2, _MAX_EXPLAINING)]
    var_scores = context.found.var_scores[:, strongest].toarray()
    design = np.column_stack([np.ones(n_obs, np.float32), context.score_obs(var_scores)])
    basis = np.linalg.qr(design)[0]

    is_unassigned = ~var_scores.any(1)
    modules_hold_most_genes = 0 < is_unassigned.mean() < 0.5
    if not modules_hold_most_genes or len(context.sides) > 1:
        return basis
    # Observations are centred, so modules that hold most genes add up to the mirror image of the other genes. Those
    # may be one more module, so their direction is taken out of the basis and stays in the data.
    unassigned_activity = centred_unit_columns(context.score_obs(is_unassigned[:, None].astype(float)))
    coordinates = basis.T @ unassigned_activity
    orthogonal_complement = np.linalg.svd(coordinates)[0][:, 1:]
    return (basis @ orthogonal_complement).astype(np.float32)


def start_vectors(context: Context, count: int) -> Array:
    """Gene vectors that look random, as starts for an iteration. Shape ``(n_vars, count)``.

    They are sine waves over the genes' skews. Unlike random numbers, these do not depend on the order of the genes.
    """
    position = np.arcsinh(context.data.moments().skew)
    n_vars = len(position)
    if len(np.unique(position.round(6))) < min(count, n_vars):
        # In a simulation without noise, only their order may tell the genes apart.
        position = np.sqrt(np.arange(n_vars))
    frequencies = np.arange(1, count + 1) ** 1.5 + count
    angles = np.outer(position / (position.std() + 1e-30), frequencies) + frequencies
    return np.sin(angles).astype(np.float32)


def leading_eigenvectors(multiply: Callable[[Array], Array], vectors: Array) -> Array:
    """Rough eigenvectors of the symmetric map ``multiply``, by subspace iteration from ``vectors``.

    They are orthonormal columns, with the largest eigenvalue last. If the map has a low rank there are fewer, or none.
    """
    for _ in range(_POWER_STEPS):
        images = multiply(vectors)
        squared_lengths, rotation = np.linalg.eigh(images.T.astype(float) @ images)
        is_nonzero = squared_lengths > max(1e-8 * squared_lengths[-1], 1e-30)
        orthonormalizing = rotation[:, is_nonzero] / np.sqrt(squared_lengths[is_nonzero])
        vectors = images @ orthonormalizing.astype(np.float32)
        if not is_nonzero.any():
            break
    return vectors


def rotated(vectors: Array) -> Array:
    """The orthonormal columns, rotated so that each rests on few genes. Shape ``(n_vars, n_vectors)``.

    Singular vectors are blends of modules. A QR decomposition with pivoting picks one gene for each vector, and an
    orthogonal Procrustes rotation brings each vector closest to its gene. Unlike varimax this does not iterate, so
    rounding errors cannot lead it to another optimum.
    """
    _, pivots = qr(vectors.T, mode="r", pivoting=True, check_finite=False)
    pivot_genes = pivots[: vectors.shape[1]]
    u, _, vt = np.linalg.svd(vectors[pivot_genes].T)
    return vectors @ (u @ vt)


def peaks(vectors: Array, *, signed: bool = False) -> Array:
    """Seeds from gene scores: each column's upper tail, or both tails if ``signed``, and 0 elsewhere.

    The weights grow with the square of the z-scores, so that the most specific genes lead.
    """
    z = standardized_columns(vectors)
    heights = np.abs(z) if signed else z
    cutoff = np.minimum(_PEAK_Z, _PEAK_SHARE * heights.max(0))
    return z * np.maximum(heights - cutoff, 0)
