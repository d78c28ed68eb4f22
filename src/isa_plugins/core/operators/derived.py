"""E_G without a copy of its own. By default it is E_C with each row centred and scaled to length 1."""

from dataclasses import dataclass

import numpy as np

from ..compute.parallel import pmap
from ..compute.simd import LANES
from ..compute.vectors import Vectors
from ..types import Array
from .cross import Cross
from .dense import DenseProjection
from .layouts import Projection

#: The symmetric table of products is computed in strips of this many panels.
_PANELS_PER_STRIP = 3


@dataclass(frozen=True)
class StandardizedRows:
    """Projects onto the rows of ``(matrix - shift) * gain``, where both have a number for each row."""

    inner: Projection
    shift: Array
    gain: Array

    @classmethod
    def of(cls, onto_obs: Projection, obs_variance: Array, n_vars: int) -> "StandardizedRows":
        """From the matrix as a map onto its rows, and each row's variance. A constant row gets a gain of 0."""
        mean = onto_obs.of_dense(np.full((1, n_vars), 1 / n_vars, np.float32))[0]
        varies = obs_variance > 1e-12 * mean * mean  # less than that is rounding
        gain = np.where(varies, n_vars * obs_variance, np.inf) ** -0.5
        return cls(onto_obs, mean, gain.astype(np.float32))

    def of_sparse(self, vectors: Vectors) -> Array:
        """Project sparse vectors."""
        return self._corrected(self.inner.of_sparse(vectors), vectors.sums(vectors.values))

    def of_dense(self, rows: Array) -> Array:
        """Project the rows of a float32 matrix."""
        return self._corrected(self.inner.of_dense(rows), rows.sum(1))

    def _corrected(self, scores: Array, totals: Array) -> Array:
        scores -= totals.astype(np.float32)[:, None] * self.shift
        scores *= self.gain
        return scores


class DerivedCross(Cross):
    """`Cross` where E_G is `StandardizedRows` of E_C, which allows two short cuts."""

    _to_obs: StandardizedRows

    def _coefficients(self, genes: Array, covariates: Array) -> Array:
        """There are fewer covariates than genes, so it is they that are projected, through E_C."""
        weighted = np.multiply(covariates.T, self._to_obs.gain, order="C", dtype=np.float32)
        coefficients = self._to_var.of_dense(weighted)[:, genes]
        return coefficients.T - weighted @ self._to_obs.shift

    def _products_of(self, ascending: Array) -> Array:
        """The table of all genes is symmetric but for the rows' shifts, so only half of it is computed."""
        if len(ascending) < self._n_vars or not isinstance(self._to_var, DenseProjection):
            return super()._products_of(ascending)
        table = _weighted_gram(self._to_var, self._to_obs.gain)
        table -= self._to_var.of_dense((self._to_obs.shift * self._to_obs.gain)[None])
        return table


def _weighted_gram(matrix: DenseProjection, weights: Array) -> Array:
    """``matrix.T @ diag(weights) @ matrix``, from the blocks on and above the diagonal."""
    panels = matrix.panels
    padded_width = len(panels) * LANES
    table = np.empty((padded_width, padded_width), np.float32)

    def fill(first_panel: int) -> None:
        weighted = np.concatenate(panels[first_panel : first_panel + _PANELS_PER_STRIP], axis=1)
        weighted *= weights[:, None]
        start = first_panel * LANES
        strip = slice(start, start + weighted.shape[1])
        table[strip, start:] = np.concatenate(weighted.T @ panels[first_panel:], axis=1)
        table[strip.stop :, strip] = table[strip, strip.stop :].T

    pmap(fill, range(0, len(panels), _PANELS_PER_STRIP))
    return table[: matrix.width, : matrix.width]
