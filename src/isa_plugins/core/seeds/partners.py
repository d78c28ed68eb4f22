"""Seeds for small modules, from the genes that have the closest partners."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from ..compute.linalg import centred_unit_columns
from ..search.context import Context
from ..search.sides import narrowest_first
from ..types import Array
from .common import explained, without

#: The most genes whose partners are looked up, and the most scores of theirs. A module needs only one of them.
_ANCHORS, _SCORES = 2048, 2**25
#: Partners in a seed.
_PARTNERS = 6
#: With this share of its partners in earlier seeds, a seed would only repeat them.
_TAKEN = 0.5


@dataclass(frozen=True)
class PartnerSeeds:
    """A gene with those that follow it most closely, beyond what depth and the modules so far explain."""

    adaptive = True

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Array:
        data, basis = context.data, explained(context)
        if data.count_like:
            basis = np.column_stack([basis, centred_unit_columns(without(basis, data.depth[:, None]))]).astype(
                np.float32
            )
        skew = data.moments().skew.astype(np.float32)
        side = narrowest_first(context)[0]  # the partners of a co-module's gene are on the other side
        anchors = side.start + np.argsort(np.abs(skew[side]), kind="stable")  # rare genes are skewed
        anchors = anchors[: min(_ANCHORS, max(_SCORES // len(skew), 2 * n_seeds))]
        signed, count = context.direction[0] == "both", min(_PARTNERS, data.shape[1] - 1)
        skew /= np.float32(3 * data.shape[0] ** 0.5) ** 0.5
        scores = np.require(context.cross(anchors, basis), np.float32, "C")
        scores[np.arange(len(anchors)), anchors] = 0
        gain = np.sqrt(scores.shape[1] / (np.einsum("ij,ij->i", scores, scores) + np.float32(1e-30)))
        partners, z = np.repeat(anchors[:, None], count, axis=1), np.zeros((len(anchors), count), np.float32)
        _best(scores, gain, anchors, skew, signed, partners, z)
        seeds, taken, n = np.zeros((data.shape[1], n_seeds), np.float32), np.zeros(data.shape[1], bool), 0
        for i in np.argsort(-(z**2).sum(1), kind="stable"):
            if n == n_seeds:
                break
            if not taken[anchors[i]] and taken[partners[i]].mean() < _TAKEN:
                seeds[partners[i], n], seeds[anchors[i], n] = z[i], np.abs(z[i]).max()
                taken |= seeds[:, n] != 0
                n += 1
        return seeds[:, :n]


@njit(nogil=True, cache=True, no_cfunc_wrapper=True, _nrt=False, error_model="numpy", fastmath=True)
def _best(scores: Array, gain: Array, anchors: Array, skew: Array, signed: bool, partners: Array, best: Array) -> None:
    """For each anchor, fill a row of its partners and a row of their z-scores."""
    for i in range(len(anchors)):
        weakest, least = 0, np.float32(0)
        for j in range(len(skew)):
            z = scores[i, j] * gain[i]
            if z > least or (signed and -z > least):
                # Bernstein's bound: two skewed genes owe much of a high score to one observation.
                owed = z * skew[anchors[i]] * skew[j]
                z /= np.sqrt(np.float32(1) + owed) if owed > 0 else np.float32(1)
                if abs(z) > least:
                    partners[i, weakest], best[i, weakest] = j, z
                    for k in range(best.shape[1]):
                        weakest = k if abs(best[i, k]) < abs(best[i, weakest]) else weakest
                    least = abs(best[i, weakest])
