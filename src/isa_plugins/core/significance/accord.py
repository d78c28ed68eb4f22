"""How well the two sides of a co-module agree.

Each side's genes add up to an activity, and the evidence is the correlation of the two. The iteration makes that high
even in noise, so the genes are picked anew in one half of the observations, and judged in the other. What both sides
owe to depth or to the batches does not count.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..compute.linalg import (
    orthonormal_basis,
    project_out,
    row_cosines,
    row_lengths,
    row_products,
    unit_rows,
)
from ..compute.parallel import checkpoint
from ..compute.vectors import Vectors
from ..isa.iteration import Side, places
from ..matrix.batches import centred
from ..matrix.data import Data
from ..matrix.depth import Depth, strata_of
from ..operators.projections import View
from ..types import Array, height
from .coherence import LEFT_OF_DEPTH
from .evidence import Evidence, discounted
from .folds import centred_in, first_half, leading

#: An observation's mean is its depth if all but this share of the genes rise with it, by this many standard errors.
_LEVEL = 0.2, 3.5
#: Steps of the ping-pong in half of the observations. In these, a fixed point of noise loses most of its genes.
_STEPS = 2
#: The z-score that the first half must show.
_HOPEFUL = 1.0
#: Observations pick genes from this z-score, or from this share of the highest if that is less.
_HINGE = 1.0, 0.5
#: Genes that give a less similar activity than this have flowed to another co-module, and earn nothing.
_STAYED = 0.75
#: The share that counts against a co-module, of the agreement that shows only with both depths held.
_AGAINST = 0.5
#: About the largest z-score that a search of noise ends with.
CHANCE = 4.0


class Covariates:
    """What is not to count: both sides' depths, and the batches."""

    def __init__(self, sides: Sequence[tuple[Data, View]]) -> None:
        depths, self.batches = [_depth(data, view) for data, view in sides], sides[0][0].batches
        measures, trends = (np.hstack(columns) for columns in zip(*depths, strict=True))
        #: Groups of observations that are alike in these. The null pairs them at random within each.
        self.strata = strata_of(measures, self.batches)
        #: Orthonormal columns for a constant and the trends with depth.
        self.basis = orthonormal_basis(np.column_stack([np.ones(len(trends)), centred(trends, self.batches)]))
        self._within = orthonormal_basis(_centred(trends.T, self.strata).T)
        #: For each side, orthonormal columns for the trends with its own depth.
        self.own = [orthonormal_basis(_centred(own.T, self.batches).T) for _, own in depths]
        self.freedom = len(trends) - len(np.unique(self.strata)) - self._within.shape[1]

    def rest(self, activities: Array) -> Array:
        """Each row less its mean in each stratum, and less its trend with depth."""
        return project_out(self._within, _centred(activities, self.strata))


class Agreement(NamedTuple):
    """For each co-module, in observations that did not pick its genes."""

    correlation: Array
    z: Array


