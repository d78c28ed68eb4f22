"""A sample's level gives no module, and hides none. Few cells are tested as many are."""

import anndata as ad
import numpy as np
import pytest
import scipy.sparse as sp

import isa_plugins as isa
from isa_plugins.core.matrix.data import Data

pytestmark = pytest.mark.filterwarnings("ignore:No module was found")


def counts(rng, rates, total):
    sizes = total * rng.lognormal(0, 0.5, (len(rates), 1))
    return rng.poisson(rng.gamma(10, sizes * rates / rates.sum(1, keepdims=True) / 10))


def flat_rates(rng, n_obs):
    return np.tile(rng.lognormal(0, 2.2, 1000), (n_obs, 1))


def voom(values):
    return np.log2((values + 0.5) / (values.sum(1, keepdims=True) + 1) * 1e6)


def arrays(rng, spread=0.15):
    values = rng.normal(0, 1.5, 1000) + rng.normal(size=(60, 1000)) * rng.lognormal(-0.7, 0.3, 1000)
    return 7 + values * rng.lognormal(0, spread, (60, 1)) + rng.normal(0, 0.3, (60, 1))


def thinned_ratios(rng):
    values = rng.normal(size=(100, 1000)) + rng.normal(0, 0.3, (100, 1))
    return sp.csr_matrix(values * (abs(values) > 1.5))


NOISE = {
    "voom": lambda rng: voom(counts(rng, flat_rates(rng, 60), 1e6)),
    "unscaled": lambda rng: np.log1p(counts(rng, flat_rates(rng, 60), 1e6)),
    "level": lambda rng: arrays(rng, 0),
    "floor": lambda rng: np.maximum(arrays(rng, 0), 6),
    "floor and spread": lambda rng: np.maximum(arrays(rng), 6),
    "sparse": thinned_ratios,
}


@pytest.mark.parametrize("batch_key", [None, "batch"])
@pytest.mark.parametrize("case", NOISE)
def test_levels_give_no_module(case, batch_key):
    adata = ad.AnnData(NOISE[case](np.random.default_rng(0)))
    adata.obs["batch"] = np.arange(adata.n_obs) % 2
    isa.tl.isa(adata, batch_key=batch_key)
    assert adata.uns["isa"]["params"]["depth_from"] == "levels"
    assert adata.varm["isa"].shape[1] == 0


def test_a_broad_module_is_no_level():
    X = np.random.default_rng(0).normal(size=(60, 1000))
    X[:30, :400] += 2
    assert not Data(X).depth_model.levels.size


def test_a_module_that_goes_with_a_level_is_found():
    rng = np.random.default_rng(0)
    X = rng.normal(7, 1.5, 1000) + rng.normal(0, 0.3, (40, 1000))
    X[:20] -= 0.3
    X[:20, :50] += 2
    adata = ad.AnnData(X)
    isa.tl.isa(adata, refinement="none")
    assert adata.uns["isa"]["params"]["depth_from"] == "levels"
    assert ((adata.varm["isa"][:50] != 0).sum(0) >= 45).any()


def test_null_searches_admit_modules_of_few_cells():
    rng = np.random.default_rng(0)
    rates = np.full((8, 1000), 0.5)
    rates[:4, :100] *= 10
    values = rng.poisson(rates)
    adata = ad.AnnData(np.log1p(values / values.sum(1, keepdims=True) * 1e4))
    n_found = 0
    for seed in range(10):  # null searches are random, and four in five admit this module
        isa.tl.isa(adata, refinement="none", rng=seed)
        n_found += ((adata.varm["isa"][:100] != 0).sum(0) >= 70).any()
    assert adata.uns["isa"]["params"]["data_kind"] == "counts"
    assert n_found >= 6


@pytest.mark.parametrize("kind", ["counts", "continuous"])
def test_data_kind_overrules_and_is_recorded(kind):
    adata = ad.AnnData(arrays(np.random.default_rng(0)))
    isa.tl.isa(adata, data_kind=kind, n_seeds=10)
    assert isa.get.params(adata)["data_kind"] == kind
    assert adata.uns["isa"]["params"]["count_like"] == (kind == "counts")


def test_an_unknown_kind_is_refused():
    with pytest.raises(ValueError, match="data_kind must be 'counts', 'continuous'"):
        isa.tl.isa(ad.AnnData(np.eye(5)), data_kind="cells")


def test_two_groups_of_five_are_found_where_library_size_goes_with_them_by_chance():
    rng = np.random.default_rng(0)
    base = rng.lognormal(0, 2.2, 6000)
    changed = rng.permutation(np.flatnonzero(base > np.median(base)))[:300]
    rate = np.tile(base, (10, 1))
    rate[:5, changed[:150]] *= 5
    rate[5:, changed[150:]] *= 5
    library_size = 2e7 * np.exp([0.5, 0.3, 0.2, 0, -0.1, 0.2, 0, -0.2, -0.4, -0.5])[:, None]
    counts = rng.poisson(rng.gamma(20, rate / rate.sum(1, keepdims=True) * library_size / 20))
    adata = ad.AnnData(np.log2((counts + 0.5) / (counts.sum(1, keepdims=True) + 1) * 1e6).astype(np.float32))
    isa.tl.isa(adata)
    truth = np.column_stack([np.isin(np.arange(6000), genes) for genes in np.split(changed, 2)])
    assert isa.datasets.recovery(truth, adata.varm["isa"]) > 0.6
