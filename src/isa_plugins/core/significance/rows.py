"""Vectors over the observations, held as the rows of a matrix."""

import numpy as np

from ..types import Array


def products(first: Array, second: Array) -> Array:
    """The inner product of each pair of rows."""
    return np.einsum("ij,ij->i", first, second)


def lengths(rows: Array) -> Array:
    """A column with the length of each row, which is never quite 0."""
    return np.maximum(np.sqrt(products(rows, rows)), 1e-15)[:, None]


def unit(rows: Array) -> Array:
    """Each row over its length."""
    return rows / lengths(rows)


def cosines(first: Array, second: Array) -> Array:
    """That of each pair of rows."""
    return products(first, second) / lengths(first)[:, 0] / lengths(second)[:, 0]


def without(basis: Array, rows: Array) -> Array:
    """Each row less its part along the orthonormal columns of ``basis``."""
    return rows - (rows @ basis).dot(basis.T) if basis.size else rows
