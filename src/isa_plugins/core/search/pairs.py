"""The search in two data sets on the same observations, by the ping-pong iteration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..compute.linalg import gram, unit_rows
from ..compute.mixture import Mixture
from ..compute.parallel import pmap, spans
from ..compute.vectors import Vectors
from ..isa import joined
from ..isa.iteration import Rule, Side
from ..isa.modules import Modules
from ..matrix import pairing
from ..noise.choice import noise_model
from ..operators.projections import Projections
from ..significance.accord import CHANCE, Accord, Agreement
from ..significance.coherence import p_bound
from ..significance.nulls import NullDistribution, features
from ..significance.pair_covariates import Covariates
from ..types import Array
from .base import TINY, BaseFinder
from .finder import Finder, Normalize


@dataclass(frozen=True, kw_only=True, eq=False)
class PairFinder(BaseFinder):
    """Finds and tests co-modules. Plugins see one data set, with the genes of both sides end to end."""

    parts: Sequence[Finder]
    normalizers: Sequence[Normalize]
    accord: Accord

    @staticmethod
    def of(
        parts: Sequence[Finder], normalizers: Sequence[Normalize], covariates: Covariates | None = None
    ) -> "PairFinder":
        """A finder without a test."""
        sides = [Side(part.maps, part.rule) for part in parts]
        if covariates is None:
            covariates = Covariates([(part.data, part.maps.for_var) for part in parts])
        data = pairing.side_by_side(*(part.data for part in parts))
        return PairFinder(
            data=data,
            noise=noise_model(data),
            rule=parts[0].rule,
            maps=joined.side_by_side(sides),
            parts=parts,
            normalizers=normalizers,
            accord=Accord(sides, [part.evidence for part in parts], covariates),
        )

    def shuffled(self, rng: np.random.Generator) -> "PairFinder":
        """Null data: each side keeps its structure, and observations of like depth and batch are paired at random."""
        strata = self.accord.covariates.strata
        partner = np.empty(len(strata), np.int64)
        partner[np.argsort(strata, kind="stable")] = np.lexsort((rng.random(len(strata)), strata))
        parts = list(self.parts)
        # The narrower side is the cheaper to normalize again.
        moved = 1 if parts[1].data.shape[1] <= parts[0].data.shape[1] else 0
        values = parts[moved].data.before_normalizer.X[partner]
        parts[moved] = parts[moved].for_null_data(values, self.normalizers[moved])
        return PairFinder.of(parts, self.normalizers, self.accord.covariates)

    def sides(self, rule: Rule) -> Sequence[Side]:
        first, second = self.parts
        return [Side(first.maps, rule), Side(second.maps, second.rule)]

    @property
    def plain_maps(self) -> list[Projections]:
        return [part.plain for part in self.parts]

    def agreement(self, modules: Modules) -> Agreement:
        """How well the two sides of each co-module agree."""
        var = Vectors.from_columns(modules.var_scores)
        fitting_the_cache = max(2**19 // sum(self.data.shape), 64)
        batch_size = min(max(var.n // 8, 16), fitting_the_cache)
        parts = pmap(lambda batch: self.accord(var.part(batch)), spans(var.n, batch_size))
        return Agreement(*np.hstack([np.zeros((2, 0)), *parts]))

    def measured(self, modules: Modules) -> Modules:
        return replace(modules, z=self.agreement(modules).z, chance=np.full(len(modules), CHANCE))

    def features(self, modules: Modules) -> Array:
        return self._features(Vectors.from_columns(modules.var_scores), modules.z)

    def _features(self, var: Vectors, z: Array) -> Array:
        n_first = var.sums(var.indices < self.parts[0].data.shape[1])
        n_second = np.diff(var.indptr) - n_first
        return features(z, np.full(var.n, CHANCE), n_first, n_second)

    def p_given(self, var: Vectors, others: Array, *, every: bool = False, down_to: float = TINY) -> Array:
        used = self._explaining(var, others, every=every)

        def z_given(k: int) -> float:
            return self.accord(var.part(slice(k, k + 1)), others[:, used[k]].T).z[0]

        z = np.array(pmap(z_given, range(var.n)), float)
        if isinstance(self.null, NullDistribution):
            return np.where(z > 0, self.null.p_value(self._features(var, z)), 1)
        return np.where(used.any(1), p_bound(z, np.zeros(var.n)), 0)

    def _explaining(self, var: Vectors, others: Array, *, every: bool) -> Array:
        """For each gene vector, which of the other activities to regress out. Shape ``(n_vectors, n_others)``.

        As in one data set, only those count that add up to its activity, unless either sign will do.
        """
        used = np.ones((var.n, others.shape[1]), bool)
        if every or not used.size or any(part.rule.var_direction == "both" for part in self.parts):
            return used
        components = unit_rows(self.accord.covariates.residuals(others.T))
        mixture = Mixture(gram(components))
        for k, activity in enumerate(self.activities(var).T):
            used[k] = mixture.weights(components @ activity) > 0
        return used

    def activities(self, var: Vectors) -> Array:
        first, second = self.accord.activities(var)
        return (first + second).T

    def var_z(self, obs: Vectors) -> Array:
        return np.hstack([part.var_z(obs) for part in self.parts])

    @property
    def covariates(self) -> Array:
        return self.accord.covariates.basis
