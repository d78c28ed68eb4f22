"""Seeds computed from what the modules so far leave unexplained."""

from dataclasses import dataclass

import numpy as np

from isa_plugins import Context
from isa_plugins.hookspecs import Array

from .linalg import unit, without
from .messages import pass_messages


@dataclass(frozen=True)
class SpectralSeeds:
    """The leading singular vectors of the residual, rotated until each rests on few genes."""

    adaptive = True

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Array:
        explained, (n_obs, n_vars) = _explained(context), context.data.shape
        rank = min(n_obs - explained.shape[1], n_vars - 1)
        if rank < 1:
            return np.zeros((n_vars, 0))
        vectors = rng.standard_normal((n_vars, min(rank, -(-(n_seeds + 8) // 16) * 16)), np.float32)
        for _ in range(6):  # subspace iteration
            vectors = context.score_var(without(explained, context.score_obs(vectors)))
            power, rotation = np.linalg.eigh(vectors.T.astype(float) @ vectors)
            real = power > max(1e-8 * power[-1], 1e-30)
            if not real.any():
                return np.zeros((n_vars, 0))
            vectors = vectors @ (rotation[:, real] / np.sqrt(power[real])).astype(np.float32)
        vectors = _varimax(vectors[:, -n_seeds:])
        vectors *= np.where((vectors**3).sum(0) < 0, -1, 1)
        if context.direction[0] == "both":
            return _peaks(vectors, signed=True)
        # Two programs that exclude each other share one vector, one at each end.
        two_ended = (np.minimum(vectors, 0) ** 4).sum(0) > 0.25 * (np.maximum(vectors, 0) ** 4).sum(0)
        two_ended &= (vectors**4).sum(0) * n_vars > 4
        two_ended[-1] = True
        return _peaks(np.hstack([vectors, -vectors[:, two_ended]]))


@dataclass(frozen=True)
class ResidualSeeds:
    """Random starts, led by message passing to modules too weak to show in the singular vectors."""

    adaptive = True

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Array:
        # Finds near the limit of detection suggest that more lie just beyond it.
        deep = not context.data.count_like and (context.new.strength < 1).any()
        width, steps = (64, 48) if deep else (32, 24)
        starts = rng.standard_normal((context.data.shape[1], -(-n_seeds // 16) * width), np.float32).clip(0)
        starts[context.found.var_scores.indices, ::2] = 0  # every other start has only genes that no module holds
        scores = pass_messages(context, starts, _explained(context), steps=steps, hinge=1.4, echo=0.7)
        profiles = unit(scores)
        alike = profiles.T @ profiles > 0.7
        chosen: list[int] = []
        for start in np.argsort(-(profiles**3).sum(0), kind="stable"):  # a module shows as a long upper tail
            if not alike[start][chosen].any():
                chosen.append(start)
        return _peaks(scores[:, chosen[: max(n_seeds // 2, 1)]])


def _explained(context: Context) -> Array:
    """An orthonormal basis of the constant and of the strongest modules' activities."""
    n_obs, found = context.data.shape[0], context.found
    strongest = np.argsort(-found.z, kind="stable")[: min(n_obs // 2, 200)]
    genes = found.var_scores[:, strongest].toarray()
    activities, free = context.score_obs(genes), ~genes.any(1)
    basis = np.linalg.qr(np.column_stack([np.ones(n_obs, np.float32), activities]))[0]
    if not 0 < free.mean() < 0.5:
        return basis
    # In centred observations, modules that hold most genes add up to the mirror image of the rest. Leave that in.
    rest = basis.T @ unit(context.score_obs(1.0 * free[:, None]))
    return (basis @ np.linalg.svd(rest)[0][:, 1:]).astype(np.float32)


def _varimax(vectors: Array) -> Array:
    rotated = vectors
    for _ in range(30):
        squares = rotated * rotated
        left, _, right = np.linalg.svd(vectors.T @ (rotated * (squares - squares.mean(0))))
        rotated = vectors @ (left @ right)
    return rotated


def _peaks(vectors: Array, *, signed: bool = False) -> Array:
    """Keep each vector's upper tail, squared so that its most specific genes lead."""
    z = unit(vectors) * len(vectors) ** 0.5
    height = np.abs(z) if signed else z
    return np.where(height > np.minimum(2, 0.7 * height.max(0)), z * height, 0)
