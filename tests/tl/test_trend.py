"""Modules along time."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import isa_plugins as isa
from isa_plugins.cli import main

SHAPES = {"falling": 0, "transient": 0.4, "rising": 1}


@pytest.fixture(scope="module")
def _course():
    """Five programs of ten genes. The last rises in one branch only."""
    rng = np.random.default_rng(0)
    time = rng.random(800)
    branch = np.resize(["left", "right"], 800)
    curves = [np.exp(-4 * time), np.exp(-(((time - 0.4) / 0.12) ** 2)), time**2, 0 * time, time * (branch == "left")]
    X = 2 * np.repeat(np.column_stack(curves), 10, axis=1) + rng.normal(5, 0.7, (800, 50))
    adata = ad.AnnData(X.astype(np.float32), var=pd.DataFrame(index=[f"G{j}" for j in range(50)]))
    adata.obs["time"], adata.obs["branch"] = time, branch
    isa.tl.score(
        adata, {name: adata.var_names[10 * k : 10 * k + 10] for k, name in enumerate([*SHAPES, "flat", "left"])}
    )
    return adata


@pytest.fixture
def course(_course):
    return _course.copy()


def test_peaks_shapes_and_no_p_value(course, reloaded):
    table = isa.tl.trend(course, "time").set_index("module")
    assert list(table.loc[[*SHAPES, "flat"], "shape"]) == [*SHAPES, "flat"]
    np.testing.assert_allclose(table.loc[list(SHAPES), "peak"], list(SHAPES.values()), atol=0.03)
    assert table["peak"].is_monotonic_increasing
    assert table["variance_explained"]["transient"] > 0.85 > 0.02 > table["variance_explained"]["flat"]
    assert not table.columns.str.match("p_").any()
    assert list(reloaded(course).uns["isa"]["trends"]["module"]) == list(table.index)


def test_the_units_of_time_do_not_matter_and_cells_without_one_are_left_out(course):
    course.obs["dose"] = np.exp(10 * course.obs["time"])
    course.obs.loc[course.obs_names[:20], "dose"] = [np.inf, np.nan] * 10
    peak = isa.tl.trend(course, "dose", "transient")["peak"].item()
    assert np.log(peak) / 10 == pytest.approx(0.4, abs=0.03)


def test_branches_have_their_own_curves(course):
    table = isa.tl.trend(course, "time", "left", groupby="branch")
    assert table.set_index("group")["shape"].to_dict() == {"left": "rising", "right": "flat"}
    assert [panel.get_title() for panel in isa.pl.trend(course, show=False)] == ["left", "right"]


def test_a_few_time_points_as_numbers_text_or_ordered_labels(course):
    day = (course.obs["time"] * 4).astype(int)
    course.obs["day"] = np.array([0, 1, 7, 28])[day]
    course.obs["text"] = course.obs["day"].astype(str).astype("category")
    course.obs["stage"] = pd.Categorical.from_codes(day, ["start", "early", "mid", "late"], ordered=True)
    for column, peaks in {"day": [0, 1, 28], "text": [0, 1, 28], "stage": [0, 1, 3]}.items():
        assert list(isa.tl.trend(course, column, list(SHAPES))["peak"]) == peaks
    ticks = isa.pl.trend(course, show=False).get_xticklabels()
    assert [text.get_text() for text in ticks] == ["start", "early", "mid", "late"]


def test_noise_in_few_samples_explains_little(course):
    rng = np.random.default_rng(0)
    few = [course[rng.choice(800, 12, replace=False)].copy() for _ in range(30)]
    assert np.mean([isa.tl.trend(own, "time", "flat")["variance_explained"] for own in few]) < 0.2


def test_both_plots_go_by_the_peaks(course):
    for ax in (isa.pl.trend(course, "time", show=False), isa.pl.summary(course, "time", show=False)):
        names = [text.get_text().partition(":")[0] for text in ax.get_yticklabels()]
        assert [name for name in names if name in SHAPES] == list(SHAPES)
        row = ax.images[0].get_array()[names.index("transient")]
        assert np.average(np.linspace(0, 1, len(row)), weights=row > 0.9) == pytest.approx(0.4, abs=0.05)


@pytest.mark.parametrize(
    ("column", "message"), [("branch", "without an order"), ("one", "two values"), ("no", "no column")]
)
def test_what_is_no_time_is_refused(course, column, message):
    course.obs["one"] = 1
    with pytest.raises((ValueError, KeyError), match=message):
        isa.tl.trend(course, column)
    assert "trends" not in course.uns["isa"]


def test_the_command(course, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ad.AnnData(course.X, course.obs, course.var).write_h5ad("in.h5ad")
    line = "run in.h5ad -o out.h5ad --trend time --groupby branch --tables tables --report a.html"
    assert main(line.split()) == 0
    assert set(pd.read_csv("tables/trends.csv")["group"]) == {"left", "right"}
    assert "Along time" in (tmp_path / "a.html").read_text(encoding="utf-8")
