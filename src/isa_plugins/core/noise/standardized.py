"""The normalized matrix as z-scores, with the covariates that are not to count as modules."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..matrix.batches import centre_rows, centred, indicators
from ..matrix.data import Data
from ..operators.projections import Projections
from ..operators.squares import Squares, WithSquares
from ..operators.z_scores import ZScores, operator_of, side_by_side
from ..types import Array

#: A linear function of a float32 matrix with a row for each vector.
LinearMap: TypeAlias = Callable[[Array], Array]


class Standardized:
    """E_C with each gene at mean 0 and standard deviation 1.

    Parameters
    ----------
    data
        The data. For co-modules it has the genes of both sides.
    maps
        For each side, the maps that the normalizer gave.
    sides
        For each side, the range of its genes.
    covariates
        Gives orthonormal columns, of shape ``(n_obs, n_covariates)``. It is called only if they are needed.
    """

    def __init__(
        self, data: Data, maps: Sequence[Projections], sides: Sequence[slice], covariates: Callable[[], Array]
    ) -> None:
        self.data = data
        self.sides = sides
        self._maps = maps
        self._covariates = covariates

    @cached_property
    def z_scores(self) -> LinearOperator:
        """The z-scores less each batch's mean. Shape ``(n_obs, n_vars)``."""
        return side_by_side([ZScores(maps, self.data.batches) for maps in self._maps], self.sides)

    def with_batch_means(self, var_vectors: Array) -> Array:
        """``z_scores @ var_vectors``, except that the batches keep their means. The data must have one side."""
        assert isinstance(self.z_scores, ZScores)
        return self.z_scores.times_with_batch_means(var_vectors)

    @cached_property
    def z_squares(self) -> LinearOperator:
        """The squares of the z-scores, with the batches' means left in."""

        def multiply(with_squares: WithSquares, columns: Array) -> Array:
            _, _, of_weights = with_squares(columns.T, columns.T)
            return of_weights.T

        onto_obs = partial(multiply, self._with_squares_onto_obs)
        onto_var = partial(multiply, self._with_squares_onto_var)
        return operator_of(self.data.shape, onto_obs, onto_var)

    @cached_property
    def var_spread(self) -> Array:
        """Each gene's standard deviation before E_C scales it. Shape ``(n_vars,)``."""
        spreads = []
        for maps in self._maps:
            view = maps.for_var
            moments = view.data.moments(None, view.scaling.transform, view.scaling.obs_factor)
            spreads.append(moments.std)
        return np.concatenate(spreads)

    @property
    def covariates(self) -> Array:
        """Orthonormal columns that span a constant and the trends with depth."""
        return self._covariates()

    def residual_columns(self, obs_vectors: Array) -> Array:
        """The residual of each column, after regression on the batches and the covariates."""
        rows = centred(obs_vectors, self.data.batches).T
        basis = self.covariates
        explained = (rows @ basis).dot(basis.T)
        return np.subtract(rows, explained, out=explained).T

    def residual(self, rows: Array) -> Array:
        """The same for rows over the observations."""
        return np.ascontiguousarray(self.residual_columns(rows.T).T, np.float32)

    def residual_maps(self) -> tuple[LinearMap, LinearMap]:
        """The maps onto observations and onto genes, of the z-scores without the covariates."""
        onto_obs = on_rows(self.z_scores)
        onto_var = on_rows(self.z_scores.T)
        basis = np.ascontiguousarray(self.covariates.T)
        covariate_profiles = onto_var(basis)

        def to_obs(rows: Array) -> Array:
            return self.residual(onto_obs(rows))

        def to_var(rows: Array) -> Array:
            # The covariates come out after the product, which is faster while the activities keep their zeros.
            return onto_var(rows) - (rows @ basis.T) @ covariate_profiles

        return to_obs, to_var

    def residual_maps_with_squares(self) -> tuple[WithSquares, WithSquares]:
        """The `residual_maps`, each together with two products of `z_squares`.

        This is the fast path for counts, which gets all three products from one pass over the matrix.
        """
        batches = self.data.batches
        membership = indicators(batches)
        covariate_profiles = on_rows(self.z_scores.T)(self.covariates.T)
        batch_means = np.hstack([squares.means(membership) for squares in self._squares])

        def to_obs(rows: Array, weights: Array) -> Array:
            products = self._with_squares_onto_obs(rows, weights)
            scores = centre_rows(products[0], batches) if batches.any() else products[0]
            scores -= (scores @ self.covariates).dot(self.covariates.T)
            return products

        def to_var(rows: Array, weights: Array) -> Array:
            products = self._with_squares_onto_var(rows, weights)
            batch_sums = (membership.T @ rows.T).T if batches.any() else rows.sum(1, keepdims=True)
            products[0] -= batch_sums.dot(batch_means) + (rows @ self.covariates) @ covariate_profiles
            return products

        return to_obs, to_var

    @cached_property
    def _squares(self) -> list[Squares]:
        return [Squares(maps.for_var) for maps in self._maps]

    def _with_squares_onto_obs(self, rows: Array, weights: Array) -> Array:
        sides = zip(self._squares, self.sides, strict=True)
        return reduce(np.add, [squares.onto_obs(rows[:, side], weights[:, side]) for squares, side in sides])

    def _with_squares_onto_var(self, rows: Array, weights: Array) -> Array:
        sides = [squares.onto_var(rows, weights) for squares in self._squares]
        return sides[0] if len(sides) == 1 else np.concatenate(sides, axis=2)


def on_rows(operator: LinearOperator) -> LinearMap:
    """The operator, which multiplies columns, as a function of rows."""

    def multiply(rows: Array) -> Array:
        return np.ascontiguousarray(operator.matmat(rows.T).T, np.float32)

    return multiply
