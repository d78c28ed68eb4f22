"""Two data sets on the same observations, ready for the ping-pong iteration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from ..compute.parallel import pmap, spans
from ..compute.vectors import Vectors
from ..isa import joined
from ..isa.iteration import Rule, Side
from ..isa.modules import Modules
from ..matrix import pairing
from ..significance.accord import CHANCE, Accord, Agreement, Covariates
from ..significance.coherence import p_bound
from ..significance.nulls import NullDistribution, features
from ..types import Array
from .finder import TINY, BaseFinder, Finder, Normalize


@dataclass(frozen=True, kw_only=True, eq=False)
class PairFinder(BaseFinder):
    """Plugins see one data set with the genes of both. Its fixed points are co-modules."""

    parts: Sequence[Finder]
    normalizers: Sequence[Normalize]
    accord: Accord

    @staticmethod
    def of(
        parts: Sequence[Finder], normalizers: Sequence[Normalize], covariates: Covariates | None = None
    ) -> "PairFinder":
        """One without a test."""
        sides = [Side(part.maps, part.rule) for part in parts]
        covariates = covariates or Covariates([(part.data, part.maps.for_var) for part in parts])
        return PairFinder(
            data=pairing.side_by_side(*(part.data for part in parts)),
            rule=parts[0].rule,
            maps=joined.side_by_side(sides),
            parts=parts,
            normalizers=normalizers,
            accord=Accord(sides, [part.evidence for part in parts], covariates),
        )

    def shuffled(self, rng: np.random.Generator) -> "PairFinder":
        """Each side keeps all of its structure, and observations of like depth and batch are paired at random."""
        strata, parts = self.accord.covariates.strata, list(self.parts)
        partner = np.empty(len(strata), np.int64)
        partner[np.argsort(strata, kind="stable")] = np.lexsort((rng.random(len(strata)), strata))
        i = int(parts[1].data.shape[1] <= parts[0].data.shape[1])  # the narrower is the cheaper to lay out again
        parts[i] = parts[i].with_values(parts[i].data.X[partner], self.normalizers[i])
        return PairFinder.of(parts, self.normalizers, self.accord.covariates)

    def sides(self, rule: Rule) -> Sequence[Side]:
        return [Side(self.parts[0].maps, rule), Side(self.parts[1].maps, self.parts[1].rule)]

    def agreement(self, modules: Modules) -> Agreement:
        """How well the sides of each agree."""
        var = Vectors.from_columns(modules.var_scores)
        parts = pmap(
            lambda span: self.accord(var.part(span)),
            spans(var.n, min(max(var.n // 8, 16), max(2**19 // sum(self.data.shape), 64))),
        )
        return Agreement(*np.hstack([np.zeros((2, 0)), *parts]))

    def measured(self, modules: Modules) -> Modules:
        return replace(modules, z=self.agreement(modules).z, chance=np.full(len(modules), CHANCE))

    def features(self, modules: Modules) -> Array:
        return self._features(Vectors.from_columns(modules.var_scores), modules.z)

    def _features(self, var: Vectors, z: Array) -> Array:
        first = var.sums(var.indices < self.parts[0].data.shape[1])
        return features(z, np.full(var.n, CHANCE), first, np.diff(var.indptr) - first)

    def p_given(self, var: Vectors, others: Array, *, every: bool = False, down_to: float = TINY) -> Array:
        signed = every or any(part.rule.var_direction == "both" for part in self.parts)
        rest, own = self.accord.covariates.rest(others.T).T, self.activities(var)

        def measure(s: int) -> tuple[float, int]:
            """As for one data set, only those count that add up to its activity, unless either sign will do."""
            used = slice(None) if signed or not rest.size else nnls(rest, own[:, s], maxiter=50 * rest.shape[1])[0] > 0
            return self.accord(var.part(slice(s, s + 1)), others[:, used].T).z[0], others[:, used].shape[1]

        z, n_used = np.reshape(pmap(measure, range(var.n)), (-1, 2)).T
        if isinstance(self.null, NullDistribution):
            return np.where(z > 0, self.null.p_value(self._features(var, z)), 1)
        return p_bound(z, 0 * z) * (n_used > 0)

    def activities(self, var: Vectors) -> Array:
        return np.add(*self.accord.activities(var)).T

    def var_z(self, obs: Vectors) -> Array:
        return np.hstack([part.var_z(obs) for part in self.parts])

    @property
    def covariates(self) -> Array:
        return self.accord.covariates.basis
