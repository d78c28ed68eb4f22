"""The matrices that the joint fit multiplies by: the genes' z-scores, and their squares.

Both have shape ``(n_obs, n_vars)``. They are SciPy `LinearOperator` objects, so that sparse data stays sparse. Unlike a
`Projection`, they take and return a column for each vector.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..compute.parallel import both, checkpoint
from ..compute.vectors import Vectors
from ..matrix.batches import centred, indicators
from ..matrix.scaling import Normalized
from ..types import Array
from .dense import DenseProjection
from .layouts import Projection, lay_out
from .projections import Projections, View

#: A mean below this many standard deviations is only rounding.
_ROUNDING = 1e-5


class ZScores(LinearOperator):
    """E_C with each gene at mean 0 and standard deviation 1, less each batch's mean. It multiplies dense matrices."""

    def __init__(self, maps: Projections, batches: Array) -> None:
        super().__init__(np.float32, maps.shape)
        self._batches = batches
        self._membership = indicators(batches)
        self._to_obs = maps.for_var.onto_obs  # E_C in both directions: maps.to_obs would be E_G
        self._to_var = maps.to_var
        self._mean, self._inverse_deviation = maps.for_var.standardization

    def times_with_batch_means(self, var_vectors: Array) -> Array:
        """``self @ var_vectors``, except that the batches keep their means. Shape ``(n_obs, n_vectors)``."""
        scaled = np.multiply(var_vectors.T, self._inverse_deviation, order="C")
        products = _project_rows(self._to_obs, scaled)
        products -= (scaled @ self._mean).astype(np.float32)[:, None]
        return products.T

    def sums(self, groups: sp.csc_array) -> Array:
        """The sums of the z-scores in groups of observations, in which the batches keep their means.

        ``groups`` has shape ``(n_obs, n_groups)``, and the result ``(n_groups, n_vars)``.
        """
        sums = self._to_var.of_sparse(Vectors.from_columns(groups))
        centred_sums = sums - np.outer(groups.sum(0), self._mean)
        return centred_sums * self._inverse_deviation

    def _matmat(self, var_vectors: Array) -> Array:
        return centred(self.times_with_batch_means(var_vectors), self._batches)

    def _rmatvec(self, obs_vector: Array) -> Array:
        return self._rmatmat(obs_vector.reshape(-1, 1))

    def _rmatmat(self, obs_vectors: Array) -> Array:
        # Centring the vectors would fill in their zeros, so the part of the means is subtracted afterwards.
        products = _project_rows(self._to_var, obs_vectors.T)
        if self._batches.any():
            batch_sums = (self._membership.T @ obs_vectors).T
        else:
            batch_sums = obs_vectors.sum(0, dtype=float)[:, None]
        products -= batch_sums.astype(np.float32).dot(self._batch_means)
        products *= self._inverse_deviation.astype(np.float32)
        return products.T

    @cached_property
    def _batch_means(self) -> Array:
        """The means of E_C. Shape ``(n_batches, n_vars)``."""
        sizes = np.maximum(np.bincount(self._batches), 1)[:, None].astype(np.float32)
        return self._to_var.of_sparse(Vectors.from_columns(self._membership)) / sizes


def squares(view: View) -> LinearOperator:
    """The squares of the genes' z-scores, in which the batches keep their means. They give sandwich standard errors.

    Dense data whose genes are centred is squared as it is read. For any other, the squares are a further matrix.
    """
    mean, inverse_deviation = view.standardization
    onto_var = view.laid_out.projection
    onto_obs = view.onto_obs
    is_centred = np.abs(mean * inverse_deviation).max() < _ROUNDING
    if isinstance(onto_var, DenseProjection) and isinstance(onto_obs, DenseProjection) and is_centred:
        gene_factor = np.square(inverse_deviation).astype(np.float32)
        return _operator(
            view.data.shape,
            onto_obs=lambda var_vectors: _project_rows(onto_obs.squared(), var_vectors.T * gene_factor).T,
            onto_var=lambda obs_vectors: (_project_rows(onto_var.squared(), obs_vectors.T) * gene_factor).T,
        )

    square = _dense_squares if isinstance(onto_var, DenseProjection) else _sparse_squares
    squared = square(view.normalized, mean, inverse_deviation)
    to_obs, to_var = both(partial(lay_out, squared, onto_obs=True), partial(lay_out, squared, onto_obs=False))
    return _operator(
        view.data.shape,
        onto_obs=lambda var_vectors: _project_rows(to_obs, var_vectors.T).T,
        onto_var=lambda obs_vectors: _project_rows(to_var, obs_vectors.T).T,
    )


