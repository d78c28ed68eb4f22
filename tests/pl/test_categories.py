"""The colours, the order and the legends of labels."""

import copy
import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.legend import Legend

import isa_plugins as isa

STAGES = ["start", "early", "mid", "late", "end"]


def labelled(adata, names, **options):
    return pd.Categorical.from_codes(np.arange(adata.n_obs) % len(names), names, **options)


def legends(ax):
    """For each legend's title, the colour of each label."""
    return {
        legend.get_title().get_text(): {
            text.get_text(): to_hex(patch.get_facecolor())
            for text, patch in zip(legend.get_texts(), legend.get_patches(), strict=True)
        }
        for legend in ax.findobj(Legend)
    }


def band(ax, i=0):
    """The colours of a band's runs, from left to right."""
    return [colour for colour, _ in itertools.groupby(map(to_hex, ax.child_axes[1 + i].images[0].get_array()[0]))]


def ticks(ax):
    return [text.get_text() for text in ax.get_xticklabels()]


@pytest.mark.parametrize("n_labels", [10, 44, 200])
def test_each_label_has_its_own_colour_and_each_annotation_its_legend(analysed, n_labels):
    analysed.obs["type"] = labelled(analysed, [f"t{i}" for i in range(n_labels)])
    ax = isa.pl.summary(analysed, ["type", "state"], show=False)
    found = legends(ax)
    assert {title: len(own) for title, own in found.items()} == {"type": n_labels, "state": 2}
    assert len({*found["type"].values(), *found["state"].values()}) == n_labels + 2
    assert band(ax) == list(found["type"].values())
    assert set(band(ax, 1)) == set(found["state"].values())


def test_more_labels_than_a_legend_can_list(analysed):
    analysed.obs["barcode"] = analysed.obs_names
    ax = isa.pl.summary(analysed, ["state", "barcode"], show=False)
    assert len(set(band(ax, 1))) == len(band(ax, 1)) > 390
    assert list(legends(ax)["barcode"])[200].endswith(" more")


def test_scanpys_colours_are_used_and_nothing_is_written(analysed):
    analysed.obs["stage"] = labelled(analysed, ["a", "b", "c"]).set_categories(["a", "absent", "b", "c"])
    analysed.uns["stage_colors"] = np.array(["#332288", "black", "tab:orange", "#00ff00ff"])
    obs, keys, stored = analysed.obs.copy(), set(analysed.uns), copy.copy(analysed.uns["stage_colors"])
    ax = isa.pl.summary(analysed, ["state", "stage"], show=False)
    found = legends(ax)
    assert found["stage"] == {"a": "#332288", "b": "#ff7f0e", "c": "#00ff00"}
    assert set(band(ax, 1)) == set(found["stage"].values())
    assert "#332288" not in found["state"].values()
    assert analysed.obs.equals(obs)
    assert (set(analysed.uns), list(analysed.uns["stage_colors"])) == (keys, list(stored))


@pytest.mark.parametrize("stored", [["red"], ["grey"] * 5, ["no colour"] * 5, None])
def test_stored_colours_that_do_not_tell_the_labels_apart(analysed, stored):
    analysed.obs["stage"], analysed.uns["stage_colors"] = labelled(analysed, STAGES), stored
    assert len(set(legends(isa.pl.summary(analysed, "stage", show=False))["stage"].values())) == 5


def test_the_colours_of_a_modality(comodules):
    comodules["rna"].uns["state_colors"] = ["#000000", "#ff0000"]
    for name in ("state", "rna:state"):
        assert legends(isa.pl.summary(comodules, name, show=False))[name] == {"off": "#000000", "on": "#ff0000"}


def test_a_label_keeps_its_colour_whichever_modules_are_drawn(analysed):
    analysed.obs["type"] = labelled(analysed, list("abcdef"))
    first, second = (legends(isa.pl.summary(analysed, "type", module, show=False)) for module in (0, [1, 2]))
    assert first == second


def test_missing_labels_numbers_and_underscores(analysed):
    analysed.obs["type"] = labelled(analysed, ["_a", "b", "gone"]).remove_categories("gone")
    analysed.obs["depth"] = np.arange(400.0)
    found = legends(isa.pl.summary(analysed, ["type", "depth"], show=False))
    assert set(found["type"]) == {"_a", "b", "missing"}
    assert list(found["depth"])[::4] == ["0", "399"]


@pytest.mark.parametrize(("names", "ordered"), [(STAGES, True), (STAGES, False), (list("abcde"), True)])
def test_the_order_of_categories_is_kept(analysed, names, ordered):
    analysed.obs["stage"] = labelled(analysed, names, ordered=ordered)
    ax = isa.pl.summary(analysed, "stage", show=False)
    assert band(ax) == [legends(ax)["stage"][name] for name in names]
    assert list(legends(isa.pl.summary(analysed, ["state", "stage"], show=False))["stage"]) == names
    assert ticks(isa.pl.activity(analysed, "stage", show=False)) == names

    analysed.obsm["spatial"] = analysed.obsm["X_umap"]
    assert [panel.get_ylabel() for panel in isa.pl.spatial(analysed, 0, library_key="stage", show=False)] == names

    analysed.obs["donor"] = labelled(analysed, list("uvwxyz"))
    isa.tl.contrast(analysed, "stage", sample="donor")
    assert ticks(isa.pl.contrast_map(analysed, show=False)) == names[1:]
    analysed.obs["drug"] = analysed.obs["donor"].isin(list("uvw"))
    isa.tl.contrast(analysed, "drug", sample="donor", groupby="stage")
    assert ticks(isa.pl.contrast_map(analysed, show=False)) == names


def test_batches_keep_their_order(cells):
    cells.obs["stage"] = labelled(cells, STAGES)
    isa.tl.isa(cells, batch_key="stage")
    assert ticks(isa.pl.batches(cells, show=False)) == STAGES


def test_groups_without_an_order_go_by_similarity(analysed):
    is_on = analysed.obs["state"] == "on"
    analysed.obs["type"] = pd.Categorical(np.array(list("abcd"))[2 * (np.arange(400) % 2) + is_on])
    assert set(ticks(isa.pl.activity(analysed, "type", show=False))[:2]) in ({"a", "c"}, {"b", "d"})
