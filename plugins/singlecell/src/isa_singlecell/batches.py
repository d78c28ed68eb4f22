"""A normalizer and a null model that respect batches."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

import isa_plugins as isa
from isa_plugins.hookspecs import Array, Matrix


@dataclass(frozen=True)
class BatchNormalizer:
    """Centre each gene within each batch, then scale as ``genes_first`` does."""

    key: str = "batch"

    def __call__(self, data: isa.Data) -> tuple[isa.Scaling, isa.Scaling]:
        batches = _batches(data, self.key)
        moments = data.moments(batches)
        spread = np.sqrt((moments.n * moments.std**2).sum(0))
        genes = isa.Scaling(groups=batches, groups_from=self.key, var_center=moments.mean, var_scale=spread)
        return replace(genes, standardize_obs=True), genes


@dataclass(frozen=True)
class BatchNull:
    """Permute each gene among the cells of one batch and of similar depth."""

    key: str = "batch"

    def __call__(self, data: isa.Data, rng: np.random.Generator) -> Matrix:
        groups = _batches(data, self.key) * (data.strata.max() + 1) + data.strata
        members, matrix = np.argsort(groups, kind="stable"), sp.csc_array(data.X, copy=True)
        destination = np.empty_like(members)
        for start, stop in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
            destination[members] = np.argsort(groups + rng.random(len(groups)))
            matrix.indices[start:stop] = destination[matrix.indices[start:stop]]
        return matrix.tocsr() if sp.issparse(data.X) else matrix.toarray()


def codes(data: isa.Data, key: str) -> Array:
    """A code for each observation's label, and -1 where it has none."""
    if key not in data.obs:
        raise ValueError(f"obs has no column {key!r}. Set the option key to one of: {', '.join(map(str, data.obs))}")
    return pd.factorize(data.obs[key])[0]


def _batches(data: isa.Data, key: str) -> Array:
    batches = codes(data, key)
    if (batches < 0).any():
        raise ValueError(f"obs[{key!r}] is missing for {(batches < 0).sum()} cells. Fill it in, or use mask_obs")
    return batches
