"""Seeds computed from what the modules so far leave unexplained."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from isa_plugins import Context
from isa_plugins.hookspecs import Array

from .linalg import unit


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
            vectors = context.score_var(_without(explained, context.score_obs(vectors)))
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
    """Random starts, led to weak modules in the residual by message passing.

    The plain iteration freezes on noise, because each step echoes the one before. Subtracting most
    of that echo (the Onsager term of approximate message passing) keeps a start moving until it
    meets a real module. This reaches modules that are too weak to show in the singular vectors.
    """

    adaptive = True

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Array:
        explained, (n_obs, n_vars) = _explained(context), context.data.shape
        genes = np.maximum(rng.standard_normal((n_vars, -(-n_seeds // 16) * 32), np.float32) - 1, 0)
        obs, echo = np.zeros((n_obs, genes.shape[1]), np.float32), np.zeros(genes.shape[1], np.float32)
        # The echo is known for a matrix whose entries have variance 1, so measure the scale of each map.
        obs_gain, var_gain = (
            _gain(project, n, rng) for project, n in ((context.score_obs, n_vars), (context.score_var, n_obs))
        )
        for _ in range(24):
            obs, echo = _soften(_without(explained, context.score_obs(genes)) * obs_gain - echo * obs)
            scores = context.score_var(_without(explained, obs)) * var_gain - echo * genes
            genes, echo = _soften(scores)
        profiles = unit(scores)
        alike = profiles.T @ profiles > 0.7
        chosen: list[int] = []
        for start in np.argsort(-(profiles**3).sum(0), kind="stable"):  # a module shows as a long upper tail
            if not alike[start][chosen].any():
                chosen.append(start)
        return _peaks(scores[:, chosen[: max(n_seeds // 2, 1)]])


def _gain(project: Callable[[Array], Array], length: int, rng: np.random.Generator) -> np.float32:
    size = project(unit(rng.standard_normal((length, 16), np.float32))).std()
    return np.float32(1 / size if size else 0)


def _soften(scores: Array) -> tuple[Array, Array]:
    """Unit vectors of the excess over one deviation, and three quarters of the echo that each will cause."""
    scores = scores - scores.mean(0)
    excess = np.maximum(scores - np.sqrt(np.einsum("ij,ij->j", scores, scores) / len(scores)), 0)
    gain = 1 / np.maximum(np.sqrt(np.einsum("ij,ij->j", excess, excess)), 1e-12)
    return excess * gain, (0.75 * np.count_nonzero(excess, axis=0) * gain).astype(np.float32)


def _explained(context: Context) -> Array:
    """An orthonormal basis of the constant and of the strongest modules' activities."""
    n_obs, found = context.data.shape[0], context.found
    strongest = np.argsort(-found.z, kind="stable")[: min(n_obs // 2, 200)]
    return np.linalg.qr(
        np.column_stack([np.ones(n_obs, np.float32), context.score_obs(found.var_scores[:, strongest])])
    )[0]


def _without(basis: Array, vectors: Array) -> Array:
    return vectors - (vectors.T @ basis @ basis.T).T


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
