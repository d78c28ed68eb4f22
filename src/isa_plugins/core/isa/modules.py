"""A list of fixed points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from hashlib import sha1
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..compute.vectors import Vectors
from ..types import Array
from .similarity import leaders, support_keys


@dataclass(frozen=True, eq=False)
class Modules:
    """Fixed points of the iteration. Index it with positions or a mask to get a shorter list."""

    #: Genes by modules, sparse, each column scaled to a largest magnitude of 1.
    var_scores: sp.csc_array
    #: Observations by modules, likewise.
    obs_scores: sp.csc_array
    #: For co-modules, both thresholds have a column for each side.
    var_threshold: Array
    obs_threshold: Array
    #: How many seeds ended here.
    n_seeds: Array
    #: The mean number of iterations that those seeds took.
    n_iter: Array
    #: The evidence for the module, on the scale of a z-score.
    z: Array
    #: About the largest ``z`` that a search of Gaussian noise finds for a module of this shape.
    chance: Array
    #: NaN without a significance test.
    p_value: Array
    #: If a refinement chose the members by `Context.confidence`: the z-scores that it gave that, genes by modules.
    var_z: sp.csc_array | None = None

    def __len__(self) -> int:
        return len(self.n_seeds)

    def __getitem__(self, which: ArrayLike | slice) -> "Modules":
        every = np.arange(len(self))
        picked = every[which] if isinstance(which, slice) or np.size(which) else every[:0]  # type: ignore[index]
        picked = np.atleast_1d(picked)
        fields = {name: x for name, x in vars(self).items() if x is not None}
        return Modules(**{name: x[:, picked] if sp.issparse(x) else x[picked] for name, x in fields.items()})

    @property
    def n_vars(self) -> Array:
        """The number of genes in each module."""
        return np.diff(self.var_scores.indptr)

    @property
    def n_obs(self) -> Array:
        """The number of observations in each module."""
        return np.diff(self.obs_scores.indptr)

    @property
    def strength(self) -> Array:
        """``z / chance``. Noise stays below about 1."""
        return self.z / self.chance

    @staticmethod
    def concat(parts: Sequence["Modules"]) -> "Modules":
        """Join one or more lists."""
        parts = [part for part in parts if len(part)] or parts[:1]
        columns = {name: [getattr(part, name) for part in parts] for name in vars(parts[0])}
        return Modules(
            **{
                name: sp.hstack(x, format="csc") if sp.issparse(x[0]) else np.concatenate(x)
                for name, x in columns.items()
                if all(own is not None for own in x)
            }
        )

    @staticmethod
    def empty(n_obs: int, n_vars: int) -> "Modules":
        """A list without modules."""
        var, obs = (sp.csc_array((n, 0), dtype=np.float32) for n in (n_vars, n_obs))
        return unmeasured(var, obs, np.zeros(0), np.zeros(0), n_seeds=0, n_iter=np.zeros(0))

    def dealt(self, n_hands: int) -> list[sp.csc_array]:
        """Deal each module's genes, strongest first, into ``n_hands`` matrices that add up to `var_scores`."""
        var = Vectors.from_columns(self.var_scores)
        hand = var.ranks() % n_hands
        return [var.keep(hand == k).to_columns(self.var_scores.shape[0]) for k in range(n_hands)]

    def similar(self, min_correlation: float) -> Array:
        """For each module, the position of an earlier one that stands for it, or its own.

        Two modules are alike when their gene scores and their observation scores both correlate
        this well, ignoring a mirror image's sign. The cost is linear in the number of modules.
        """
        var, obs = Vectors.from_columns(self.var_scores), Vectors.from_columns(self.obs_scores)
        return leaders(var, obs, self.var_scores.shape[0], self.obs_scores.shape[0], min_correlation)

    def merged(self, into: Array) -> "Modules":
        """Keep the modules that ``into`` points to, each credited with the seeds of those that point to it."""
        kept, target = np.unique(into, return_inverse=True)
        seeds = np.bincount(target, self.n_seeds, len(kept))
        steps = np.bincount(target, self.n_seeds * self.n_iter, len(kept))
        n_iter = np.divide(steps, seeds, out=self.n_iter[kept].astype(float), where=seeds > 0)
        return replace(self[kept], n_seeds=seeds.astype(np.int64), n_iter=n_iter)

    def repeats(self) -> Array:
        """For each module, the position of the first with the same thresholds, genes and observations."""
        keys = support_keys(self.var_scores, self.obs_scores, self.var_threshold, self.obs_threshold)
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        return first[inverse]

    def distinct(self) -> "Modules":
        """Merge the `repeats`."""
        first = self.repeats()
        return self if np.array_equal(first, np.arange(len(self))) else self.merged(first)


def unmeasured(
    var: sp.csc_array, obs: sp.csc_array, t_var: Array, t_obs: Array, *, n_seeds: int, n_iter: Array
) -> Modules:
    """Modules whose evidence is still NaN."""
    z, chance, p_value = np.full((3, len(t_var)), np.nan)
    return Modules(
        var_scores=var,
        obs_scores=obs,
        var_threshold=t_var,
        obs_threshold=t_obs,
        n_seeds=np.full(len(t_var), n_seeds, np.int64),
        n_iter=n_iter,
        z=z,
        chance=chance,
        p_value=p_value,
    )


def digests(modules: Modules) -> list[bytes]:
    """For each module, a hash of its scores, thresholds and evidence."""
    rest = np.column_stack([modules.var_threshold, modules.obs_threshold, modules.z, modules.chance])
    hashes = [sha1(own.tobytes(), usedforsecurity=False) for own in rest]
    for scores in (modules.var_scores, modules.obs_scores):
        for own, (a, b) in zip(hashes, pairwise(scores.indptr), strict=True):
            own.update(scores.indices[a:b].astype(np.int32).tobytes() + scores.data[a:b].tobytes())
    return [own.digest() for own in hashes]


def stayed(before: sp.csc_array, after: sp.csc_array, least: float) -> Array:
    """Whether each pair of columns has a squared cosine above ``least``."""
    return before.multiply(after).sum(0) ** 2 > least * before.power(2).sum(0) * after.power(2).sum(0)
