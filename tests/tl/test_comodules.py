import inspect

import anndata as ad
import dask.array as da
import mudata
import numpy as np
import oracle
import pandas as pd
import pytest
import samples
import scipy.sparse as sp
from samples import paired

import isa_plugins as isa


def recovered(mdata):
    """The lowest recovery and relevance of either side."""
    both = [(side.varm["truth"], side.varm["comodules"]) for side in (mdata["rna"], mdata["other"])]
    return min(measure(*pair) for pair in both for measure in (isa.datasets.recovery, isa.datasets.relevance))


def count(mdata, **options):
    isa.tl.comodules(mdata, **options)
    return len(mdata.uns["comodules"]["modules"])


def counts(widths, *, shared, seed=0, n=600):
    """Cells whose depth goes together on both sides. Each has a program of its own, and perhaps one that they share."""
    rng, sides = np.random.default_rng(seed), []
    depth, on = rng.normal(0, 0.6, (n, 1)), rng.random((n, 1)) < 0.15 * shared
    for width in widths:
        size, rates = min(width // 5, 40), np.tile(rng.lognormal(0, 1, width) * min(300 / width, 8), (n, 1))
        rates[:, : 2 * size] = rates[:, : 2 * size].clip(0.3)
        rates[:, :size] *= 1 + 5 * on
        rates[:, size : 2 * size] *= 1 + 5 * (rng.random((n, 1)) < 0.2)
        X = rng.poisson(rates * np.exp(depth + rng.normal(0, 0.1, (n, 1))))
        X = np.log1p(X / X.sum(1, keepdims=True) * 1e4) if width > 50 else np.log1p(X)
        sides.append(ad.AnnData(sp.csr_matrix(X, dtype="f4"), varm={"truth": np.arange(width)[:, None] < size}))
    sides[1].var_names = "p" + sides[1].var_names
    return mudata.MuData(dict(zip(("rna", "other"), sides, strict=True)))


def test_the_shared_modules_are_found_and_those_of_one_side_are_not(comodules):
    table = isa.get.modules(comodules)
    assert len(table) == 3
    assert recovered(comodules) > 0.9
    assert isa.datasets.recovery(comodules["rna"].obsm["truth"], comodules.obsm["comodules"]) > 0.85
    assert (table["p_value"] < 1e-3).all()
    assert table["agreement"].between(0.6, 0.95).all()
    np.testing.assert_array_equal(table["n_vars_other"], np.count_nonzero(comodules["other"].varm["comodules"], axis=0))
    np.testing.assert_allclose(comodules.obsm["comodules_activity"].std(0), 1, atol=1e-4)


@pytest.mark.filterwarnings("ignore:No module was found")
def test_sides_that_share_nothing_give_none():
    assert sum(count(paired(n_shared=0, rng=seed)) for seed in range(5)) == 0


@pytest.mark.filterwarnings("ignore:No module was found")
@pytest.mark.parametrize("widths", [(400, 500), (400, 10)])
def test_depth_on_both_sides_gives_none(widths):
    assert sum(count(counts(widths, shared=False, seed=seed)) for seed in range(3)) == 0


@pytest.mark.filterwarnings("ignore:No module was found")
def test_programs_that_each_raise_their_sides_depth_do_not_become_one():
    assert count(counts((400, 10), shared=False, seed=3, n=5000)) == 0


def test_a_level_that_both_sides_share_gives_none():
    mdata, rng = paired(n_shared=0), np.random.default_rng(0)
    level = rng.normal(size=(mdata.n_obs, 1))
    for side in mdata.mod.values():
        side.X = side.X + level * rng.uniform(0.3, 1.5, side.n_vars)
    with pytest.warns(isa.IsaWarning, match="No module"):
        assert count(mdata) == 0
    assert mdata.obsm["comodules"].shape == (mdata.n_obs, 0)


@pytest.mark.parametrize("widths", [(400, 10), (10, 400), (300, 8000)])
def test_narrow_and_wide_sides_of_counts(widths):
    mdata = counts(widths, shared=True)
    assert count(mdata) == 1
    assert recovered(mdata) > 0.8


@pytest.mark.parametrize(
    ("widths", "sizes", "noise"), [((200, 50), (20, 5), 0), ((500, 100), (200, 40), 0.4), ((9, 9), (3, 3), 0.2)]
)
def test_comodules_that_hold_much_of_a_side(widths, sizes, noise):
    rng, on, sides = np.random.default_rng(0), np.arange(200)[:, None] // 40 == [0, 1], {}
    for mod, width, size in zip(("rna", "other"), widths, sizes, strict=True):
        truth = np.arange(width)[:, None] // size == [0, 1]
        X = 1.0 * on @ truth.T + noise * rng.normal(size=(200, width))
        sides[mod] = ad.AnnData(X, var=pd.DataFrame(index=[f"{mod}{j}" for j in range(width)]), varm={"truth": truth})
    assert recovered(isa.tl.comodules(mudata.MuData(sides), copy=True)) > 0.9


def test_one_sides_subtype_is_no_second_comodule():
    mdata = paired(n_obs=1000, n_shared=1, n_own=0)
    within = mdata["rna"].obsm["truth"][:, 0] & (np.arange(1000) % 2 == 0)
    mdata["rna"].X[np.ix_(within, np.flatnonzero(~mdata["rna"].varm["truth"][:, 0])[:20])] += 3
    assert count(mdata) == 1


def test_agreement_is_not_earned_by_fitting_noise():
    mdata = paired(n_shared=0, n_own=0)
    assert count(mdata, n_permutations=0, var_threshold=2, obs_threshold=1.5, fusion="correlation") > 5
    sides = (side.obsm["comodules_activity"] for side in mdata.mod.values())
    assert np.median(np.multiply(*sides).mean(0)) > 0.3
    assert abs(mdata.uns["comodules"]["modules"]["agreement"].median()) < 0.15


def test_missing_values(pair):
    for side in pair.mod.values():
        side.X[np.random.default_rng(0).random(side.shape) < 0.1] = np.nan
    pair["other"].X[3] = np.nan
    assert count(pair) == 3
    assert recovered(pair) > 0.85
    assert not pair.obsm["comodules_activity"][3].any()
    assert np.isfinite(pair.obsm["comodules_activity"]).all()


def test_observations_are_matched_by_name(pair, capsys, monkeypatch):
    monkeypatch.setattr("isa_plugins.host.log.info", print)
    rna, other = pair["rna"], pair["other"]
    shuffled = other[5 + np.random.default_rng(0).permutation(other.n_obs - 5)].copy()
    mixed = mudata.MuData({"rna": rna[:-7].copy(), "other": shuffled})
    isa.tl.comodules(mixed)
    assert "188 observations are in both; 5 only in 'rna' and 7 only in 'other'" in capsys.readouterr().out
    plain = isa.tl.comodules(mudata.MuData({"rna": rna[5:-7].copy(), "other": other[5:-7].copy()}), copy=True)
    for got, expected in ((mixed, plain), *((mixed[mod], plain[mod]) for mod in plain.mod)):
        got, expected = (isa.get.activity(each, key="comodules") for each in (got, expected))
        np.testing.assert_allclose(got.loc[expected.index], expected, atol=1e-3)
        assert not got.drop(expected.index).to_numpy().any()
    pd.testing.assert_frame_equal(
        *(
            isa.get.obs(x, key="comodules").sort_values(["module", "obs"], ignore_index=True)
            for x in (mixed, mixed["other"])
        )
    )


def test_each_side_has_its_own_options(pair):
    pair["other"].layers["flipped"], pair["other"].X = -pair["other"].X, None
    pair["rna"].var["highly_variable"] = np.arange(300) < 250
    isa.tl.comodules(pair, layer={"other": "flipped"}, direction=("up", "down"), normalizer=("genes_first", "standard"))
    assert pair["other"].varm["comodules"].max() == 0 == pair["rna"].varm["comodules"].min()
    assert isa.datasets.recovery(pair["other"].varm["truth"], pair["other"].varm["comodules"]) > 0.9
    assert not pair["rna"].varm["comodules"][250:].any()
    assert pair["other"].uns["comodules"]["params"]["normalizer"] == "standard"
    arguments = isa.get.params(pair)
    assert set(arguments) == set(inspect.signature(isa.tl.comodules).parameters) - {
        "mdata",
        "key_added",
        "n_jobs",
        "copy",
    }
    again = isa.tl.comodules(pair, **arguments, copy=True, n_jobs=1)
    np.testing.assert_array_equal(again.obsm["comodules"], pair.obsm["comodules"])


def test_given_thresholds_yield_fixed_points(pair):
    assert count(pair, var_threshold=(2, [1.8, 2.2]), obs_threshold=1.5, normalizer="standard", obs_direction="up") == 3
    maps = [oracle.normalize(side.X, "standard") for side in pair.mod.values()]
    first, second = (side.varm["comodules"] for side in pair.mod.values())
    for k, t in enumerate(pair["other"].uns["comodules"]["modules"]["var_threshold"]):
        ends = oracle.ping_pong(maps, first[:, k], (2, t), 1.5)
        for end, stored in zip(ends, (first, second, pair.obsm["comodules"]), strict=True):
            np.testing.assert_allclose(end, stored[:, k], atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"seeding": "random", "n_seeds": 400},
        {"seeding": "residual", "fusion": "agglomerative", "refinement": "joint"},
        {"seeding": ["rare", "spectral"], "direction": "both"},
        {"threshold": {"other": "zscore"}, "weight": "binary", "obs_direction": "up", "refinement": "joint"},
        {"sample_size": 150},
    ],
    ids=str,
)
def test_other_plugins_and_a_sample(pair, options):
    isa.tl.comodules(pair, **options)
    assert isa.datasets.recovery(pair["other"].varm["truth"], pair["other"].varm["comodules"]) > 0.7
    assert isa.datasets.recovery(pair["rna"].obsm["truth"], pair.obsm["comodules"]) > 0.6


