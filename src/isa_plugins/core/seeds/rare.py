"""Seeds for programs in so few observations that no singular vector shows them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..compute.linalg import project_out
from ..search.context import Context
from ..types import Array
from .common import explained_basis, least_skewed_genes, peaks

#: Each gene peaks once in every block of this many observations of like depth.
_BLOCK_SIZE = 200
#: Only this many of the most widely detected genes are used. The peaks of others are single molecules.
_N_GENES = 500
#: For each seed that is asked for, this many observations are tried as the centre of a group.
_CENTRES_PER_SEED = 50


@dataclass(frozen=True)
class RareSeeds:
    """The genes of small groups of observations in which the same genes have their highest values.

    This finds programs of a few tens of cells among many thousands. Two cells are unlikely to be the highest in several
    of the same genes by chance, so such cells have a program in common. The modules found so far are regressed out
    first.
    """

    adaptive = True

    def __call__(self, context: Context, n_seeds: int, rng: np.random.Generator) -> Array:
        basis = explained_basis(context)
        links = _links(_peak_indicators(context, basis, rng))
        groups = _linked_groups(links, n_seeds)
        residuals = project_out(basis, groups.T).T
        return peaks(context.var_z(residuals))


def _peak_indicators(context: Context, basis: Array, rng: np.random.Generator) -> sp.csr_array:
    """1 where a gene's residual on ``basis`` is the highest of its block. Shape ``(n_obs, n_genes_used)``."""
    data = context.data
    n_obs = data.shape[0]
    genes = least_skewed_genes(context, _N_GENES)
    values = data.X[:, genes].toarray() if isinstance(data.X, sp.sparray) else data.X.take(genes, axis=1)
    residuals = np.empty(values.shape, np.float32)
    np.subtract(values, data.moments().mean[genes], out=residuals, casting="unsafe")
    del values  # the next step needs as much memory again
    residuals[np.isnan(residuals)] = 0
    residuals -= basis.dot(basis.T @ residuals)

    shuffled_within_strata = np.lexsort((rng.random(n_obs), data.strata))
    blocks = np.array_split(shuffled_within_strata, max(n_obs // _BLOCK_SIZE, 2))
    rows = np.concatenate([block[residuals[block].argmax(0)] for block in blocks])
    columns = np.tile(np.arange(len(genes)), len(blocks))
    return sp.csr_array((np.ones(len(rows), np.float32), (rows, columns)), residuals.shape)


def _links(indicators: sp.csr_array) -> sp.csr_array:
    """For each pair of observations, the squared number of shared peaks beyond the first. Shape ``(n_obs, n_obs)``."""
    links = sp.csr_array(indicators @ indicators.T)
    links.data = np.maximum(links.data - 1, 0) ** 2
    links.eliminate_zeros()  # most entries are 0, and setdiag would sort them all
    links.setdiag(0)
    return links


def _linked_groups(links: sp.csr_array, n_seeds: int) -> Array:
    """The most strongly linked observations, each with weights for its neighbours. Shape ``(n_obs, n_groups)``.

    There are up to half as many groups as ``n_seeds``. No group is centred on a member of an earlier one.
    """
    max_groups = max(n_seeds // 2, 1)
    centres = np.argsort(-links.sum(1), kind="stable")[: _CENTRES_PER_SEED * n_seeds]
    is_used = np.zeros(links.shape[0], bool)
    groups: list[Array] = []
    for centre in centres:
        if len(groups) == max_groups:
            break
        if is_used[centre]:
            continue
        weights = np.sqrt(links[[centre]].toarray()[0])
        weights[centre] = max(weights.max(), 1)
        is_used |= weights > 0
        groups.append(weights)
    return np.column_stack(groups)
