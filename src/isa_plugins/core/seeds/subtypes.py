"""Seeds for subtypes. One that is lost in the noise of all cells stands out among the cells of its type."""

import numpy as np

from ..compute.linalg import gram
from ..compute.parallel import pmap
from ..fit.transform.model import active_levels
from ..search.carriers import prevalence
from ..search.context import Context
from ..types import Array, Matrix
from .common import leading_eigenvectors, least_skewed_genes, peaks, rotated, skew_signs, start_vectors

#: A module is searched for subtypes if it has at least this many cells, and at most this share of all. The cells of a
#: larger one hold nearly as much noise as the whole data.
_MIN_CELLS = 300
_MAX_PREVALENCE = 0.25
#: The seeds for each module, and the vectors that subspace iteration uses to find them.
_N_SEEDS = 6
_N_STARTS = 16
#: Only this many of the most widely detected genes are used, as a few counts make no subtype.
_N_GENES = 1500


def subtype_seeds(activity: Array, chosen: Array, context: Context) -> Array:
    """Seeds from the singular vectors within the cells of each ``chosen`` module. Shape ``(n_vars, n_seeds)``.

    ``activity`` has shape ``(n_modules, n_obs)``, and ``chosen`` is a mask over its rows. All activities and the
    covariates are regressed out first.
    """
    data = context.data
    n_obs, n_vars = data.shape
    no_seeds = np.zeros((n_vars, 0), np.float32)
    if n_obs * _MAX_PREVALENCE < _MIN_CELLS:
        return no_seeds

    genes = least_skewed_genes(context, _N_GENES)
    mean = data.moments().mean[genes].astype(np.float32)
    std = data.moments().std[genes].astype(np.float32)
    starts = start_vectors(context, _N_STARTS)[genes]

    def seeds_within(cells: Array) -> Array:
        design = np.column_stack([context.covariates[cells], activity[:, cells].T])
        residuals = _residuals(_z_scores(data.X[cells], genes, mean, std), design)
        vectors = _singular_vectors(residuals, starts)
        if not vectors.size:
            return no_seeds
        vectors = rotated(vectors)
        seeds = np.zeros((n_vars, vectors.shape[1]), np.float32)
        seeds[genes] = peaks(vectors * skew_signs(vectors))
        return seeds

    return np.hstack(pmap(seeds_within, _cell_groups(activity, chosen)))


def last_subtype_seeds(activity: Array, context: Context) -> Array:
    """For each module with subtypes, the genes of its cells that have none of them. Shape ``(n_vars, n_seeds)``.

    The last subtype leaves no residual: its genes pass for those of the whole type.
    """
    is_on = activity > active_levels(activity)[:, None] / 2
    n_cells = is_on.sum(1)
    n_shared = gram(is_on.astype(np.float32))
    has_as_subtype = (n_shared > n_cells / 2) & (n_cells[:, None] > n_cells)
    contrasts = []
    for k in np.flatnonzero(has_as_subtype.any(1)):
        is_left = is_on[k] & ~is_on[has_as_subtype[k]].any(0)
        share_left = is_left.sum() / n_cells[k]
        if 0 < share_left < 1 / 2:
            contrasts.append(is_left - share_left * is_on[k])
    if not contrasts:
        return np.zeros((context.data.shape[1], 0), np.float32)
    return peaks(context.z_scores.T @ context.residual(np.array(contrasts, np.float32).T))


def _cell_groups(activity: Array, chosen: Array) -> list[Array]:
    """The positions of the cells of each ``chosen`` module of a suitable size.

    The cells with the least of any module are one more group, as their type may have no module yet.
    """
    n_obs = activity.shape[1]
    share = prevalence(activity)
    is_suitable = (share * n_obs >= _MIN_CELLS) & (share <= _MAX_PREVALENCE)
    groups = []
    for row in activity[chosen & is_suitable]:
        active_level = np.sqrt(np.sum(row**4) / (row @ row))  # exact for an activity that is either on or off
        groups.append(np.flatnonzero(row > active_level / 3))
    total = activity.sum(0)
    cutoff = np.partition(total, _MIN_CELLS)[_MIN_CELLS]
    groups.append(np.flatnonzero(total <= cutoff))
    return groups


def _z_scores(values: Matrix, genes: Array, mean: Array, std: Array) -> Array:
    """The standardized values of these genes as a dense float32 array, with 0 for those that are missing."""
    dense = values if isinstance(values, np.ndarray) else values.toarray()
    z = dense.take(genes, axis=1) - mean
    z /= std
    z[np.isnan(z)] = 0
    return z.astype(np.float32, copy=False)


def _residuals(z: Array, design: Array) -> Array:
    """The residuals of ``z`` on the columns of ``design``, scaled down to a deviation of 1 where they have more.

    They are computed in place.
    """
    unit_design = design / (np.linalg.norm(design, axis=0) + 1e-30)
    directions, singular_values, _ = np.linalg.svd(unit_design, full_matrices=False)
    basis = directions[:, singular_values > 1e-2].astype(np.float32)
    z -= basis @ (basis.T @ z)
    variance = np.einsum("ij,ij->j", z, z) / len(z) - np.square(z.mean(0))
    z /= np.sqrt(np.maximum(variance, 1))
    return z


def _singular_vectors(residuals: Array, starts: Array) -> Array:
    """Up to `_N_SEEDS` of the leading singular vectors over the genes, as columns."""
    vectors = leading_eigenvectors(lambda columns: residuals.T @ (residuals @ columns), starts)
    return vectors[:, -_N_SEEDS:]