def test_a_known_feature_of_either_side_seeds_its_comodule(pair):
    for side in pair.mod.values():
        truth = side.varm["truth"][:, [0]]
        assert count(pair, seeding={"name": "genes", "genes": list(side.var_names[truth[:, 0]])}) == 1
        assert isa.datasets.recovery(truth, side.varm["comodules"]) > 0.85


def test_lazy_sides_in_another_order(pair):
    eager = mudata.MuData({"rna": pair["rna"], "other": pair["other"][::-1].copy()})
    lazy = eager.copy()
    for side in lazy.mod.values():
        side.X = da.from_array(side.X, chunks=(64, -1))
    for mdata in (eager, lazy):
        isa.tl.comodules(mdata, sample_size=160)
    np.testing.assert_allclose(lazy.obsm["comodules_activity"], eager.obsm["comodules_activity"], atol=1e-3)
    assert isa.datasets.recovery(lazy["other"].obsm["truth"], lazy["other"].obsm["comodules"]) > 0.8


def test_a_batch_that_both_sides_feel_is_set_aside(pair, tmp_path):
    pair["other"].obs["run"] = np.where(np.arange(200) % 3, "a", "b")
    for side in pair.mod.values():
        side.X[::3, :25] += 2
    assert count(pair) == 4
    assert count(pair, batch_key="run") == 3
    assert recovered(pair) > 0.85
    assert isa.get.batches(pair)["holds"].all()
    assert isa.get.batch_effects(pair).loc["b", "higher"].str.contains("gene|feature").all()
    query = isa.tl.score(samples.bare(pair["other"]), pair, copy=True)
    np.testing.assert_allclose(query.obsm["comodules_activity"], pair["other"].obsm["comodules_activity"], atol=1e-3)
    isa.report(pair, tmp_path / "a.html")
    isa.get.to_csv(pair, tmp_path)