class Accord:
    """Measures gene vectors of two sides. Activities are rows."""

    def __init__(self, sides: Sequence[Side], evidence: Sequence[Evidence], covariates: Covariates) -> None:
        self.covariates, self._places, self._evidence = covariates, places(sides), evidence
        self._direction = sides[0].rule.obs_direction
        self._sums = [(maps.for_var.onto_obs, maps.for_var.standardization[1].astype(np.float32)) for maps, _ in sides]

    def __call__(self, var: Vectors, others: Array | None = None) -> Agreement:
        """The agreement of each vector's sides, once the activities ``others`` are regressed out too."""
        given = np.zeros((0, 0)) if others is None else orthonormal_basis(self.covariates.rest(others).T)
        genes = [var.within(own) for own in self._places]
        sums = [self._sum(side, own) for side, own in enumerate(genes)]
        held = self._compare(self._held_out(genes, sums), given)
        # A poor version of a co-module may be picked anew as the real one, and is no better for that.
        return held._replace(z=np.minimum(held.z, self._compare(sums, given).z).round(3))

    def activities(self, var: Vectors) -> list[Array]:
        """For each side, its sums apart from the covariates, at unit length."""
        return [
            unit_rows(self.covariates.rest(self._sum(side, var.within(own)))) for side, own in enumerate(self._places)
        ]

    def _sum(self, side: int, var: Vectors) -> Array:
        onto_obs, scale = self._sums[side]
        return _centred(
            onto_obs.of_sparse(var._replace(values=var.values * scale[var.indices])), self.covariates.batches
        )

    def _held_out(self, genes: list[Vectors], sums: list[Array]) -> list[Array]:
        """Both sides' sums, in each observation from as many genes as the other half picks."""
        rests = [unit_rows(self.covariates.rest(own)) for own in sums]
        first = first_half(start := rests[0] + rests[1])
        second = 1 - first
        x, y = (own * second for own in self._anew(genes, rests[0], start, first))
        # Most fixed points of noise show themselves in one half, and are spared the other.
        if len(hopeful := np.flatnonzero(row_cosines(x, y) * np.sqrt(x.shape[1] / 2) > _HOPEFUL)):
            more = self._anew([own.take(hopeful) for own in genes], rests[0][hopeful], start[hopeful], second[hopeful])
            for total, own in zip((x, y), more, strict=True):
                total[hopeful] += own * first[hopeful]
        return [x, y]

    def _anew(self, genes: list[Vectors], rest: Array, start: Array, half: Array) -> tuple[Array, Array]:
        """Both sides' sums once the ping-pong has gone on in one ``half``, from the first side's ``rest``."""
        rests, sums = [rest, rest], [rest, rest]
        for side in (1, 0) * _STEPS:
            checkpoint()
            z = centred_in(rests[1 - side], half)
            heights = height(z, self._direction)
            hinge = np.minimum(
                _HINGE[0] * row_lengths(z) / (z.shape[1] / 2) ** 0.5, _HINGE[1] * heights.max(1, keepdims=True)
            )
            obs = Vectors.where(np.copysign(heights - hinge, z), heights > np.maximum(hinge, 0)).rescaled()
            sums[side] = unit_rows(self._sum(side, leading(self._evidence[side].of_genes(obs), genes[side])))
            rests[side] = unit_rows(self.covariates.rest(sums[side]))
        return sums[0], sums[1] * (row_cosines(start * half, (rests[0] + rests[1]) * half) > _STAYED)[:, None]

    def _compare(self, sums: list[Array], given: Array) -> Agreement:
        rests, n = [self.covariates.rest(own) for own in sums], sums[0].shape[1]
        of_depth = np.maximum(row_products(*sums) - row_products(*rests), 0)
        rests = [project_out(given, rest) for rest in rests]
        # What is left of a sum that was explained whole is only rounding.
        sizes = [np.maximum(row_lengths(rest), 1e-3 * row_lengths(own)) for rest, own in zip(rests, sums, strict=True)]
        x, y = (rest / size for rest, size in zip(rests, sizes, strict=True))
        correlation = row_products(x, y).astype(float)
        r = correlation - LEFT_OF_DEPTH * of_depth / sizes[0][:, 0] / sizes[1][:, 0]
        # A program raises its side's depth, so with both depths held, two unrelated ones seem to agree. Whatever
        # shows only then counts against them.
        least = np.min([r, row_cosines(*sums), row_cosines(*map(project_out, self.covariates.own, sums))], axis=0)
        r = np.clip(least - _AGAINST * (r - least), 0, 1 - 1e-6)
        z = np.sqrt(-max(self.covariates.freedom - given.shape[1], 0) * np.log1p(-r * r))
        return Agreement(correlation, discounted(z, n**0.5 * row_products(x * x, x) * row_products(y * y, y)))


def _depth(data: Data, view: View) -> tuple[Array, Array]:
    """Measures of depth at deviation 1, and trends with them. Other data than counts may have a level for it."""
    model = data.depth_model
    if not model.measures.size and (level := _level(view)) is not None:
        model = Depth.none(data.batches)._replace(measures=level[:, None])
    return model.measures / model.measures[:, :1].std(0), model.trends()


def _level(view: View) -> Array | None:
    """Each observation's mean z-score, if nearly all genes rise with that of the others."""
    (stored, left, right, _), scale = view.normalized, view.standardization[1]
    n, width = stored.shape
    total = view.onto_obs.of_dense(scale[None].astype(np.float32))[0]
    total -= total.mean()
    with_others = (total @ stored + total @ left @ right) * scale / n - 1
    z = n**0.5 * with_others / np.sqrt(np.maximum(total.var() - 2 * with_others - 1, 1e-6))
    return total.astype(float) if np.quantile(z, _LEVEL[0]) > _LEVEL[1] * 1.43 / width**0.5 else None


def _centred(rows: Array, groups: Array) -> Array:
    return centred(rows.T, groups).T if groups.any() else rows - rows.mean(1, keepdims=True)
