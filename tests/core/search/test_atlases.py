"""Subtypes, and types that are too rare for the sample."""

import anndata as ad
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp

import isa_plugins as isa
from isa_plugins.core.blocks import rows
from isa_plugins.core.seeds.subtypes import last_subtype_seeds


def counts(active, n_vars=400, size=20):
    rng = np.random.default_rng(0)
    base, truth = rng.lognormal(0, 1, n_vars), np.zeros((n_vars, active.shape[1]), bool)
    chosen = rng.permutation(np.argsort(base)[n_vars // 2 :])[: size * active.shape[1]]
    truth[chosen, np.arange(len(chosen)) % active.shape[1]] = True
    rates = base * 6.0 ** (1.0 * active @ truth.T)
    X = rng.poisson(rates * (rng.lognormal(np.log(600), 0.3, len(rates)) / rates.sum(1))[:, None])
    X = sp.csr_matrix(np.log1p(X * 1e4 / X.sum(1, keepdims=True)), dtype=np.float32)
    return ad.AnnData(X, obsm={"truth": active}, varm={"truth": truth})


def types(n_rare):
    return np.eye(4, dtype=bool)[np.random.default_rng(1).permutation(np.r_[np.arange(12_000) % 3, np.full(n_rare, 3)])]


def test_a_type_that_the_sample_lacks_is_found_in_ten_passes(monkeypatch):
    adata = counts(types(20))
    isa.tl.isa(adata, sample_size=600)
    assert adata.varm["isa"].shape[1] == 4
    assert isa.datasets.recovery(adata.varm["truth"][:, 3:], adata.varm["isa"]) > 0.8
    assert isa.datasets.recovery(adata.obsm["truth"], adata.obsm["isa"]) > 0.9
    assert np.array_equal(adata.varm["isa_confidence"] > 0.5, adata.varm["isa"] != 0)
    passes, on_dask = [], rows._delayed_results
    monkeypatch.setattr(rows, "_delayed_results", lambda X, jobs: passes.append(len(jobs)) or on_dask(X, jobs))
    lazy = isa.tl.isa(ad.AnnData(da.from_array(adata.X, (3000, -1))), sample_size=600, copy=True)
    assert np.array_equal(lazy.varm["isa"] != 0, adata.varm["isa"] != 0)
    assert 0 < sum(count > 1 for count in passes) <= 10


@pytest.mark.filterwarnings("ignore:No module was found")
@pytest.mark.parametrize("n_types", [0, 3])
def test_picking_the_worst_cells_makes_no_module(n_types):
    active = types(0)[:, :3] * bool(n_types)
    assert isa.tl.isa(counts(active), sample_size=1000, copy=True).varm["isa"].shape[1] == n_types


def test_the_user_is_told_if_rare_cells_fill_their_room():
    with pytest.warns(isa.IsaWarning, match="larger sample_size"):
        isa.tl.isa(counts(types(100)), sample_size=400)


def test_subtypes_name_their_parents():
    rng = np.random.default_rng(0)
    kind, sub_, state = rng.integers(4, size=1500), rng.random(1500) < 0.3, rng.random(1500) < 0.15
    adata = counts(np.column_stack([kind[:, None] == np.arange(4), sub_ & (kind == 0), sub_ & (kind == 1), state]))
    isa.tl.isa(adata)
    table = isa.get.modules(adata).iloc[(1.0 * adata.varm["truth"].T @ adata.varm["isa"]).argmax(1)]
    assert list(table["parent"]) == ["", "", "", "", *table.index[:2], ""]
    lines = [text.get_text().partition(":")[0] for text in isa.pl.tree(adata, show=False).texts]
    assert lines[lines.index(table.index[0]) + 1] == table.index[4]


def test_the_last_subtype_of_a_type_is_seeded_by_the_cells_that_the_others_leave():
    cell = np.arange(900)
    subtype = np.where(cell < 300, np.minimum(cell // 135, 2), -1)
    adata = counts(np.column_stack([cell < 300, subtype[:, None] == np.arange(3)]))
    seeds = []

    def capture(modules, context):
        for known in (3, 4):
            seeds.append(last_subtype_seeds(adata.obsm["truth"].T[:known].astype(np.float32), context).T)
        return modules, None

    isa.tl.isa(adata, refinement=capture)
    (of_last,), of_none = seeds
    assert adata.varm["truth"][np.argsort(-of_last)[:15], 3].all()
    assert len(of_none) == 0
