"""Least squares for many observations that share one Gram matrix, with or without a bound at 0."""

from typing import NamedTuple

import numpy as np

from ...compute.jit import fast_kernel, kernel_part
from ...compute.parallel import pmap, spans
from ...types import Array

#: So many observations go through the vector registers side by side.
_LANES = 64
#: The kernel subtracts this many modules in one pass, so their number is padded to a multiple of it.
_UNROLL = 4


class _Effort(NamedTuple):
    """When the descent of an observation stops, and how many observations a thread takes at once."""

    max_sweeps: int
    tol: float
    batch_size: int


_EXACT = _Effort(max_sweeps=2000, tol=1e-6, batch_size=1024)
_FROM_A_START = _Effort(max_sweeps=4, tol=0.0, batch_size=2048)


class _Scratch(NamedTuple):
    """The arrays that the kernel works in. Their last axis is the `_LANES`."""

    activity: Array
    #: One module's target, less what the other modules explain.
    residual: Array
    #: 1 for the observations that have not converged.
    is_moving: Array
    #: The squared lengths of a sweep's change and of the activities.
    change: Array
    size: Array


def least_squares(gram: Array, targets: Array, *, nonnegative: bool, start: Array | None = None) -> Array:
    """For each row ``t`` of ``targets``, the ``a`` that minimizes ``a @ gram @ a / 2 - a @ t``.

    ``targets``, ``start`` and the result have shape ``(n_obs, n_modules)``. Non-negative solutions come from cyclic
    coordinate descent, which takes only a few sweeps if it is given a ``start``.
    """
    if not nonnegative:
        return np.linalg.solve(gram, targets.T).T.astype(np.float32)
    n_obs, n_modules = targets.shape
    if start is None:
        activity = np.zeros((n_modules, n_obs), np.float32)
    else:
        activity = np.array(start.T, np.float32, order="C")
    effort = _EXACT if start is None else _FROM_A_START
    diagonal = np.diag(gram)
    scaled_targets = np.ascontiguousarray((targets / diagonal).T)
    n_padded = -(-n_modules // _UNROLL) * _UNROLL
    coupling = np.zeros((n_modules, n_padded))
    coupling[:, :n_modules] = gram / diagonal[:, None] - np.eye(n_modules)

    def solve(batch: slice) -> None:
        scratch = _Scratch(np.zeros((n_padded, _LANES)), *np.zeros((4, _LANES)))
        _descend(scaled_targets, coupling, activity, batch.start, batch.stop, effort, scratch)

    pmap(solve, spans(n_obs, effort.batch_size))
    return activity.T


@fast_kernel
def _descend(
    targets: Array, coupling: Array, activity: Array, start: int, stop: int, effort: _Effort, scratch: _Scratch
) -> None:
    """Solve the observations from ``start`` to ``stop``. Each stops on its own, so they do not affect each other."""
    n_modules = len(targets)
    for first in range(start, stop, _LANES):
        width = np.uint64(stop - first if stop - first < _LANES else _LANES)
        offset = np.uint64(first)
        for k in range(n_modules):
            for i in range(width):
                scratch.activity[k, i] = activity[k, offset + i]
                scratch.is_moving[i] = 1.0
        for _ in range(effort.max_sweeps):
            _sweep(targets, coupling, offset, width, scratch)
            n_moving = 0.0
            for i in range(width):
                scratch.is_moving[i] = scratch.change[i] > effort.tol * effort.tol * scratch.size[i]
                scratch.change[i] = 0.0
                scratch.size[i] = 0.0
                n_moving += scratch.is_moving[i]
            if n_moving == 0:
                break
        for k in range(n_modules):
            for i in range(width):
                activity[k, offset + i] = scratch.activity[k, i]


@kernel_part
def _sweep(targets: Array, coupling: Array, offset: int, width: int, scratch: _Scratch) -> None:
    """Each module in turn takes what the others leave of its target, cut at 0."""
    activity, residual, is_moving, change, size = scratch
    for k in range(len(targets)):
        for i in range(width):
            residual[i] = targets[k, offset + i]
        for m in range(0, len(activity), _UNROLL):
            a, b, c, d = coupling[k, m], coupling[k, m + 1], coupling[k, m + 2], coupling[k, m + 3]
            for i in range(width):
                residual[i] -= (
                    a * activity[m, i] + b * activity[m + 1, i] + c * activity[m + 2, i] + d * activity[m + 3, i]
                )
        for i in range(width):
            clipped = residual[i] if residual[i] > 0 else 0.0
            updated = clipped if is_moving[i] else activity[k, i]
            change[i] += (updated - activity[k, i]) * (updated - activity[k, i])
            size[i] += updated * updated
            activity[k, i] = updated