def _dense_squares(matrix: Normalized, mean: Array, inverse_deviation: Array) -> Normalized:
    z = matrix.stored - mean.astype(np.float32)
    z *= inverse_deviation.astype(np.float32)
    return matrix._replace(stored=np.square(z, out=z))


def _sparse_squares(matrix: Normalized, mean: Array, inverse_deviation: Array) -> Normalized:
    """The squared z-scores of a sparse matrix, which are again a sparse matrix plus a term of low rank.

    The z-scores are ``S + B``, with a sparse ``S`` and a background ``B`` of low rank. Entry by entry, their square is
    ``S * (S + 2 * B) + B * B``. The first term is as sparse as ``S``, and the second has a factor for each pair of the
    factors of ``B``.
    """
    left = np.column_stack([matrix.left, np.ones(len(matrix.left))])
    right = np.vstack([matrix.right, -mean]) * inverse_deviation
    if left.shape[1] > 1 and (left[:, :-1].sum(1) == 1).all():  # the groups' indicators add up to the constant
        left = left[:, :-1]
        right = right[:-1] + right[-1]

    stored = sp.csr_array(matrix.stored, copy=True)
    entries = stored.tocoo(copy=False)
    values = stored.data * inverse_deviation[entries.col]
    background = np.zeros(len(values))
    for obs_factor, var_factor in zip(left.T, right, strict=True):
        background += obs_factor[entries.row] * var_factor[entries.col]
    stored.data = (values * (values + 2 * background)).astype(np.float32)

    # Most pairs of factors belong to different groups of observations, and so have a product of 0.
    first, second = np.nonzero(np.abs(left).T @ np.abs(left))
    squared_left = (left[:, first] * left[:, second]).astype(np.float32)
    squared_right = (right[first] * right[second]).astype(np.float32)
    return matrix._replace(stored=stored, left=squared_left, right=squared_right)


def side_by_side(parts: Sequence[LinearOperator], places: Sequence[slice]) -> LinearOperator:
    """The matrix with the columns of all ``parts``, each at its slice of ``places``."""
    if len(parts) == 1:
        return parts[0]

    def onto_obs(var_vectors: Array) -> Array:
        products = [part @ var_vectors[place] for part, place in zip(parts, places, strict=True)]
        return np.sum(products, axis=0)

    def onto_var(obs_vectors: Array) -> Array:
        return np.vstack([part.T @ obs_vectors for part in parts])

    return _operator((parts[0].shape[0], places[-1].stop), onto_obs, onto_var)


def _operator(
    shape: tuple[int, ...], onto_obs: Callable[[Array], Array], onto_var: Callable[[Array], Array]
) -> LinearOperator:
    """A float32 operator, from functions that multiply columns by the matrix and by its transpose."""
    return LinearOperator(
        shape,
        matvec=lambda vector: onto_obs(vector.reshape(-1, 1)),
        rmatvec=lambda vector: onto_var(vector.reshape(-1, 1)),
        matmat=onto_obs,
        rmatmat=onto_var,
        dtype=np.float32,
    )


def _project_rows(projection: Projection, rows: Array) -> Array:
    """Project rows of any dtype, skipping their zeros."""
    checkpoint()
    return projection.of_sparse(Vectors.from_columns(rows.T))
