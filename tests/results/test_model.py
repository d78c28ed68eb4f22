"""Modules that are any mix of a fit's profiles, and modules with a direction of their own."""

from dataclasses import replace

import numpy as np
import pytest
import samples

import isa_plugins as isa
from isa_plugins.results.layout import Matrices, storable, text_index
from isa_plugins.results.read import Result
from isa_plugins.results.writing.write import write

#: Three profiles by five modules.
MIX = np.array([[1, 0, 0.5, -1, 0.3], [0, 1, 2, 0.25, -0.7], [0, 0, -0.5, 0, 1.5]])


def rescored(reference, adata, module=None):
    return isa.tl.score(samples.bare(adata), reference, module, copy=True)


def mixed(adata):
    """The same data with the modules of `MIX` in place of its three."""
    result = Result(adata, "isa")
    model = result.model
    raw = (result.activity * model.activity_std + model.activity_mean) @ MIX
    activity = ((raw - raw.mean(0)) / raw.std(0)).astype(np.float32)
    like = np.array([0, 1, 1, 0, 2])
    model = replace(
        model.part(like), columns=None, mix=model.mixing() @ MIX, activity_mean=raw.mean(0), activity_std=raw.std(0)
    )
    table = storable(result.modules.iloc[like].set_axis(text_index(list("abcde"), "module")))
    matrices = Matrices(result.var_scores[:, like], obs_scores=result.obs_scores[:, like], activity=activity)
    out = samples.bare(adata)
    write(out, "isa", matrices, model, modules=table, params=result.entry("params"))
    return out


@pytest.mark.parametrize("batch_key", [None, "batch"])
def test_any_mix_of_profiles_scores_as_stored(cells, reloaded, batch_key):
    cells.obs["batch"] = np.resize(["a", "b"], cells.n_obs)
    adata = reloaded(mixed(isa.tl.isa(cells, batch_key=batch_key, copy=True)))
    activity = isa.get.activity(adata)
    edited = isa.tl.edit(adata, drop="a", merge={"both": ["c", "d"]}, copy=True)
    for source, module, expected in (
        (adata, None, activity),
        (adata, ["e", "d"], activity[["e", "d"]]),
        (rescored(adata, cells, ["e", "d"]), "d", activity[["d"]]),
        (reloaded(isa.get.reference(adata, ["e", "c"])), None, activity[["e", "c"]]),
        (reloaded(edited), None, isa.get.activity(edited)),
    ):
        np.testing.assert_allclose(rescored(source, cells, module).obsm["isa_activity"], expected, atol=1e-3)


def test_a_query_has_members_in_each_modules_own_direction(analysed_bulk, reloaded):
    table = analysed_bulk.uns["isa"]["modules"]
    table["obs_direction"] = ["up", "down", "both", "down"]
    table["obs_threshold"] = 0.5
    query = rescored(reloaded(analysed_bulk), analysed_bulk, [2, 0, 1])
    both, up, down = query.obsm["isa_activity"].T
    np.testing.assert_array_equal(query.obsm["isa"].T != 0, [np.abs(both) > 0.5, up > 0.5, down < -0.5])
    assert (query.obsm["isa"] < 0).any(0).tolist() == [True, False, True]


def test_a_merged_module_has_its_parts_direction_or_that_of_the_run(analysed_bulk, reloaded):
    analysed_bulk.uns["isa"]["modules"]["obs_direction"] = ["down", "down", "up", "down"]
    edited = isa.tl.edit(reloaded(analysed_bulk), merge={"alike": [0, 1], "unlike": [2, 3]}, copy=True)
    assert list(isa.get.modules(edited)["obs_direction"]) == ["down", "both"]