def test_a_mask_of_observations(pair):
    pair["rna"].obs["kept"] = np.arange(200) >= 20
    for mask in ("kept", np.arange(200) >= 20):
        isa.tl.comodules(pair, mask_obs=mask)
        np.testing.assert_array_equal(pair.obsm["comodules_activity"].any(1), np.arange(200) >= 20)


def renamed(mdata, names):
    mdata["other"].obs_names = names
    return mdata


def with_first_names(pair, *names):
    sides = {mod: side.copy() for mod, side in pair.mod.items()}
    for side, name in zip(sides.values(), names, strict=True):
        side.obs_names = [name, *side.obs_names[1:]]
    return mudata.MuData(sides)


@pytest.mark.parametrize(
    "names", [("MCF7", "mcf-7"), ("AAAC-1", "AAAC.1"), ("line 1", "line\xa01"), ("Z\xfcrich", "Zu\u0308rich")]
)
def test_names_that_nearly_match_are_shown_and_not_paired(pair, names):
    mdata = with_first_names(pair, *names)
    with pytest.warns(isa.IsaWarning, match="not named alike") as caught:
        isa.tl.comodules(mdata)
    assert any(f"{names[0]!a} and {names[1]!a}" in str(warning.message) for warning in caught)
    assert not any(side.obsm["comodules_activity"][0].any() for side in mdata.mod.values())


