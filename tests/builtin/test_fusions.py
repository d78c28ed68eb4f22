import numpy as np
import pytest
import samples
from samples import PLAIN

import isa_plugins as isa

SCAN = PLAIN | {"var_threshold": [1.2, 1.5, 1.8], "obs_threshold": [0.8, 1.2], "n_seeds": 60, "direction": "up"}


def largest_likeness(adata):
    both = np.minimum(np.corrcoef(adata.varm["isa"].T), np.corrcoef(adata.obsm["isa"].T))
    return both[np.triu_indices(len(both), 1)].max()


@pytest.mark.parametrize(("fusion", "limit"), [("correlation", 0.9), ("agglomerative", 0.8)])
def test_near_identical_fixed_points_are_merged(bulk, fusion, limit):
    isa.tl.isa(bulk, **SCAN | {"fusion": "none"})
    assert largest_likeness(bulk) > 0.99
    isa.tl.isa(bulk, **SCAN | {"fusion": fusion})
    assert largest_likeness(bulk) < limit
    assert samples.scores(bulk)[0] > 0.95


def test_correlation_loses_no_seed(bulk):
    isa.tl.isa(bulk, **SCAN, polish=False)
    assert bulk.uns["isa"]["modules"]["n_seeds"].sum() == bulk.uns["isa"]["seeds"]["converged"]


def test_only_rough_modules_are_polished_and_all_keep_their_places(bulk):
    steps, seen = [], {}

    def fusion(candidates, context):
        exact, origin = context.polish(candidates[:6])
        mixed = isa.Modules.concat([exact[:2], candidates[origin[2:4]], exact[4:]])
        steps.clear()
        seen.update(exact=exact, again=context.polish(exact)[0], steps=len(steps), mixed=context.polish(mixed))
        return exact

    isa.tl.isa(bulk, **SCAN | {"fusion": fusion, "weight": lambda scores: steps.append(1) or scores})
    assert seen["steps"] == 0
    assert seen["mixed"][1].tolist() == list(range(6))
    for modules in (seen["again"], seen["mixed"][0]):
        np.testing.assert_allclose(modules.var_scores.toarray(), seen["exact"].var_scores.toarray(), atol=1e-4)


def test_one_seed_at_many_thresholds_is_not_recurrent(bulk):
    options = SCAN | {"fusion": "agglomerative", "seeding": lambda *_: bulk.varm["truth"][:, [2, 3, 3]]}
    isa.tl.isa(bulk, **options)
    assert bulk.varm["isa"].shape[1]
    assert not (bulk.varm["isa"] != 0)[~bulk.varm["truth"][:, 3]].any()


def test_agglomerative_keeps_recurrent_fixed_points_only():
    adata = samples.bulk(noise=1.5)
    isa.tl.isa(adata, **SCAN)
    assert adata.uns["isa"]["modules"]["n_seeds"].min() == 1
    isa.tl.isa(adata, **SCAN | {"fusion": isa.builtin.Agglomerative(min_seeds=5)})
    assert adata.uns["isa"]["modules"]["n_seeds"].min() >= 5
