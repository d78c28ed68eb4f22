"""The squares of the genes' z-scores, which give the joint fit its sandwich standard errors."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..compute.parallel import both
from ..matrix.scaling import Normalized
from ..types import Array
from .dense import DenseProjection
from .layouts import MixedProjection, Projection, lay_out, sparse_projection, without_genes
from .projections import View
from .z_scores import operator_of, project_rows

#: A mean below this many standard deviations is only rounding.
_ROUNDING = 1e-5


def squares(view: View) -> LinearOperator:
    """The squared z-scores, in which the batches keep their means. Shape ``(n_obs, n_vars)``."""
    _, inverse_deviation = view.standardization
    inverse_variance = np.square(inverse_deviation).astype(np.float32)
    to_obs, to_var = _squared_deviations(view)
    return operator_of(
        view.data.shape,
        onto_obs=lambda var_vectors: project_rows(to_obs, var_vectors.T * inverse_variance).T,
        onto_var=lambda obs_vectors: (project_rows(to_var, obs_vectors.T) * inverse_variance).T,
    )


def _squared_deviations(view: View) -> tuple[Projection, Projection]:
    """The maps onto observations and onto genes, of the squared deviations from the genes' means.

    If the genes are centred already, what is stored dense needs no copy: it is squared as it is read.
    """
    mean, inverse_deviation = view.standardization
    is_centred = np.abs(mean * inverse_deviation).max() < _ROUNDING
    to_obs = view.onto_obs
    to_var = view.laid_out.projection
    if is_centred and isinstance(to_obs, DenseProjection) and isinstance(to_var, DenseProjection):
        return to_obs.squared(), to_var.squared()
    if is_centred and isinstance(to_obs, MixedProjection) and isinstance(to_var, MixedProjection):
        others = _squared(without_genes(view.normalized, to_obs.dense_genes), np.zeros_like(mean))
        return (
            replace(to_obs, dense=to_obs.dense.squared(), sparse=sparse_projection(others, onto_obs=True)),
            replace(to_var, dense=to_var.dense.squared(), sparse=sparse_projection(others, onto_obs=False)),
        )
    squared = _squared(view.normalized, mean)
    return both(partial(lay_out, squared, onto_obs=True), partial(lay_out, squared, onto_obs=False))


def _squared(matrix: Normalized, mean: Array) -> Normalized:
    """The squares of ``matrix - mean``. Those of a sparse matrix are again a sparse matrix plus a term of low rank.

    The deviations are ``S + B``, with a sparse ``S`` and a background ``B`` of low rank. Entry by entry, their square
    is ``S * (S + 2 * B) + B * B``. The first term is as sparse as ``S``, and the second has a factor for each pair of
    the factors of ``B``.
    """
    if isinstance(matrix.stored, np.ndarray):
        deviations = matrix.stored - mean.astype(np.float32)
        return matrix._replace(stored=np.square(deviations, out=deviations))
    left = matrix.left
    right = matrix.right.astype(float)
    if mean.any():
        left = np.column_stack([left, np.ones(len(left))])
        right = np.vstack([right, -mean])

    stored = sp.csr_array(matrix.stored, copy=True)
    entries = stored.tocoo(copy=False)
    background = np.zeros(stored.nnz)
    for obs_factor, var_factor in zip(left.T, right, strict=True):
        background += obs_factor[entries.row] * var_factor[entries.col]
    stored.data = (stored.data * (stored.data + 2 * background)).astype(np.float32)

    # Most pairs of factors belong to different groups of observations, and so have a product of 0.
    first, second = np.nonzero(np.abs(left).T @ np.abs(left))
    squared_left = (left[:, first] * left[:, second]).astype(np.float32)
    squared_right = (right[first] * right[second]).astype(np.float32)
    return matrix._replace(stored=stored, left=squared_left, right=squared_right)
