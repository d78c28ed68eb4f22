"""The matrix that is fitted, in units of its noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..search.context import Context
from ..types import Array, Direction
from .objective import Axis, Problem

#: The thresholds of cells, while a module's share is unknown, and of their genes.
_OF_CELLS = 0.45, 2.3
#: Those of samples and of their genes. Below these, a module that is faint drifts into the noise.
_OF_SAMPLES = 1.5, 2.2
#: What each cell that carries a module costs. Much more would lose weak programs that the test admits.
_CELL = 0.2
#: What a module of samples costs for each gene. With much less, diffuse covariance gives module after module.
_GENE = 0.06
#: No mixture of samples may be this many times louder than pure noise gets. At 1, modules of many genes drown.
_CAP = 1.2
#: Whitened values are cut at this many deviations, or each sample's outliers would be a module.
_CLIP = 4.0
#: Whitening takes the cube of the shorter side in time, so this bounds it.
_MOST_WHITENED = 2048


def _of_cells(share: Array) -> Array:
    """The cells' threshold grows with the odds against being active. One cell tells little, so it stays low."""
    return np.maximum(0.25 * np.log(0.15 / share), 0.2)


def is_bulk(context: Context) -> bool:
    """Whether the data can be `whitened`, and needs it."""
    data = context.data
    is_small = len(context.sides) == 1 and min(data.shape) <= _MOST_WHITENED
    return is_small and not data.of_cells and isinstance(data.X, np.ndarray)


def standardized(context: Context) -> Problem:
    """The z-scores, apart from depth and batch. Counts vary most where they are high, so errors follow the entries."""
    z, free, basis = context.z_scores, partial(_on_rows, context.residual), np.ascontiguousarray(context.covariates.T)
    along = _times(z.T, basis)
    obs = Axis(lambda rows: free(_times(z, rows)), _OF_SAMPLES[0], context.direction[1], free=free)
    # The covariates come out afterwards, so that the activities keep their zeros.
    var = Axis(lambda rows: _times(z.T, rows) - (rows @ basis.T) @ along, _OF_SAMPLES[1], _sign_of_genes(context))
    if not context.data.of_cells:
        return Problem(obs, var, (0, 0))
    obs = replace(obs, threshold=_OF_CELLS[0], squares=partial(_times, context.z_squares))
    var = replace(var, threshold=_OF_CELLS[1], squares=partial(_times, context.z_squares.T))
    return Problem(obs, var, (0, _CELL), _of_cells)


def whitened(context: Context) -> Problem:
    """The centred values, whitened: all genes covary between like samples, and only what stands out is a module."""
    (n_obs, n_vars), free = context.data.shape, partial(_on_rows, context.residual)
    z, short = context.z_scores, np.eye(min(n_obs, n_vars), dtype=np.float32)
    values = (_times(z.T, short) if n_obs <= n_vars else z @ short) * context.var_spread
    values -= np.median(values, axis=1, keepdims=True)
    power, axes = np.linalg.eigh(values @ values.T if n_obs <= n_vars else values.T @ values)
    real = power > 1e-10 * power[-1]
    axes = axes[:, real] if n_obs <= n_vars else values @ axes[:, real] / np.sqrt(power[real])
    mixtures = axes.T @ values
    spread, ratio = _background(mixtures) + 1e-2 * mixtures.std(), len(short) / max(n_obs, n_vars)
    noise = np.median(spread) * np.sqrt(n_vars / max(n_obs, n_vars) / (1 - ratio / 3))  # by Marchenko and Pastur
    cap = _CAP * noise * (1 + np.sqrt(n_obs / n_vars))
    variance = max(np.square(np.minimum(spread, cap)).sum() / (n_obs - 1), noise**2)
    # Diffuse covariance fades into the noise. Mixtures that a gap parts from it are modules, and stay above it.
    capped = np.minimum(spread, spread.min(initial=np.inf, where=spread > cap))
    white = (axes @ (mixtures * (capped / spread / variance**0.5))).clip(-_CLIP, _CLIP).astype(np.float32)
    return Problem(
        Axis(lambda rows: free(rows @ white.T), _OF_SAMPLES[0], context.direction[1], free=free),
        Axis(lambda rows: free(rows) @ white, _OF_SAMPLES[1], _sign_of_genes(context)),
        (_GENE * n_vars * (1 - noise**2 / variance), 0),
    )


def _background(rows: Array) -> Array:
    """A column with each row's deviation, as its densest quarter shows it. Modules can shift most genes elsewhere."""
    ordered, count = np.sort(rows, axis=1), max(rows.shape[1] // 4, 1)
    width = np.sort(ordered[:, count:] - ordered[:, :-count], axis=1)[:, : count // 4 + 1].mean(1, keepdims=True)
    # A quarter of normal values spans 0.637 deviations, and the narrowest window is narrower still by chance.
    return width / 0.637 * (1 + 5 / count)


def _sign_of_genes(context: Context) -> Direction:
    """That of the fixed points' scores, which the weight function has a say in."""
    scores = context.found.var_scores.data
    if "both" in context.var_directions or len(set(context.var_directions)) > 1:
        return "both"
    return "down" if scores.sum() < 0 else "up"


def _times(operator: LinearOperator, rows: Array) -> Array:
    return _on_rows(operator.matmat, rows)


def _on_rows(function: Callable[[Array], Array], rows: Array) -> Array:
    return np.ascontiguousarray(function(rows.T).T, np.float32)
