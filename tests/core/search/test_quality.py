"""The defaults on planted modules and on noise."""

import anndata as ad
import numpy as np
import oracle
import pytest
import samples
import scanpy as sc

import isa_plugins as isa

CASES = {
    "blocks": lambda: isa.datasets.many_modules(n_obs=300, n_vars=400, n_modules=8, noise=1),
    "overlap": lambda: isa.datasets.many_modules(n_obs=500, n_vars=500, n_modules=16, noise=0.5, n_factors=3),
    "20 samples": lambda: samples.bulk(n_obs=20, n_vars=600, coverage=0.8, noise=0.3),
    "types and programs": lambda: samples.cells(n_obs=900, n_vars=800, n_types=3, programs=(0.5, 0.03), depth=900),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("refinement", ["joint", "none"])
def test_each_planted_module_is_found_once(case, refinement):
    adata = CASES[case]()
    isa.tl.isa(adata, refinement=refinement)
    assert adata.varm["isa"].shape == adata.varm["truth"].shape
    assert min(samples.scores(adata)) > 0.85
    assert adata.uns["isa"]["modules"]["p_value"].max() <= 0.05
    if refinement == "none":
        oracle.assert_fixed_points(adata)


def test_scaled_counts_are_treated_as_counts(cells):
    cells.X = sc.pp.scale(cells.X.toarray(), max_value=10)
    isa.tl.isa(cells)
    assert cells.uns["isa"]["params"]["direction"] == ["up", "up"]
    assert min(samples.scores(cells)) > 0.85


def test_a_module_of_log_ratios_goes_both_ways(bulk):
    bulk.X[::2] *= -1
    isa.tl.isa(bulk)
    assert min(samples.scores(bulk)) > 0.9
    assert ((bulk.obsm["isa"] > 0).any(0) & (bulk.obsm["isa"] < 0).any(0)).all()


@pytest.mark.filterwarnings("ignore:No module was found")
@pytest.mark.parametrize("kind", ["gaussian", "counts"])
def test_noise_gives_next_to_nothing_unless_the_test_is_off(kind):
    def noise(seed):
        gaussian = ad.AnnData(np.random.default_rng(seed).normal(size=(60, 300)))
        return gaussian if kind == "gaussian" else samples.cells(programs=(), rng=seed)

    assert sum(isa.tl.isa(noise(seed), copy=True).varm["isa"].shape[1] for seed in range(10)) <= 2
    assert isa.tl.isa(noise(0), n_permutations=0, fusion="correlation", n_seeds=9, copy=True).varm["isa"].shape[1] > 20


@pytest.fixture(scope="module")
def rare():
    adata = isa.datasets.cells(n_obs=6000, n_vars=800, n_types=0, programs=(0.005,), module_size=(30, 30), depth=800)
    return isa.tl.isa(adata, seeding="rare", n_seeds=8, n_permutations=2, copy=True)


def test_rare_seeds_find_a_program_in_thirty_of_six_thousand_cells(rare):
    assert rare.varm["isa"].shape[1] == 1
    assert rare.varm["truth"][rare.varm["isa"] != 0].all()
    assert isa.datasets.recovery(rare.obsm["truth"], rare.obsm["isa"]) > 0.8


def test_a_rare_program_gets_its_weak_genes_too(rare):
    assert min(samples.scores(rare)) > 0.8
