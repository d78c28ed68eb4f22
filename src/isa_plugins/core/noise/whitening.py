"""Partial whitening of bulk data.

Similar samples, such as two time points of one experiment, correlate across nearly all genes. Left alone, that would
be fitted as large modules. So for each singular vector we estimate the background, the standard deviation of the genes
outside any module, and shrink the vectors whose background is larger than pure noise can give.
"""

from typing import NamedTuple

import numpy as np

from ..types import Array
from .standardized import Standardized, on_rows

#: A background is shrunk from this many times the Marchenko-Pastur limit. At 1, modules of many genes drown.
_MARGIN = 1.2
#: Whitened values are clipped at this many standard deviations, or each sample's outliers would be a module.
_CLIP = 4.0
#: The time grows with the cube of the matrix's shorter side, so that side may be at most this long.
_LONGEST_SHORT_SIDE = 2048


class Whitened(NamedTuple):
    """What `whiten` gives."""

    #: In units of their background. Shape ``(n_obs, n_vars)``.
    values: Array
    #: The share of the background's variance that is not independent noise.
    diffuse_share: float


def can_whiten(standardized: Standardized) -> bool:
    """Whether the data is one dense matrix that is small enough."""
    data = standardized.data
    is_small = min(data.shape) <= _LONGEST_SHORT_SIDE
    return len(standardized.sides) == 1 and is_small and isinstance(data.X, np.ndarray)


def whiten(standardized: Standardized) -> Whitened:
    """The centred values, with the singular vectors of large background shrunk."""
    n_obs, n_vars = standardized.data.shape
    values = _centred_values(standardized)
    axes = _left_singular_vectors(values)
    components = axes.T @ values
    background = _background(components) + 1e-2 * components.std()

    # The median and the upper edge of the Marchenko-Pastur law give the noise, and the most that noise can reach.
    long_side = max(n_obs, n_vars)
    aspect = min(n_obs, n_vars) / long_side
    noise = np.median(background) * np.sqrt(n_vars / long_side / (1 - aspect / 3))
    limit = _MARGIN * noise * (1 + np.sqrt(n_obs / n_vars))
    variance = np.square(np.minimum(background, limit)).sum() / (n_obs - 1)
    variance = max(variance, noise**2)

    # Diffuse covariance fades into the noise, while a gap parts true modules from it. Shrinking only as far as the
    # smallest background beyond the limit keeps that gap.
    ceiling = background.min(initial=np.inf, where=background > limit)
    factor = np.minimum(background, ceiling) / background / variance**0.5
    whitened = axes @ (components * factor)
    return Whitened(whitened.clip(-_CLIP, _CLIP).astype(np.float32), 1 - noise**2 / variance)


def _centred_values(standardized: Standardized) -> Array:
    """The dense values less each gene's mean and each sample's median. Shape ``(n_obs, n_vars)``."""
    n_obs, n_vars = standardized.data.shape
    identity = np.eye(min(n_obs, n_vars), dtype=np.float32)
    if n_obs <= n_vars:
        z = on_rows(standardized.z_scores.T)(identity)
    else:
        z = standardized.z_scores @ identity
    values = z * standardized.var_spread
    return values - np.median(values, axis=1, keepdims=True)


def _left_singular_vectors(values: Array) -> Array:
    """From the smaller of the two Gram matrices. Shape ``(n_obs, rank)``."""
    is_wide = values.shape[0] <= values.shape[1]
    eigenvalues, eigenvectors = np.linalg.eigh(values @ values.T if is_wide else values.T @ values)
    kept = eigenvalues > 1e-10 * eigenvalues[-1]
    if is_wide:
        return eigenvectors[:, kept]
    return values @ eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])


def _background(rows: Array) -> Array:
    """Each row's standard deviation, from the width of its densest quarter. Shape ``(n_rows, 1)``.

    A median absolute deviation would not do, as modules can shift most of the genes.
    """
    ordered = np.sort(rows, axis=1)
    quarter = max(rows.shape[1] // 4, 1)
    widths = np.sort(ordered[:, quarter:] - ordered[:, :-quarter], axis=1)
    narrow_width = widths[:, : quarter // 4 + 1].mean(1, keepdims=True)
    # A quarter of normal values spans 0.637 standard deviations, and the narrowest window is narrower by chance.
    return narrow_width / 0.637 * (1 + 5 / quarter)