@pytest.mark.filterwarnings("error::isa_plugins.IsaWarning")
def test_names_with_other_numbers_are_no_near_match(pair):
    assert count(with_first_names(pair, "well_1_11", "well_11_1"))


@pytest.mark.filterwarnings("ignore:.*names are not unique")
@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"mods": ["rna", "atac"]}, "no modality 'atac'. The modalities are: 'rna', 'other'"),
        (None, {"mods": "rna"}, "two different modalities"),
        (None, {"mods": ("rna", "rna")}, "two different modalities"),
        (lambda m: m.mod.update(third=m["rna"].copy()), {}, "two different modalities; got None"),
        (lambda m: renamed(m, "x" + m.obs_names), {}, "0 observations in common.*'other' has xobs0"),
        (lambda m: renamed(m, m.obs_names.str.upper()), {}, "only in case.*'obs0' and 'OBS0'.* and 197 more"),
        (lambda m: renamed(m, [*m.obs_names[:9], *"x" + m.obs_names[9:]]), {}, "9 observations in common"),
        (lambda m: renamed(m, [*m.obs_names[1:], "obs1"]), {}, "'other' repeats these: obs1"),
        (lambda m: m["other"].X[5:].fill(np.nan), {}, "Only 5 observations have values"),
        (lambda m: m["other"].X[0].fill(np.inf), {}, "In 'other': The data holds infinite"),
        (None, {"mask_obs": np.arange(200) < 4}, "Only 4 observations"),
        (None, {"layer": "counts"}, "In 'rna': There is no layer"),
        (None, {"layer": {"atac": "counts"}}, "layer is given for 'atac'"),
        (None, {"direction": ("up", "left")}, "direction must be"),
        (None, {"obs_direction": "left"}, "obs_direction must be"),
        (None, {"batch_key": "donor"}, "not a column of obs"),
        (None, {"key_added": "rna"}, "name of a modality"),
        (None, {"refinement": lambda modules, context: context.activities(None)}, "co-modules have two"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(pair, change, options, message):
    if change:
        change(pair)
    with pytest.raises(ValueError, match=message):
        isa.tl.comodules(pair, **options)
    for holder in (pair, *pair.mod.values()):
        assert not [name for name in (*holder.uns, *holder.obsm, *holder.varm) if "comodules" in name]


def test_each_tool_names_the_other_for_the_wrong_kind_of_object(pair):
    with pytest.raises(TypeError, match=r"mudata\.MuData"):
        isa.tl.comodules(pair["rna"])
    with pytest.raises(TypeError, match=r"tl\.comodules"):
        isa.tl.isa(pair)
    with pytest.raises(KeyError, match=r"tl\.comodules"):
        isa.get.modules(pair)


def test_a_view_leaves_its_parent_alone(pair):
    view = pair[:180]
    assert count(view) == 3
    assert view["rna"].varm["comodules"].shape == (300, 3)
    assert not [holder for holder in (pair, *pair.mod.values()) if "comodules" in holder.uns]


def test_a_second_run_removes_what_the_first_left_in_another_modality(pair):
    third = pair["other"].copy()
    third.var_names = "third" + third.var_names
    mdata = mudata.MuData({**pair.mod, "third": third})
    isa.tl.comodules(mdata, ["rna", "other"])
    isa.tl.comodules(mdata, ["third", "rna"])
    assert "comodules" not in {**mdata["other"].uns, **mdata["other"].varm, **mdata["other"].obsm}
    assert list(isa.get.genes(mdata, 0)["mod"].unique()) == ["third", "rna"]


def test_sides_that_disagree_about_the_sample():
    pair, donors = samples.paired(), np.repeat(["a", "b"], 100)
    pair["rna"].obs["donor"], pair["other"].obs["donor"] = donors, np.char.upper(donors)
    isa.tl.comodules(pair, n_seeds=8)
    pair["other"].obs["donor"] = np.roll(donors, 10)
    with pytest.warns(isa.IsaWarning, match="'donor' of 20 observations"):
        isa.tl.comodules(pair, n_seeds=8)


def test_a_modalitys_column_wins_over_its_stale_copy():
    pair = samples.paired()
    pair.obs["rna:keep"], pair["rna"].obs["keep"] = True, np.arange(200) >= 20
    isa.tl.comodules(pair, mask_obs="rna:keep", n_seeds=8)
    assert np.array_equal(pair.obsm["comodules_activity"].any(1), np.arange(200) >= 20)
