"""Seeds for programs in so few observations that no singular vector shows them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..search.context import Context
from ..types import Array
from .common import explained, peaks, without

#: Each gene peaks once in every group of this many observations of like depth.
_GROUP = 200
#: The most widely detected genes are used. The peaks of others are single molecules.
_GENES = 500


@dataclass(frozen=True)
class RareSeeds:
    """Small groups of observations in which the same genes peak.

    What the modules so far explain is taken out first. By chance two observations hardly share a
    peak, so those that share several have a program in common, however rare it is.
    """

    adaptive = True

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Array:
        n_obs, basis = context.data.shape[0], explained(context)
        peaked = _peaked(context, basis, rng)
        links = sp.csr_array(peaked @ peaked.T)
        links.data = np.maximum(links.data - 1, 0) ** 2
        links.eliminate_zeros()  # most are, and setdiag sorts all that are left
        links.setdiag(0)
        taken = np.zeros(n_obs, bool)
        groups: list[Array] = []
        for centre in np.argsort(-links.sum(1), kind="stable")[: 50 * n_seeds]:
            if not taken[centre] and len(groups) < max(n_seeds // 2, 1):
                group = np.sqrt(links[[centre]].toarray()[0])
                group[centre] = max(group.max(), 1)
                taken |= group > 0
                groups.append(group)
        return peaks(context.var_z(without(basis, np.column_stack(groups))))


def _peaked(context: Context, basis: Array, rng: np.random.Generator) -> sp.csr_array:
    """Observations by genes: 1 where a gene's residual is the highest of its group."""
    data = context.data
    genes = np.sort(np.argsort(data.moments().skew, kind="stable")[:_GENES])  # rarely detected genes are skewed
    values = data.X[:, genes].toarray() if isinstance(data.X, sp.sparray) else data.X.take(genes, axis=1)
    values = np.subtract(values, data.moments().mean[genes], out=np.empty(values.shape, np.float32), casting="unsafe")
    values[np.isnan(values)] = 0
    values -= basis.dot(basis.T @ values)
    groups = np.array_split(np.lexsort((rng.random(len(values)), data.strata)), max(len(values) // _GROUP, 2))
    rows = np.concatenate([group[values[group].argmax(0)] for group in groups])
    columns = np.tile(np.arange(len(genes)), len(groups))
    return sp.csr_array((np.ones(len(rows), np.float32), (rows, columns)), values.shape)
