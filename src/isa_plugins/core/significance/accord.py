"""How well the two sides of a co-module agree.

Each side's genes add up to an activity, and the evidence is the correlation of the two. The iteration makes that high
even in noise, so the genes are picked anew in one half of the observations, and judged in the other. What both sides
owe to depth or to the batches does not count.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..engine.iteration import Side, places
from ..engine.projections import View
from ..engine.vectors import Vectors
from ..matrix.batches import centred
from ..matrix.data import Data
from ..matrix.depth import Depth, strata_of
from ..parallel import checkpoint
from ..types import HEIGHT, Array
from .coherence import LEFT_OF_DEPTH, orthonormal
from .evidence import Evidence, discounted
from .folds import centred_in, dealt, leading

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
        self.basis = orthonormal(np.column_stack([np.ones(len(trends)), centred(trends, self.batches)]))
        self._within = orthonormal(_centred(trends, self.strata))
        #: For each side, orthonormal columns for the trends with its own depth.
        self.own = [orthonormal(_centred(own, self.batches)) for _, own in depths]
        self.freedom = len(trends) - len(np.unique(self.strata)) - self._within.shape[1]

    def rest(self, activities: Array) -> Array:
        """Each column less its mean in each stratum, and less its trend with depth."""
        rest = _centred(activities, self.strata)
        return rest - self._within.dot(self._within.T @ rest)


class Agreement(NamedTuple):
    """For each co-module, in observations that did not pick its genes."""

    correlation: Array
    z: Array


class Accord:
    """Measures gene vectors of two sides."""

    def __init__(self, sides: Sequence[Side], evidence: Sequence[Evidence], covariates: Covariates) -> None:
        self.covariates, self._places, self._evidence = covariates, places(sides), evidence
        self._height = HEIGHT[sides[0].rule.obs_direction]
        self._sums = [(maps.for_var.onto_obs, maps.for_var.standardization[1].astype(np.float32)) for maps, _ in sides]

    def __call__(self, var: Vectors, others: Array | None = None) -> Agreement:
        """The agreement of each vector's sides, once the activities ``others`` are regressed out too."""
        given = orthonormal(
            self.covariates.rest(np.zeros((len(self.covariates.strata), 0)) if others is None else others)
        )
        sums = self._both_sums(var)
        held = self._compare(self._held_out(var, sums), given)
        # A poor version of a co-module may be picked anew as the real one, and is no better for that.
        return held._replace(z=np.minimum(held.z, self._compare(sums, given).z).round(3))

    def activities(self, var: Vectors) -> list[Array]:
        """For each side, observations by vectors: its sums apart from the covariates, at unit length."""
        return [_unit(self.covariates.rest(own)) for own in self._both_sums(var)]

    def _both_sums(self, var: Vectors) -> list[Array]:
        return [self._sum(side, var.within(own)) for side, own in enumerate(self._places)]

    def _sum(self, side: int, var: Vectors) -> Array:
        onto_obs, scale = self._sums[side]
        return _centred(
            onto_obs.of_sparse(var._replace(values=var.values * scale[var.indices])).T, self.covariates.batches
        )

    def _held_out(self, var: Vectors, sums: list[Array]) -> list[Array]:
        """Both sides' sums, in each observation from as many genes as the other half picks."""
        rests = [_unit(self.covariates.rest(own)) for own in sums]
        first = dealt(rests[0] + rests[1], 2) == 0
        x, y = (own * ~first for own in self._anew(var, rests, first))
        # Most fixed points of noise show themselves in one half, and are spared the other.
        hopeful = np.flatnonzero((_unit(x) * _unit(y)).sum(0) * np.sqrt(len(x) / 2) > _HOPEFUL)
        more = self._anew(var.take(hopeful), [rest[:, hopeful] for rest in rests], ~first[:, hopeful])
        for total, own in zip((x, y), more, strict=True):
            total[:, hopeful] += own * first[:, hopeful]
        return [x, y]

    def _anew(self, var: Vectors, start: list[Array], picking: Array) -> tuple[Array, Array]:
        """Both sides' sums once the ping-pong has gone on from their ``start``, in the ``picking`` observations."""
        rests, sums, genes = list(start), list(start), [var.within(own) for own in self._places]
        for side in (1, 0) * _STEPS:
            checkpoint()
            z = _unit(centred_in(rests[1 - side], picking)) * np.float32(len(picking) / 2) ** 0.5
            height = self._height(z)
            obs = np.sign(z) * np.maximum(height - np.minimum(_HINGE[0], _HINGE[1] * height.max(0)), 0)
            scores = self._evidence[side].of_genes(Vectors.from_columns(obs))
            sums[side] = _unit(self._sum(side, leading(scores, genes[side])))
            rests[side] = _unit(self.covariates.rest(sums[side]))
        before, after = (_unit((x + y) * picking) for x, y in (start, rests))
        return sums[0], sums[1] * ((before * after).sum(0) > _STAYED)

    def _compare(self, sums: list[Array], given: Array) -> Agreement:
        rests = [self.covariates.rest(own) for own in sums]
        of_depth = (sums[0] * sums[1] - rests[0] * rests[1]).sum(0, dtype=float)
        rests = [rest - given.dot(given.T @ rest) for rest in rests]
        # What is left of a sum that was explained whole is only rounding.
        lengths = [np.maximum(_lengths(rest), 1e-3 * _lengths(own)) for rest, own in zip(rests, sums, strict=True)]
        x, y = (rest / length for rest, length in zip(rests, lengths, strict=True))
        correlation = (x * y).sum(0, dtype=float)
        r = correlation - LEFT_OF_DEPTH * np.maximum(of_depth, 0) / lengths[0] / lengths[1]
        # A program raises its side's depth, so with both depths held, two unrelated ones seem to agree. Whatever
        # shows only then counts against them.
        apart = [own - basis.dot(basis.T @ own) for own, basis in zip(sums, self.covariates.own, strict=True)]
        least = np.min([r, *((_unit(first) * _unit(second)).sum(0) for first, second in (sums, apart))], axis=0)
        r = np.clip(least - _AGAINST * (r - least), 0, 1 - 1e-6)
        z = np.sqrt(-max(self.covariates.freedom - given.shape[1], 0) * np.log1p(-r * r))
        return Agreement(correlation, discounted(z, len(x) ** 0.5 * (x * x * x).sum(0) * (y * y * y).sum(0)))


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


def _centred(columns: Array, groups: Array) -> Array:
    return centred(columns, groups) if groups.any() else columns - columns.mean(0)


def _unit(columns: Array) -> Array:
    return columns / _lengths(columns)


def _lengths(columns: Array) -> Array:
    return np.maximum(np.linalg.norm(columns, axis=0), 1e-15)
