"""Every plot stays inside its figure and keeps its labels apart, whatever the names and the number of modules."""

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import samples
from matplotlib.transforms import Bbox

import isa_plugins as isa

#: Wide letters, and text that is an error if it is read as a formula.
LONG = r"$\x$ WIDE NAME OF A MEMBRANE PROGRAM, AS SOME ATLASES WOULD WRITE IT "
TYPE, DRUG, TIME = (LONG + name for name in ("type", "drug", "time"))

PLOTS = {
    "activity": lambda adata: isa.pl.activity(adata, TYPE, show=False),
    "contrast": lambda adata: isa.pl.contrast(adata, [0, 1, 2], ncols=2, show=False),
    "embedding": lambda adata: isa.pl.embedding(adata, module=[0, 1, 2], ncols=2, show=False),
    "genes": lambda adata: isa.pl.genes(adata, [0, 1, 2], ncols=2, n_genes=4, show=False),
    "match": lambda adata: isa.pl.match(adata.uns["matched"], show=False),
    "spatial": lambda adata: isa.pl.spatial(adata, [0, 1], library_key=DRUG, show=False),
    "summary": lambda adata: isa.pl.summary(adata, [TYPE, DRUG, TIME], show=False),
}
#: The plots that grow with the number of modules.
GROWING = ["activity", "batches", "contrast_map", "enrichment", "match", "overlap", "overview", "summary", "trend"]


def draw(name, adata):
    drawn = PLOTS[name](adata) if name in PLOTS else getattr(isa.pl, name)(adata, show=False)
    return np.ravel(drawn)[0].figure


def with_long_names(adata, n_modules):
    """Annotate the cells, and run every tool whose result has a plot."""
    rng, cell = np.random.default_rng(0), np.arange(adata.n_obs)
    adata.obs[TYPE] = pd.Categorical([f"{LONG}{i % 44}" for i in cell])
    adata.obs[DRUG] = pd.Categorical([f"{LONG}{i % 2}" for i in cell])
    adata.obs[TIME] = rng.random(adata.n_obs)
    adata.obs["donor"] = (cell % 6).astype(str)
    adata.obsm["X_umap"] = rng.normal(size=(adata.n_obs, 2))
    adata.obsm["spatial"] = rng.random((adata.n_obs, 2)) * [5, 1]
    isa.tl.edit(adata, rename={i: f"{LONG}{i}" for i in range(n_modules)})
    names = isa.get.modules(adata).index
    assert len(names) == n_modules
    lists = isa.get.genes(adata).groupby("module", observed=True)["gene"]
    isa.tl.enrich(adata, {name: list(genes) for name, genes in lists})
    isa.tl.contrast(adata, DRUG, sample="donor")
    isa.tl.trend(adata, TIME, groupby=DRUG)
    rows = pd.MultiIndex.from_product([names, adata.obs[TYPE].cat.categories], names=["module", "batch"])
    adata.uns["isa"]["batches"] = rows.to_frame(index=False).assign(activity=1.0, holds=True, share=0.5)
    rows = pd.MultiIndex.from_product([names, [f"{LONG}a", f"{LONG}b"]], names=["module", "source"])
    matched = rows.to_frame(index=False).assign(n_sources=2, similarity=0.8, consensus=f"{LONG}, {LONG}")
    adata.uns["matched"] = matched.assign(program=matched["module"])
    return adata


@pytest.fixture(scope="module")
def three():
    adata = samples.cells()
    adata.var_names = LONG.replace(",", "") + adata.var_names
    isa.tl.isa(adata)
    isa.tl.hierarchy(adata, var_threshold=[1.5, 2.5], obs_threshold=1.0, n_seeds=30, n_permutations=0)
    return with_long_names(adata, 3)


@pytest.fixture(scope="module")
def eighty(three):
    adata = ad.AnnData(three.X, var=three.var[[]])
    isa.tl.isa(adata, **samples.PLAIN | {"n_seeds": 160, "fusion": "none"})
    isa.tl.edit(adata, drop=range(80, adata.varm["isa"].shape[1]))
    return with_long_names(adata, 80)


def problems(figure, monkeypatch):
    """What lies outside the figure or on top of another text, when the figure is drawn as a plain savefig draws it."""
    boxes, draw_text = {}, plt.Text.draw

    def recorded(text, renderer):
        draw_text(text, renderer)
        if text.get_visible() and text.get_text():
            boxes[text] = text.get_window_extent(renderer)

    with monkeypatch.context() as patch:
        patch.setattr(plt.Text, "draw", recorded)
        figure.draw_without_rendering()
    assert boxes
    frame = figure.bbox.padded(0.5)
    parts = boxes | {part: part.get_window_extent() for part in figure.findobj(plt.Axes)}
    found = [f"outside: {part}" for part, box in parts.items() if Bbox.union([frame, box]).bounds != frame.bounds]
    upright = {text: box.padded(-1) for text, box in boxes.items() if text.get_rotation() % 90 == 0}
    texts, corners = list(upright), np.array([box.extents for box in upright.values()])
    starts_before_end = (corners[:, None, :2] < corners[None, :, 2:]).all(2)
    found += [f"{texts[a]} on {texts[b]}" for a, b in np.argwhere(np.triu(starts_before_end & starts_before_end.T, 1))]
    return found + [f"squeezed: {ax}" for ax in figure.axes if max(ax.bbox.size) < 0.8 * figure.dpi]


@pytest.mark.parametrize("name", isa.pl.__all__)
def test_three_modules_with_long_names(three, monkeypatch, name):
    assert problems(draw(name, three), monkeypatch) == []


@pytest.mark.parametrize("name", GROWING)
def test_eighty_modules_with_long_names(eighty, monkeypatch, name):
    assert problems(draw(name, eighty), monkeypatch) == []


def test_the_tree_of_an_ordinary_result(three, monkeypatch):
    assert problems(isa.pl.tree(three, key="isa", show=False).figure, monkeypatch) == []


@pytest.mark.parametrize("name", ["summary", "contrast_map", "tree"])
def test_scanpys_large_fonts_and_another_resolution(three, monkeypatch, name):
    with plt.rc_context({"font.size": 14, "legend.fontsize": 13, "axes.grid": True, "figure.dpi": 80}):
        figure = draw(name, three)
        figure.set_dpi(150)
        assert problems(figure, monkeypatch) == []


def test_the_reports_figures(three, monkeypatch, tmp_path):
    found, adata = [], three.copy()
    del adata.uns["isa"]["batches"]
    isa.tl.associate(adata, TYPE)
    monkeypatch.setattr("isa_plugins.reporting._PLOTTED", 1)
    monkeypatch.setattr(plt.Figure, "savefig", lambda figure, *_, **__: found.append(problems(figure, monkeypatch)))
    isa.report(adata, tmp_path / "a.html")
    assert found == [[]] * (4 + 2)


def test_a_users_figure_keeps_its_size(three, monkeypatch):
    figure, ax = plt.subplots(figsize=(16, 8), layout="constrained")
    isa.pl.summary(three, [TYPE, DRUG], ax=ax, show=False)
    assert list(figure.get_size_inches()) == [16, 8]
    assert problems(figure, monkeypatch) == []


def test_shortened_names_stay_different(three):
    ax = isa.pl.activity(three, TYPE, show=False)
    assert len({text.get_text() for text in ax.get_xticklabels()}) == 44
    assert len({text.get_text().partition(":")[0] for text in ax.get_yticklabels()}) == 3
