"""Seeds for small modules, which no singular vector shows but whose genes correlate strongly.

A seed is one gene, the anchor, with its partners: the few genes that follow it most closely.
"""

from dataclasses import dataclass

import numpy as np

from ..compute.jit import compiler
from ..compute.linalg import centred_unit_columns, project_out, row_products
from ..search.context import Context
from ..search.sides import narrowest_first
from ..types import Array
from .common import explained_basis

#: The most anchors, and the most entries in their table of scores. A module needs only one anchor among its genes.
MAX_ANCHORS = 2048
_MAX_SCORES = 2**25
#: The number of partners in a seed.
_N_PARTNERS = 6
#: With this share of its partners in earlier seeds, a seed would only repeat those.
_MAX_OVERLAP = 0.5


@dataclass(frozen=True)
class PartnerSeeds:
    """Single genes, each with the six genes that correlate best with it.

    This finds small modules, which no principal component shows. Depth and the modules found so far are regressed out
    first.
    """

    adaptive = True

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Array:
        data = context.data
        basis = explained_basis(context)
        if data.count_like:
            depth_residual = project_out(basis, data.depth[None]).T
            basis = np.column_stack([basis, centred_unit_columns(depth_residual)]).astype(np.float32)
        anchors = _choose_anchors(context, n_seeds)
        partners, z = _find_partners(context, anchors, basis)
        return _distinct_seeds(anchors, partners, z, data.shape[1], n_seeds)


def _choose_anchors(context: Context, n_seeds: int) -> Array:
    """The positions of the least skewed genes, as skewed ones are rarely detected. Shape ``(n_anchors,)``."""
    skew = context.data.moments().skew.astype(np.float32)
    # For co-modules one side is enough, as a gene's partners are on the other.
    side = narrowest_first(context)[0]
    by_skew = side.start + np.argsort(np.abs(skew[side]), kind="stable")
    n_affordable = max(_MAX_SCORES // len(skew), 2 * n_seeds)
    return by_skew[: min(MAX_ANCHORS, n_affordable)]


def _find_partners(context: Context, anchors: Array, basis: Array) -> tuple[Array, Array]:
    """Each anchor's partners and their z-scores, with ``basis`` regressed out. Shapes are ``(n_anchors, n_partners)``.

    If an anchor has too few partners, it fills the remaining places itself, with a z-score of 0.
    """
    n_obs, n_vars = context.data.shape
    scores = np.require(context.cross(anchors, basis), np.float32, "C")
    scores[np.arange(len(anchors)), anchors] = 0
    # Most genes are unrelated to an anchor, so the root mean square of its scores is their standard error.
    inverse_error = np.sqrt(n_vars / (row_products(scores, scores) + np.float32(1e-30)))
    # The product of two of these is a third of the skew of the two genes' correlation.
    skew = context.data.moments().skew.astype(np.float32)
    skew /= np.float32(3 * n_obs**0.5) ** 0.5

    n_partners = min(_N_PARTNERS, n_vars - 1)
    partners = np.repeat(anchors[:, None], n_partners, axis=1)
    z = np.zeros(partners.shape, np.float32)
    signed = context.direction[0] == "both"
    _keep_strongest(scores, inverse_error, anchors, skew, signed, partners, z)
    return partners, z


@compiler(fastmath=True)
def _keep_strongest(
    scores: Array, inverse_error: Array, anchors: Array, skew: Array, signed: bool, partners: Array, partner_z: Array
) -> None:
    """Fill ``partners`` and ``partner_z`` in one pass over ``scores``. A stronger gene replaces the weakest so far."""
    for row in range(len(anchors)):
        weakest = 0
        weakest_z = np.float32(0)
        for gene in range(len(skew)):
            z = scores[row, gene] * inverse_error[row]
            if z > weakest_z or (signed and -z > weakest_z):
                # Two skewed genes may owe a high score to one observation. Bernstein's inequality discounts that.
                extra_variance = z * skew[anchors[row]] * skew[gene]
                if extra_variance > 0:
                    z /= np.sqrt(np.float32(1) + extra_variance)
                if abs(z) > weakest_z:
                    partners[row, weakest] = gene
                    partner_z[row, weakest] = z
                    for place in range(partner_z.shape[1]):
                        if abs(partner_z[row, place]) < abs(partner_z[row, weakest]):
                            weakest = place
                    weakest_z = abs(partner_z[row, weakest])


def _distinct_seeds(anchors: Array, partners: Array, z: Array, n_vars: int, n_seeds: int) -> Array:
    """Up to ``n_seeds`` columns, from the anchors with the strongest partners down. Repeats are skipped."""
    seeds = np.zeros((n_vars, n_seeds), np.float32)
    is_used = np.zeros(n_vars, bool)
    n_made = 0
    for row in np.argsort(-(z**2).sum(1), kind="stable"):
        if n_made == n_seeds:
            break
        if is_used[anchors[row]] or is_used[partners[row]].mean() >= _MAX_OVERLAP:
            continue
        seed = seeds[:, n_made]
        seed[partners[row]] = z[row]
        seed[anchors[row]] = np.abs(z[row]).max()
        is_used |= seed != 0
        n_made += 1
    return seeds[:, :n_made]
