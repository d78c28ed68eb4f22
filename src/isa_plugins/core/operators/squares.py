"""Products with the genes' z-scores and with their squares, which give the joint fit its sandwich standard errors."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from ..compute.parallel import both, checkpoint
from ..compute.vectors import Vectors
from ..matrix.scaling import Normalized
from ..types import Array
from .dense import DenseProjection
from .layouts import MixedProjection, Projection, SparseProjection, lay_out, sparse_projection, without_genes
from .projections import View

#: Multiplies by a matrix and by the squares of its entries, so that a dense matrix is read only once. It takes ``rows``
#: and ``weights``, of which the second must be 0 wherever the first is. The result has shape ``(3, n_rows, width)``,
#: and holds ``rows @ matrix``, ``rows**2 @ matrix**2`` and ``weights @ matrix**2``.
WithSquares: TypeAlias = Callable[[Array, Array], Array]
#: The same for sparse vectors, and a weight for each of their entries.
_OfSparse: TypeAlias = Callable[[Vectors, Array], Array]

#: A mean below this many standard deviations is only rounding.
_ROUNDING = 1e-5


class Squares:
    """`WithSquares` for the z-scores of one data set, in which the batches keep their means.

    The first of the three products may be off by a constant for each gene. The fit regresses that out anyway.
    """

    def __init__(self, view: View) -> None:
        _, inverse_deviation = view.standardization
        self._scale = inverse_deviation.astype(np.float32)
        self._plain_onto_var = view.laid_out.projection
        self._onto_obs, self._onto_var = _with_squared_deviations(view)

    def onto_obs(self, rows: Array, weights: Array) -> Array:
        """The products of rows over the genes."""
        return self._onto_obs(*_compressed(rows * self._scale, weights * self._scale**2))

    def onto_var(self, rows: Array, weights: Array) -> Array:
        """The products of rows over the observations."""
        products = self._onto_var(*_compressed(rows, weights))
        products[0] *= self._scale
        products[1:] *= self._scale**2
        return products

    def means(self, groups: sp.csc_array) -> Array:
        """What the first product of `onto_var` is for the mean of each group. ``groups`` has a column for each."""
        sizes = np.maximum(groups.sum(0), 1)[:, None]
        return self._plain_onto_var.of_sparse(Vectors.from_columns(groups)) * self._scale / sizes


def _compressed(rows: Array, weights: Array) -> tuple[Vectors, Array]:
    """The rows as sparse vectors, and the weights of their entries."""
    checkpoint()
    is_nonzero = np.not_equal(rows, 0, order="C")
    vectors = Vectors.where(np.ascontiguousarray(rows, np.float32), is_nonzero)
    return vectors, Vectors.where(np.ascontiguousarray(weights, np.float32), is_nonzero).values


def _with_squared_deviations(view: View) -> tuple[_OfSparse, _OfSparse]:
    """The maps onto observations and onto genes. What they square are the deviations from the genes' means.

    If the genes are centred already, what is stored dense needs no copy: it is squared as it is read.
    """
    mean, inverse_deviation = view.standardization
    is_centred = np.abs(mean * inverse_deviation).max() < _ROUNDING
    to_obs = view.onto_obs
    to_var = view.laid_out.projection
    if is_centred and isinstance(to_obs, DenseProjection) and isinstance(to_var, DenseProjection):
        return to_obs.with_squares, to_var.with_squares
    if is_centred and isinstance(to_obs, MixedProjection) and isinstance(to_var, MixedProjection):
        others = _squared(without_genes(view.normalized, to_obs.dense_genes), np.zeros_like(mean))
        return (
            partial(_of_mixed, to_obs, sparse_projection(others, onto_obs=True)),
            partial(_of_mixed, to_var, sparse_projection(others, onto_obs=False)),
        )
    squared = _squared(view.normalized, mean)
    of_obs, of_var = both(partial(lay_out, squared, onto_obs=True), partial(lay_out, squared, onto_obs=False))
    return partial(_of_two_matrices, to_obs, of_obs), partial(_of_two_matrices, to_var, of_var)


def _of_two_matrices(matrix: Projection, squares: Projection, vectors: Vectors, weights: Array) -> Array:
    """The products where the squares are stored beside the matrix."""
    linear, of_squares = both(
        partial(matrix.of_sparse, vectors), partial(squares.of_sparse, _squares_then_weights(vectors, weights))
    )
    return np.concatenate([linear, of_squares]).reshape(3, *linear.shape)


def _of_mixed(matrix: MixedProjection, sparse_squares: SparseProjection, vectors: Vectors, weights: Array) -> Array:
    """The products where only the squares of the sparse genes are stored. Those are added to the dense genes' part."""
    if matrix.onto_obs:
        dense_weights = matrix.dense_entries(vectors.with_values(weights)).values
        products = matrix.dense.with_squares(matrix.dense_entries(vectors), dense_weights)
    else:
        products = np.zeros((3, vectors.n, len(matrix.dense_position)), np.float32)
        products[:, :, matrix.dense_genes] = matrix.dense.with_squares(vectors, weights)
    of_squares = products[1:].reshape(2 * vectors.n, products.shape[2])
    both(
        partial(matrix.sparse.of_sparse, vectors, out=products[0]),
        partial(sparse_squares.of_sparse, _squares_then_weights(vectors, weights), out=of_squares),
    )
    return products


def _squares_then_weights(vectors: Vectors, weights: Array) -> Vectors:
    return Vectors.concat([vectors.with_values(vectors.values * vectors.values), vectors.with_values(weights)])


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
