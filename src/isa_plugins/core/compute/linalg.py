"""Small linear algebra. A batch of vectors is a matrix with a row for each, unless a name says columns."""

import math

import numpy as np

from ..types import Array
from .parallel import pmap, spans

#: The median absolute deviation of normal values, in standard deviations.
NORMAL_MAD = 0.6745
#: The penalty of `ridge_slopes`. It keeps similar predictors from getting large slopes of opposite signs.
RIDGE = 0.1
#: A product is cut into pieces of at least so many multiplications, and into at most so many.
_WORK_PER_PIECE = 2 * 10**7
_MOST_PIECES = 4


def row_products(first: Array, second: Array) -> Array:
    """The inner product of each pair of rows. Shape ``(n_rows,)``."""
    return np.einsum("ij,ij->i", first, second)


def row_lengths(rows: Array) -> Array:
    """The Euclidean length of each row, never quite 0. Shape ``(n_rows, 1)``."""
    lengths = np.sqrt(row_products(rows, rows))
    return np.maximum(lengths, 1e-15)[:, None]


def unit_rows(rows: Array) -> Array:
    """Each row over its length. A row of zeros stays zeros."""
    return rows / row_lengths(rows)


def row_cosines(first: Array, second: Array) -> Array:
    """The cosine of the angle between each pair of rows. Shape ``(n_rows,)``."""
    return row_products(first, second) / row_lengths(first)[:, 0] / row_lengths(second)[:, 0]


def gram(rows: Array) -> Array:
    """The inner products of all pairs of rows, in float64. Shape ``(n_rows, n_rows)``."""
    return (rows @ rows.T).astype(float)


def shared_product(rows: Array, matrix: Array) -> Array:
    """``rows @ matrix``, shared among the threads. The pieces do not depend on how many those are."""
    length, width = matrix.shape
    n_pieces = int(np.clip(len(rows) * matrix.size // _WORK_PER_PIECE, 1, _MOST_PIECES))
    if n_pieces == 1:
        return rows @ matrix
    if width >= length:
        return np.hstack(pmap(lambda piece: rows @ matrix[:, piece], spans(width, math.ceil(width / n_pieces))))
    parts = pmap(lambda piece: rows[:, piece] @ matrix[piece], spans(length, math.ceil(length / n_pieces)))
    return np.sum(parts, axis=0)


def project_out(basis: Array, rows: Array) -> Array:
    """The residuals of the rows, after regression on the orthonormal columns of ``basis``."""
    if not basis.size:
        return rows
    return rows - (rows @ basis).dot(basis.T)


def centred_unit_columns(columns: Array) -> Array:
    """Each column less its mean and at length 1, so that inner products are correlations."""
    centred = columns - columns.mean(0)
    return unit_rows(centred.T).T


def standardized_columns(columns: Array) -> Array:
    """Each column as z-scores. A constant column becomes zeros."""
    return centred_unit_columns(columns) * len(columns) ** 0.5


def orthonormal_basis(columns: Array) -> Array:
    """Orthonormal float32 columns that span the same space. Columns that repeat others add none."""
    columns = columns.astype(float)
    mixing = orthonormalizing_matrix(columns.T @ columns)
    return (columns @ mixing).astype(np.float32)


def orthonormalizing_matrix(products: Array) -> Array:
    """The matrix ``M`` for which ``columns @ M`` is orthonormal, given ``columns.T @ columns``.

    It has shape ``(n_columns, rank)``.
    """
    scale = np.maximum(np.diag(products), 1e-60) ** -0.5
    eigenvalues, eigenvectors = np.linalg.eigh(products * np.outer(scale, scale))
    kept = eigenvalues > 1e-8
    return scale[:, None] * eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])


def ridge_slopes(correlation: Array, marginal_slopes: Array) -> Array:
    """The slopes of a ridge regression on standardized predictors, from those on each predictor alone.

    Both have a row for each predictor. They are scaled so that uncorrelated predictors keep their marginal slopes.
    """
    penalized = correlation + RIDGE * np.eye(len(correlation))
    return shared_product((1 + RIDGE) * np.linalg.inv(penalized), marginal_slopes)
