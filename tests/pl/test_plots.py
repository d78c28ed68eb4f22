import itertools
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pytest
import samples

import isa_plugins as isa

PLOTS = {
    name: getattr(isa.pl, name)
    for name in ("embedding", "enrichment", "genes", "heatmap", "overlap", "overview", "summary")
}
PLOTS["activity"] = partial(isa.pl.activity, groupby="state")


@pytest.fixture(scope="module")
def many(_analysed):
    adata = isa.tl.isa(_analysed, **samples.PLAIN | {"n_seeds": 160, "fusion": "none"}, copy=True)
    isa.tl.enrich(adata, isa.get.network(adata))
    assert adata.varm["isa"].shape[1] >= 100
    return adata


@pytest.mark.parametrize("name", PLOTS)
def test_ax_show_symbols_and_text_that_looks_like_mathematics(analysed, monkeypatch, name):
    isa.tl.enrich(analysed, samples.gene_sets(analysed))
    analysed.var["symbol"] = r"$\x$" + analysed.var["symbol"]
    figure, ax = plt.subplots()
    assert PLOTS[name](analysed, module="M1", gene_symbols="symbol", ax=ax, show=False) is ax
    figure.canvas.draw()
    top = isa.get.genes(analysed, "M1")["gene"][0].replace("gene", "SYM")
    assert any(top in text.get_text() for text in figure.findobj(plt.Text))
    assert plt.get_fignums() == [figure.number]
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    assert PLOTS[name](analysed) is None
    assert shown


@pytest.mark.parametrize("name", [name for name in PLOTS if name != "embedding"])
def test_labels_of_a_hundred_modules_do_not_collide(many, name):
    ax = np.ravel(PLOTS[name](many, show=False))[0]
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.get_yticklabels()]
    assert len(boxes) >= 10
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    assert min(ax.bbox.size) > 150


def test_the_titles_of_embeddings_do_not_collide(many):
    panels = isa.pl.embedding(many, show=False)
    panels[0].figure.canvas.draw()
    assert len(panels) == 16
    assert not any(a.overlaps(b) for a, b in itertools.combinations([p.title.get_window_extent() for p in panels], 2))


@pytest.mark.parametrize("name", PLOTS)
def test_no_modules(analysed, name):
    with pytest.warns(isa.IsaWarning, match="No module"):
        isa.tl.isa(analysed, var_threshold=50)
    isa.tl.enrich(analysed, samples.gene_sets(analysed))
    assert not len(isa.tl.associate(analysed, "state"))
    assert PLOTS[name](analysed, show=False).texts[0].get_text().startswith("No ")


def test_values_and_centred_colours(analysed, reloaded):
    adata = reloaded(analysed)
    image = isa.pl.activity(adata, "state", show=False).images[0]
    expected = isa.get.activity(adata).groupby(adata.obs["state"], observed=True).mean().T
    rows, columns = (
        [label.get_text().split()[0].rstrip(":") for label in axis.get_ticklabels()]
        for axis in (image.axes.yaxis, image.axes.xaxis)
    )
    assert sorted(rows) == sorted(expected.index)
    np.testing.assert_allclose(image.get_array(), expected.loc[rows, columns], atol=1e-5)
    heatmap = isa.pl.heatmap(adata, 2, n_genes=10, show=False).images[0]
    cells, top = adata.obsm["isa"][:, 2] != 0, np.argsort(-adata.varm["isa"][:, 2])[:10]
    values, members = adata.X[:, top].toarray(), cells.sum()
    expected = ((values - values.mean(0)) / values.std(0))[cells].mean(0)
    np.testing.assert_allclose(heatmap.get_array()[:10, :members].mean(1), expected, atol=1e-4)
    assert expected.min() > 0.3 > abs(heatmap.get_array()[10:, :members].mean())
    rising = isa.pl.embedding(adata, module=0, show=False).collections[0].norm
    active, is_member = adata.obsm["isa_activity"][:, 0], adata.obsm["isa"][:, 0] != 0
    assert np.median(rising(active[~is_member])) < 0.2 < 0.7 < np.median(rising(active[is_member]))
    adata.obsm["isa_activity"][::2] *= -1  # as in a module with members of both signs
    for mappable in (image, heatmap, isa.pl.embedding(adata, module=0, show=False).collections[0]):
        assert mappable.norm(0) == 0.5


def test_errors_name_the_fix(analysed):
    with pytest.raises(KeyError, match="choose from: umap"):
        isa.pl.embedding(analysed, "tsne")
    with pytest.raises(KeyError, match=r"tl\.enrich first"):
        isa.pl.enrichment(analysed)
    with pytest.raises(ValueError, match="One ax cannot hold 3"):
        isa.pl.genes(analysed, ax=plt.subplots()[1])


def test_the_summary_shows_each_group_with_its_module(analysed):
    analysed.obs["depth"] = np.arange(400.0)
    ax = isa.pl.summary(analysed, ["state", "depth"], show=False)
    values, band = ax.images[0].get_array(), ax.child_axes[1].images[0].get_array()[0]
    first = (band == band[0]).all(1)
    assert np.count_nonzero(np.diff(first)) == 1
    assert np.abs(values[:, first].mean(1) - values[:, ~first].mean(1)).max() > 0.6
    assert {text.get_text() for text in ax.get_legend().texts} == {"on", "off"}


def test_a_few_high_cells_do_not_wash_out_an_embedding(analysed):
    usual = isa.pl.embedding(analysed, module=0, show=False).collections[0].norm.vmax
    analysed.obsm["isa_activity"][np.argsort(analysed.obsm["isa_activity"][:, 0])[-8:], 0] = 100
    assert isa.pl.embedding(analysed, module=0, show=False).collections[0].norm.vmax == usual
