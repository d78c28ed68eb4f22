"""The two linear maps of the iteration, and the normalized matrices from which they are made.

In the paper's notation, E_G scores the observations for a gene vector, and E_C scores the genes for an observation
vector. They are the same data in two normalizations, both of shape ``(n_obs, n_vars)``.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..blocks.transformed import transformed
from ..compute.parallel import both, pmap
from ..matrix.data import Data
from ..matrix.scaling import Normalized, Scaling, for_rows, normalize
from ..types import Array, Matrix
from .cross import Cross
from .dense import DenseProjection, for_strips
from .derived import DerivedCross, StandardizedRows
from .layouts import Projection, lay_out, suits_dense_layout


class LaidOut(NamedTuple):
    """A normalized matrix as a map, and the variance of each observation's entries."""

    projection: Projection
    obs_variance: Array


@dataclass(frozen=True, eq=False)
class View:
    """One of the two normalized matrices, as the data and a checked recipe. The rest is computed on first use."""

    data: Data
    scaling: Scaling

    @cached_property
    def normalized(self) -> Normalized:
        """The whole normalized matrix. The data must be in memory. Of dense data, `laid_out` holds the same values."""
        return normalize(self.data.X, self.scaling)

    @cached_property
    def laid_out(self) -> LaidOut:
        """This matrix as a map from observations to genes."""
        return _laid_out(self, onto_obs=False)

    @cached_property
    def onto_obs(self) -> Projection:
        """This matrix as a map from genes to observations."""
        onto_var = self.laid_out.projection
        if isinstance(onto_var, DenseProjection):
            return onto_var.transposed()
        return lay_out(self.normalized, onto_obs=True)

    @cached_property
    def standardization(self) -> tuple[Array, Array]:
        """Each normalized gene's mean, and one over its standard deviation. Both have shape ``(n_vars,)``.

        The second is 0 for a constant gene. It takes one pass over the data, or none if `laid_out` is at hand.
        """
        if "laid_out" not in vars(self):
            sums = self.data.rows.reduce(self._block_task, operator.add)
        elif isinstance(dense := self.laid_out.projection, DenseProjection):
            sums = np.hstack(pmap(_dense_sums_and_squares, dense.panels))[:, : dense.width]
        else:
            sums = _sums_and_squares(self.normalized)
        mean, mean_square = sums / self.data.shape[0]
        variance = mean_square - mean**2
        varies = variance > 1e-12 * mean_square  # less than that is rounding
        return mean, np.where(varies, variance, np.inf) ** -0.5

    def _block_task(self, span: slice) -> Callable[[Matrix], Array]:
        """The function for one block of rows. It may be sent to a Dask worker, and so does not refer to the data."""
        return partial(_block_sums_and_squares, for_rows(self.scaling, span))


def _laid_out(view: View, *, onto_obs: bool) -> LaidOut:
    """A dense layout is normalized strip by strip, straight into its place, so that it is not held once more."""
    if not suits_dense_layout(view.data.X):
        matrix = normalize(view.data.X, view.scaling) if onto_obs else view.normalized  # only E_C is needed again
        return LaidOut(lay_out(matrix, onto_obs=onto_obs), matrix.obs_variance)
    X = transformed(view.data.X, view.scaling.transform, view.scaling.obs_factor)
    scaling = replace(view.scaling, transform=None, obs_factor=None)
    dense = DenseProjection.zeros(*(X.shape[::-1] if onto_obs else X.shape))

    def fill(rows: slice) -> Array:
        strip = normalize(X[rows], for_rows(scaling, rows))
        if onto_obs:
            dense.set_columns(rows, strip.to_dense().T)
        else:
            dense.set_rows(rows, strip.to_dense())
        return strip.obs_variance

    return LaidOut(dense, np.concatenate(for_strips(fill, *X.shape)))


def _block_sums_and_squares(scaling: Scaling, block: Matrix) -> Array:
    return _sums_and_squares(normalize(block, scaling))


def _sums_and_squares(matrix: Normalized) -> Array:
    """Each gene's sum and its sum of squares, in float64. Shape ``(2, n_vars)``."""
    if isinstance(matrix.stored, np.ndarray):
        return _dense_sums_and_squares(matrix.stored)

    # A column is s + L r, so its sum of squares is s's + (2 L's + L'L r)' r.
    stored = matrix.stored.astype(float)
    left = matrix.left.astype(float)
    right = matrix.right
    sums = stored.sum(0) + left.sum(0) @ right
    low_rank_terms = (2 * left.T @ stored + left.T @ left @ right) * right
    squares = (stored * stored).sum(0) + low_rank_terms.sum(0)
    return np.stack([sums, squares])


def _dense_sums_and_squares(values: Array) -> Array:
    return np.stack([values.sum(0, dtype=float), np.einsum("ij,ij->j", values, values, dtype=float)])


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
    shape = for_obs.data.shape
    n_vars = shape[1]
    if _differs_only_by_row(for_obs, for_var):
        to_var = for_var.laid_out
        derived = StandardizedRows.of(for_var.onto_obs, to_var.obs_variance, n_vars)
        to_obs = LaidOut(derived, obs_variance=(derived.gain > 0) / n_vars)
        cross: Cross = DerivedCross(derived, to_var.projection, n_vars)
    else:
        to_obs, to_var = both(partial(_laid_out, for_obs, onto_obs=True), lambda: for_var.laid_out)
        cross = Cross(to_obs.projection, to_var.projection, n_vars)
    spreads = tuple(float(np.sqrt(matrix.obs_variance.mean())) for matrix in (to_obs, to_var))
    return Projections(to_obs.projection, to_var.projection, shape, cross, for_var, spreads)


def _differs_only_by_row(for_obs: View, for_var: View) -> bool:
    """Whether E_G is E_C with each row standardized, as by default. A missing value would have to stay 0."""
    first = for_obs.scaling
    second = for_var.scaling
    is_of_same_values = for_obs.data is for_var.data and all(
        scaling.transform is None and scaling.obs_factor is None for scaling in (first, second)
    )
    has_same_genes = all(
        np.array_equal(getattr(first, name), getattr(second, name)) for name in ("groups", "var_center", "var_scale")
    )
    if not (is_of_same_values and has_same_genes and first.standardize_obs and not second.standardize_obs):
        return False
    return bool(for_var.data.moments().n.min() == for_var.data.shape[0])
