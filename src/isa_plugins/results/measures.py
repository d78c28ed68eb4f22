"""The three measures of a module in each observation. Each has shape ``(n_obs, n_modules)``."""

from typing import Literal, TypeAlias, get_args

import numpy as np

from ..core.types import Array
from .read import Result

Measure: TypeAlias = Literal["zscore", "expression", "share"]


def measured(result: Result, measure: Measure) -> Array:
    """The modules' values in this measure."""
    if measure not in get_args(Measure):
        raise ValueError(f"measure must be 'zscore', 'expression' or 'share'; got {measure!r}.")
    if measure == "share":
        return _shares(result)
    return result.activity if measure == "zscore" else result.expression


def _shares(result: Result) -> Array:
    """They are not negative, and their sum is at most 1."""
    z = np.nan_to_num(result.activity)
    fit = None if result.sides else result.model.fit
    if fit is None or not fit.nonnegative:
        parts = _above_average(result, z)
        least_total = 1.0
    else:
        parts = _of_nonnegative_fit(result, z)
        least_total = 1.0 if fit.background else 1e-30  # with a background, they are shares already
    parts *= result.obs_analysed[:, None]
    return (parts / np.maximum(parts.sum(1, keepdims=True), least_total)).astype(np.float32)


def _above_average(result: Result, z: Array) -> Array:
    """Signed activities are no parts of a whole, so each counts by how far it lies above its mean."""
    directions = result.modules.get("obs_direction", result.obs_direction)
    return np.maximum(z * np.where(np.asarray(directions) == "down", -1, 1), 0)


def _of_nonnegative_fit(result: Result, z: Array) -> Array:
    """The activities as the fit gave them, before they became z-scores."""
    model = result.model
    mixing = model.mixing()
    is_broad = np.asarray(result.modules.get("broad", False), bool)
    # The commonest type is what the other modules leave of a cell, so it counts where they leave more than usual.
    is_remainder = (mixing < 0).any(0)
    is_parent = is_broad & ((mixing > 0).sum(0) > 1)
    parts = z * model.activity_std + np.where(is_remainder, 0, model.activity_mean)
    return np.maximum(parts, 0) * ~is_parent
