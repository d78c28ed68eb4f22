"""The two linear maps of the iteration, and the normalized matrices from which they are made.

In the paper's notation, E_G scores the observations for a gene vector, and E_C scores the genes for an observation
vector. They are the same data in two normalizations, both of shape ``(n_obs, n_vars)``.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..compute.parallel import both
from ..matrix.data import Data
from ..matrix.scaling import Normalized, Scaling, for_rows, normalize
from ..types import Array, Matrix
from .cross import Cross
from .layouts import Projection, lay_out


@dataclass(frozen=True, eq=False)
class View:
    """One of the two normalized matrices, as the data and a checked recipe. The rest is computed on first use."""

    data: Data
    scaling: Scaling

    @cached_property
    def normalized(self) -> Normalized:
        """The whole normalized matrix. The data must be in memory."""
        return normalize(self.data.X, self.scaling)

    @cached_property
    def onto_obs(self) -> Projection:
        """This matrix as a map from genes to observations."""
        return lay_out(self.normalized, onto_obs=True)

    @cached_property
    def standardization(self) -> tuple[Array, Array]:
        """Each normalized gene's mean, and one over its standard deviation. Both have shape ``(n_vars,)``.

        The second is 0 for a constant gene. It takes one pass over the data, or none if `normalized` is at hand.
        """
        if "normalized" in vars(self):
            sums = _sums_and_squares(self.normalized)
        else:
            sums = self.data.rows.reduce(self._block_task, operator.add)
        mean, mean_square = sums / self.data.shape[0]
        variance = mean_square - mean**2
        varies = variance > 1e-12 * mean_square  # less than that is rounding
        return mean, np.where(varies, variance, np.inf) ** -0.5

    def _block_task(self, span: slice) -> Callable[[Matrix], Array]:
        """The function for one block of rows. It may be sent to a Dask worker, and so does not refer to the data."""
        return partial(_block_sums_and_squares, for_rows(self.scaling, span))


def _block_sums_and_squares(scaling: Scaling, block: Matrix) -> Array:
    return _sums_and_squares(normalize(block, scaling))


def _sums_and_squares(matrix: Normalized) -> Array:
    """Each gene's sum and its sum of squares, in float64. Shape ``(2, n_vars)``."""
    if isinstance(matrix.stored, np.ndarray):
        sums = matrix.stored.sum(0, dtype=float)
        squares = np.einsum("ij,ij->j", matrix.stored, matrix.stored, dtype=float)
        return np.stack([sums, squares])

    # A column is s + L r, so its sum of squares is s's + (2 L's + L'L r)' r.
    stored = matrix.stored.astype(float)
    left = matrix.left.astype(float)
    right = matrix.right
    sums = stored.sum(0) + left.sum(0) @ right
    low_rank_terms = (2 * left.T @ stored + left.T @ left @ right) * right
    squares = (stored * stored).sum(0) + low_rank_terms.sum(0)
    return np.stack([sums, squares])


@dataclass(frozen=True)
class Maps:
    """The maps between genes and observations, of one data set or of two side by side."""

    #: E_G, which takes gene vectors to the scores of the observations.
    to_obs: Projection
    #: E_C, which takes observation vectors to the scores of the genes.
    to_var: Projection
    #: ``(n_obs, n_vars)``.
    shape: tuple[int, int]
    #: ``cross(genes, covariates)`` takes single genes through both maps, as `Cross` describes.
    cross: Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Projections(Maps):
    """The maps of one data set."""

    #: What E_C is made from.
    for_var: View
    #: The standard deviations of the entries of E_G and of E_C. It is empty for streamed maps.
    spreads: tuple[float, ...] = ()
    #: Whether each projection is a pass over blocks of data, and so should serve all seeds at once.
    streamed: bool = False


def in_memory(for_obs: View, for_var: View) -> Projections:
    """The maps of data that is held in memory, from the views of E_G and of E_C."""

    def make_to_obs() -> tuple[Projection, float]:
        matrix = normalize(for_obs.data.X, for_obs.scaling)  # not kept in the view, as only E_C is needed again
        return lay_out(matrix, onto_obs=True), _deviation(matrix)

    def make_to_var() -> tuple[Projection, float]:
        matrix = for_var.normalized
        return lay_out(matrix, onto_obs=False), _deviation(matrix)

    (to_obs, to_obs_deviation), (to_var, to_var_deviation) = both(make_to_obs, make_to_var)
    shape = for_obs.data.shape
    cross = Cross(to_obs, to_var, n_vars=shape[1])
    return Projections(to_obs, to_var, shape, cross, for_var, spreads=(to_obs_deviation, to_var_deviation))


def _deviation(matrix: Normalized) -> float:
    """The standard deviation of the entries about the means of their rows."""
    return float(np.sqrt(matrix.obs_variance.mean()))
