"""How the weight and threshold functions act outside the paper's iteration: in a fit, and on the stored scores.

The paper's step is ``weight(x) * threshold(x, t)``. A fit takes the same step, but it knows the standard errors of its
scores, and so chooses ``t`` itself unless the user has fixed it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..compute.linalg import row_products
from ..types import Array, Direction, height


def soft_shares(scores: Array, t: Array, direction: Direction) -> Array:
    """The share of each score that lies beyond ``t`` times the root mean square of its row."""
    limit = (t * _root_mean_square(scores)).astype(np.float32)
    heights = height(scores, direction)
    excess = np.maximum(heights - limit, 0)
    shares = np.divide(excess, heights, out=np.zeros_like(excess), where=heights > 0)
    return np.minimum(shares, 1)


@dataclass(frozen=True, kw_only=True)
class Cut:
    """The two functions on one axis of one data set. The defaults are those of a call that names neither."""

    threshold: Callable[[Array, Array, Direction], Array] = soft_shares
    weight: Callable[[Array], Array] = np.asarray
    #: Whether the threshold function is a default one. A fit then uses the soft threshold.
    has_default_threshold: bool = True
    #: Whether the weight function leaves the scores as they are.
    has_linear_weight: bool = True
    #: The threshold that the user or the threshold function has fixed, if any.
    t: float | None = None
    #: The entries of the axis that these functions are for. Each side of a co-module has its own.
    span: slice = field(default_factory=lambda: slice(None))

    @property
    def is_soft_and_linear(self) -> bool:
        """Whether the step of a fit is the plain soft threshold, for which there is a compiled kernel."""
        return self.has_default_threshold and self.has_linear_weight

    @property
    def is_open_in_fit(self) -> bool:
        """Whether a fit may choose the threshold."""
        return self.has_default_threshold or self.t is None

    def shares_in_fit(self, scores: Array, cutoff: Array | float, direction: Direction) -> Array:
        """What the threshold function passes in one step of a fit.

        ``scores`` has a row for each module. It is in standard errors, as is the ``cutoff`` that the fit wishes for.
        """
        scores = np.ascontiguousarray(scores, np.float32)
        if not self.is_open_in_fit:
            return self.threshold(scores, np.full((len(scores), 1), self.t), direction)
        t = cutoff / _root_mean_square(scores).astype(float)
        threshold = soft_shares if self.has_default_threshold else self.threshold
        return threshold(scores, t, direction)

    def shares_to_store(self, z: Array, passes: Array, direction: Direction) -> Array:
        """What the threshold function passes of finished modules' z-scores, which have a row for each module.

        ``passes`` marks those that pass by the package's own rule. Another threshold function gets the cutoff of that
        rule as its ``t``, on the scale of each row's z-scores.
        """
        if self.t is None and self.has_default_threshold:
            return passes
        z = np.ascontiguousarray(z, np.float32)
        t = _cutoff(z, passes, direction) if self.t is None else np.full((len(z), 1), self.t)
        return self.threshold(z, t, direction) if len(z) else passes

    def weighed(self, scores: Array, shares: Array) -> Array:
        """The paper's step: the weight of each score that passed, times its share. All others are 0."""
        if self.has_linear_weight:
            return scores * shares
        passed = shares != 0
        result = np.zeros(scores.shape, np.float32)
        if passed.any():
            result[passed] = self.weight(scores[passed].astype(np.float32)) * shares[passed]
        return result


class Cuts(NamedTuple):
    """Those of the observations, and those of each side's genes."""

    obs: Cut
    var: tuple[Cut, ...]

    @staticmethod
    def default(sides: list[slice]) -> "Cuts":
        """Those of a call that names no function and no threshold."""
        return Cuts(Cut(), tuple(Cut(span=side) for side in sides))


def _root_mean_square(rows: Array) -> Array:
    mean_square = row_products(rows, rows) / rows.shape[1]
    return np.sqrt(mean_square + np.float32(1e-30))[:, None]


def _cutoff(rows: Array, passes: Array, direction: Direction) -> Array:
    """For each row, the z-score halfway between the lowest entry that passes and the highest that does not."""
    centred = rows - rows.mean(1, keepdims=True, dtype=float)
    heights = height(centred / (centred.std(1, keepdims=True) + 1e-30), direction)
    highest = heights.max(1, keepdims=True, initial=0)
    lowest_passing = np.where(passes, heights, highest + 1).min(1, keepdims=True)
    highest_failing = np.where(passes, heights.min(initial=0) - 1, heights).max(1, keepdims=True)
    return (lowest_passing + highest_failing) / 2
