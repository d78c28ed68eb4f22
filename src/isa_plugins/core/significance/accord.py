"""A measure of how well the two sides of a co-module agree.

Each side's genes add up to an activity, and the evidence is the correlation of the two. The iteration makes that high
even in noise, so it is cross-validated: the genes are picked again in one half of the observations, and judged in the
other. What both sides owe to depth or to the batches does not count.

Activities are rows here, of shape ``(n_vectors, n_obs)``. A list of them has one entry for each side.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..compute.linalg import orthonormal_basis, project_out, row_cosines, row_lengths, row_products, unit_rows
from ..compute.parallel import checkpoint
from ..compute.vectors import Vectors
from ..isa.iteration import Side, gene_spans
from ..types import Array, height
from .coherence import DEPTH_ERROR_SHARE
from .evidence import Evidence, skew_corrected
from .folds import centred_in, first_half, leading
from .pair_covariates import Covariates, centred_rows

#: Steps of the ping-pong iteration in half of the observations. In these, a fixed point of noise loses most genes.
_REFIT_STEPS = 2
#: The second fold is run only if the first gives this z-score.
_PROMISING_Z = 1.0
#: Observations help to pick the genes from this z-score, or from this share of the highest if that is less.
_OBS_CUTOFF_Z = 1.0
_OBS_CUTOFF_SHARE = 0.5
#: Refitted genes whose activity has a lower cosine with the original have moved to another co-module, and count for 0.
_MIN_COSINE = 0.75
#: Of the correlation that shows only once both depths are regressed out, this share counts against a co-module.
_COLLIDER_PENALTY = 0.5
#: About the largest z-score that a search of noise ends with.
CHANCE = 4.0


class Agreement(NamedTuple):
    """For each co-module, the agreement in observations that did not pick its genes. Shapes are ``(n_modules,)``."""

    correlation: Array
    z: Array


class Accord:
    """Measures gene vectors in which the genes of two sides lie end to end."""

    def __init__(self, sides: Sequence[Side], evidence: Sequence[Evidence], covariates: Covariates) -> None:
        self.covariates = covariates
        self._evidence = evidence
        self._gene_ranges = gene_spans(sides)
        self._direction = sides[0].rule.obs_direction
        views = [side.maps.for_var for side in sides]
        self._onto_obs = [view.onto_obs for view in views]
        self._inverse_std = [view.standardization[1].astype(np.float32) for view in views]

    def __call__(self, var: Vectors, others: Array | None = None) -> Agreement:
        """The agreement of each vector's two sides, once the activities ``others`` are regressed out too."""
        others_basis = np.zeros((0, 0))
        if others is not None:
            others_basis = orthonormal_basis(self.covariates.residuals(others).T)
        genes = self._split(var)
        sums = [self._sums(side, vectors) for side, vectors in enumerate(genes)]
        held_out = self._compare(self._cross_validated_sums(genes, sums), others_basis)
        in_sample = self._compare(sums, others_basis)
        # Refitting may turn a poor version of a co-module into the real one. The poor version is no better for that.
        z = np.minimum(held_out.z, in_sample.z)
        return Agreement(held_out.correlation, z.round(3))

    def activities(self, var: Vectors) -> list[Array]:
        """For each side, the weighted sums of its genes, less the covariates and at length 1."""
        return [self._unit_residuals(self._sums(side, vectors)) for side, vectors in enumerate(self._split(var))]

    def _split(self, var: Vectors) -> list[Vectors]:
        """For each side, its part of the vectors."""
        return [var.within(gene_range) for gene_range in self._gene_ranges]

    def _sums(self, side: int, var: Vectors) -> Array:
        """The weighted sums of one side's standardized genes, centred in each batch."""
        scaled = var._replace(values=var.values * self._inverse_std[side][var.indices])
        return centred_rows(self._onto_obs[side].of_sparse(scaled), self.covariates.batches)

    def _unit_residuals(self, sums: Array) -> Array:
        return unit_rows(self.covariates.residuals(sums))

    def _cross_validated_sums(self, genes: list[Vectors], sums: list[Array]) -> list[Array]:
        """Both sides' sums, in each half of the observations from the genes that the other half picks."""
        start = self._unit_residuals(sums[0])
        original = start + self._unit_residuals(sums[1])
        first = first_half(original)
        second = 1 - first
        held_out = [refitted * second for refitted in self._refit(genes, start, original, first)]

        # Most fixed points of noise fail in the first fold, which spares them the second.
        z = row_cosines(*held_out) * np.sqrt(original.shape[1] / 2)
        promising = np.flatnonzero(z > _PROMISING_Z)
        if len(promising):
            promising_genes = [vectors.take(promising) for vectors in genes]
            second_fold = self._refit(promising_genes, start[promising], original[promising], second[promising])
            for total, refitted in zip(held_out, second_fold, strict=True):
                total[promising] += refitted * first[promising]
        return held_out

    def _refit(self, genes: list[Vectors], start: Array, original: Array, half: Array) -> list[Array]:
        """Both sides' sums in all observations, after some steps of the ping-pong iteration in one ``half`` of them.

        It begins with the first side's activity ``start``, and each side keeps as many genes as it has in ``genes``.
        Where it ends too far from the ``original`` activity of both sides, the second side's sum is 0.
        """
        sums: dict[int, Array] = {}
        residuals = {0: start}
        for side in (1, 0) * _REFIT_STEPS:
            checkpoint()
            obs = self._active_obs(residuals[1 - side], half)
            picked = leading(self._evidence[side].of_genes(obs), genes[side])
            sums[side] = unit_rows(self._sums(side, picked))
            residuals[side] = self._unit_residuals(sums[side])
        refitted = residuals[0] + residuals[1]
        has_stayed = row_cosines(original * half, refitted * half) > _MIN_COSINE
        return [sums[0], sums[1] * has_stayed[:, None]]

    def _active_obs(self, activities: Array, half: Array) -> Vectors:
        """The observations of each ``half`` in which the activity is high, weighted by a soft threshold."""
        deviations = centred_in(activities, half)
        heights = height(deviations, self._direction)
        std = row_lengths(deviations) / (deviations.shape[1] / 2) ** 0.5
        cutoff = np.minimum(_OBS_CUTOFF_Z * std, _OBS_CUTOFF_SHARE * heights.max(1, keepdims=True))
        weights = np.copysign(heights - cutoff, deviations)
        return Vectors.where(weights, heights > np.maximum(cutoff, 0)).rescaled()

    def _compare(self, sums: list[Array], others_basis: Array) -> Agreement:
        """The partial correlation of the two sums, given the covariates and ``others_basis``, and its z-score."""
        residuals = [self.covariates.residuals(rows) for rows in sums]
        depth_product = np.maximum(row_products(*sums) - row_products(*residuals), 0)
        x, x_length = _unit_residuals_on(others_basis, residuals[0], sums[0])
        y, y_length = _unit_residuals_on(others_basis, residuals[1], sums[1])
        correlation = row_products(x, y).astype(float)
        beyond_depth = correlation - DEPTH_ERROR_SHARE * depth_product / x_length / y_length

        # A program raises its side's depth. So with both depths regressed out, two unrelated programs seem to agree
        # (collider bias). The correlation must also show with no depth regressed out, and with only each side's.
        unadjusted = row_cosines(*sums)
        within_sides = row_cosines(*map(project_out, self.covariates.side_bases, sums))
        lowest = np.min([beyond_depth, unadjusted, within_sides], axis=0)
        r = np.clip(lowest - _COLLIDER_PENALTY * (beyond_depth - lowest), 0, 1 - 1e-6)

        # This is the root of the likelihood-ratio statistic for a correlation.
        freedom = max(self.covariates.freedom - others_basis.shape[1], 0)
        z = np.sqrt(-freedom * np.log1p(-r * r))
        skew = x.shape[1] ** 0.5 * row_products(x * x, x) * row_products(y * y, y)
        return Agreement(correlation, skew_corrected(z, skew))


def _unit_residuals_on(basis: Array, rows: Array, originals: Array) -> tuple[Array, Array]:
    """The rows' residuals on ``basis`` at length 1, and the lengths that they had. Those have shape ``(n_vectors,)``.

    A residual that is tiny beside its row of ``originals`` holds only rounding errors, and is not scaled up.
    """
    residuals = project_out(basis, rows)
    lengths = np.maximum(row_lengths(residuals), 1e-3 * row_lengths(originals))
    return residuals / lengths, lengths[:, 0]
