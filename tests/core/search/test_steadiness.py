"""The modules stay put when the data is reordered, rounded otherwise, or a little thinned."""

import numpy as np
import pytest
import scanpy as sc
import scipy.sparse as sp

import isa_plugins as isa


def blood():
    return sc.datasets.pbmc68k_reduced().raw.to_adata()


def log_ratios():
    """Modules on a background of diffuse covariance, as real samples have."""
    adata, rng = (
        isa.datasets.many_modules(n_obs=120, n_vars=800, n_modules=12, coverage=0.5, noise=0.7),
        np.random.default_rng(0),
    )
    adata.X += (rng.normal(size=(120, 30)) / np.arange(6, 36)) @ rng.normal(size=(30, 800))
    return adata


def genes(adata):
    return isa.tl.isa(adata, mask_var=None, copy=True).varm["isa"] != 0


def agreement(first, second):
    return (isa.datasets.recovery(first, second) + isa.datasets.recovery(second, first)) / 2


@pytest.mark.parametrize("make", [blood, log_ratios])
def test_order_rounding_and_a_few_observations_do_not_matter(make):
    adata, rng = make(), np.random.default_rng(0)
    found = genes(adata)
    assert found.shape[1] >= 8
    rows, columns = map(rng.permutation, adata.shape)
    moved = adata[rows][:, columns].copy()
    values = moved.X.data if sp.issparse(moved.X) else moved.X
    values *= 1 + np.float32(2**-23) * rng.integers(-1, 2, values.shape).astype(np.float32)
    assert agreement(found, genes(moved)[np.argsort(columns)]) > 0.95
    assert agreement(found, genes(adata[rng.random(adata.n_obs) > 0.05].copy())) > 0.75
