"""Whether a vector is a sum of others: the one question behind fusion, merging and the test given other modules."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from ..types import Array

#: The ridge penalty, which keeps the weights finite where components repeat each other.
RIDGE = 1e-4


class Mixture:
    """Regresses vectors on some components, by non-negative least squares.

    With weights that cannot be negative, a union of two modules is the sum of its parts, but a part is no sum of the
    union and the other part.

    Parameters
    ----------
    gram
        The inner products of the components, which have length 1 or 0. Shape ``(n_components, n_components)``.
    signed
        Allow negative weights too, which makes it ordinary least squares.
    """

    def __init__(self, gram: Array, *, signed: bool = False) -> None:
        self._gram = gram + RIDGE * np.eye(len(gram))
        self._signed = signed
        self._cholesky = np.linalg.cholesky(self._gram)

    def weights(self, products: Array) -> Array:
        """The weights of the sum that is closest to a vector, given its inner product with each component."""
        if not len(products):
            return np.zeros(0)
        if self._signed:
            return np.linalg.solve(self._gram, products)
        # With gram = L L', the squared error is |L' weights - target|^2 plus a constant.
        target = solve_triangular(self._cholesky, products, lower=True, check_finite=False)
        return nnls(self._cholesky.T, target, maxiter=50 * len(products))[0]
