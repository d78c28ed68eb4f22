"""`Modules`, the list of fixed points that all stages of a search pass on to each other."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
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
    """A list of modules, stored as arrays with an entry or a column for each.

    Index it with positions or a boolean mask to select some. It is immutable, so use `dataclasses.replace` to change a
    field.
    """

    #: The scores of the member genes, as sparse genes by modules. Each column's largest absolute score is 1.
    var_scores: sp.csc_array
    #: The scores of the member observations, as sparse observations by modules, scaled in the same way.
    obs_scores: sp.csc_array
    #: The gene threshold at which each module was found. For co-modules, it has a column for each side.
    var_threshold: Array
    #: The observation threshold at which each module was found, in the same shape.
    obs_threshold: Array
    #: The number of seeds that converged to each module.
    n_seeds: Array
    #: The mean number of iterations that those seeds took.
    n_iter: Array
    #: Each module's test statistic, on the scale of a z-score.
    z: Array
    #: About the largest ``z`` that a search of Gaussian noise finds for a module of this size.
    chance: Array
    #: Each module's p-value, or NaN if the significance test is turned off.
    p_value: Array
    #: Genes by modules: the z-scores from which a refinement chose the members, if it used `Context.confidence`.
    var_z: sp.csc_array | None = None
    #: Whether each module is a broad one, which does not compete with the others in a fit. None means that none is.
    is_broad: Array | None = None
    #: For each fitted module, the direction in which an observation must pass its threshold. None means that the run's
    #: direction applies to all.
    obs_direction: Array | None = None
    #: In a tissue, a row for each module: its Moran's I, its spatial p-value, and the size of its neighbourhoods.
    in_space: Array | None = None

    def __len__(self) -> int:
        return len(self.n_seeds)

    def __getitem__(self, which: ArrayLike | slice) -> "Modules":
        if isinstance(which, slice) or np.size(which):
            positions = np.atleast_1d(np.arange(len(self))[which])  # type: ignore[index]
        else:  # an empty array may be of floats, which NumPy refuses as an index
            positions = np.zeros(0, int)
        selected = {}
        for field in fields(self):
            values = getattr(self, field.name)
            if values is not None:
                selected[field.name] = values[:, positions] if sp.issparse(values) else values[positions]
        return Modules(**selected)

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
        """The test statistic relative to what noise can reach, ``z / chance``. Noise stays below about 1."""
        return self.z / self.chance

    @staticmethod
    def concat(parts: Sequence["Modules"]) -> "Modules":
        """Join one or more lists. The result has `var_z` only if all lists with modules have it."""
        # An empty list may lack var_z, or have thresholds of another shape.
        parts = [part for part in parts if len(part)] or parts[:1]
        joined = {}
        for field in fields(Modules):
            pieces = [getattr(part, field.name) for part in parts]
            if any(piece is None for piece in pieces):
                continue
            joined[field.name] = sp.hstack(pieces, format="csc") if sp.issparse(pieces[0]) else np.concatenate(pieces)
        return Modules(**joined)

    @staticmethod
    def empty(n_obs: int, n_vars: int) -> "Modules":
        """A list without modules."""
        var = sp.csc_array((n_vars, 0), dtype=np.float32)
        obs = sp.csc_array((n_obs, 0), dtype=np.float32)
        return unmeasured(var, obs, np.zeros(0), np.zeros(0), n_seeds=0, n_iter=np.zeros(0))

    def dealt(self, n_hands: int) -> list[sp.csc_array]:
        """Split each module's genes into ``n_hands`` groups of about equal strength.

        The genes are assigned to the groups in turn, from the strongest down. Returns a matrix of genes by modules for
        each group. These matrices add up to `var_scores`.
        """
        var = Vectors.from_columns(self.var_scores)
        hand_of_entry = var.ranks() % n_hands
        n_vars = self.var_scores.shape[0]
        return [var.keep(hand_of_entry == hand).to_columns(n_vars) for hand in range(n_hands)]

    def similar(self, min_correlation: float) -> Array:
        """Group similar modules. For each module, returns the position of the one that represents its group.

        That is an earlier module, or else the module itself, so sort the best modules first. Pass the result to
        `merged` to keep one module for each group.

        Two modules are similar if their gene scores have a correlation of at least ``min_correlation``, and their
        observation scores do too. A module with all its signs flipped counts as the same module. The time is linear in
        the number of modules.
        """
        var = Vectors.from_columns(self.var_scores)
        obs = Vectors.from_columns(self.obs_scores)
        return leaders(var, obs, self.var_scores.shape[0], self.obs_scores.shape[0], min_correlation)

    def merged(self, into: Array) -> "Modules":
        """Keep one module for each group.

        ``into`` gives, for each module, the position of the one that represents it, as `similar` and `repeats` return.
        A module that is kept gets the total ``n_seeds`` of its group, and the group's mean ``n_iter``.
        """
        kept, group = np.unique(into, return_inverse=True)
        n_seeds = np.bincount(group, self.n_seeds, len(kept))
        total_steps = np.bincount(group, self.n_seeds * self.n_iter, len(kept))
        mean_steps = self.n_iter[kept].astype(float)  # it stays as it is in a module without seeds
        np.divide(total_steps, n_seeds, out=mean_steps, where=n_seeds > 0)
        return replace(self[kept], n_seeds=n_seeds.astype(np.int64), n_iter=mean_steps)

    def repeats(self) -> Array:
        """For each module, the position of the first with the same thresholds, genes and observations."""
        keys = support_keys(self.var_scores, self.obs_scores, self.var_threshold, self.obs_threshold)
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        return first[inverse]

    def distinct(self) -> "Modules":
        """The list without exact duplicates, which `repeats` identifies."""
        first = self.repeats()
        return self if np.array_equal(first, np.arange(len(self))) else self.merged(first)


def unmeasured(
    var: sp.csc_array, obs: sp.csc_array, t_var: Array, t_obs: Array, *, n_seeds: int, n_iter: Array
) -> Modules:
    """Modules whose ``z``, ``chance`` and ``p_value`` are still NaN, from their scores and thresholds.

    ``var`` has shape ``(n_vars, n_modules)``, and ``obs`` ``(n_obs, n_modules)``. Each module gets ``n_seeds`` seeds.
    """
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
    numbers = np.column_stack([modules.var_threshold, modules.obs_threshold, modules.z, modules.chance])
    hashes = [sha1(row.tobytes(), usedforsecurity=False) for row in numbers]
    for scores in (modules.var_scores, modules.obs_scores):
        for module_hash, (start, stop) in zip(hashes, pairwise(scores.indptr), strict=True):
            module_hash.update(scores.indices[start:stop].astype(np.int32).tobytes())
            module_hash.update(scores.data[start:stop].tobytes())
    return [module_hash.digest() for module_hash in hashes]


def stayed(before: sp.csc_array, after: sp.csc_array, least: float) -> Array:
    """Whether each column of ``after`` has a squared cosine above ``least`` with the same column of ``before``."""
    products = before.multiply(after).sum(0)
    squares_before = before.power(2).sum(0)
    squares_after = after.power(2).sum(0)
    return products**2 > least * squares_before * squares_after
