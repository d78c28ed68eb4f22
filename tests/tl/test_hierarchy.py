import anndata as ad
import numpy as np
import oracle
import pytest
import samples

import isa_plugins as isa

LEVELS = {"var_threshold": [1.0, 1.5, 2.0, 2.5], "obs_threshold": 1.5, "n_seeds": 200, "direction": "up"}
KEY = "isa_hierarchy"


@pytest.fixture(scope="module")
def nested():
    """Three planted modules, of which the first two also act together."""
    genes = np.repeat(np.eye(12)[:, :3], 30, axis=0)
    patterns = [[1, 1, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, 0]]
    X = np.repeat(patterns, [40, 10, 10, 30, 210], axis=0) @ genes.T
    adata = ad.AnnData(X + np.random.default_rng(0).normal(0, 0.3, X.shape), varm={"truth": genes != 0})
    adata.var_names = [f"g{j}" for j in range(adata.n_vars)]
    isa.tl.hierarchy(adata, **LEVELS)
    return adata


def test_the_union_splits_into_its_parts(nested):
    table = isa.get.modules(nested, key=KEY)
    (union,) = table.index[table["splits"]]
    children = table[table["parent"] == union]
    assert table.loc[union, "n_vars"] == 60
    assert sorted(children["link"]) == ["continues", "merges", "merges"]
    assert children["root"].nunique() == 1
    merging = children[children["link"] == "merges"].iloc[0]
    assert (merging["t_bottom"], merging["t_top"]) == (2, 2.5)
    assert table["root"].nunique() == 2
    assert 0.5 < table.query("level == 1")["basin"].sum() <= 1
    assert table["depth"].min() >= 1


def test_each_module_is_a_fixed_point_that_flows_to_its_parent(nested):
    oracle.assert_fixed_points(nested, KEY)
    table = isa.get.modules(nested, key=KEY)
    child, parent = (
        np.flatnonzero(table["parent"] != ""),
        table.index.get_indexer(table["parent"][table["parent"] != ""]),
    )
    options = {"var_threshold": table["level"].iloc[parent], "obs_threshold": 1.5, "normalizer": "genes_first"}
    ends = isa.iterate(nested.X, nested.varm[KEY][:, child], **options)
    assert len(child) == (table["level"] > 1).sum()
    np.testing.assert_array_equal(ends.var_scores != 0, nested.varm[KEY][:, parent] != 0)


@samples.in_both_formats
def test_a_level_of_a_saved_hierarchy_is_an_ordinary_result(nested, reloaded):
    adata = reloaded(nested)
    isa.tl.level(adata, 2.5, key_added="isa")
    adata = reloaded(adata)
    assert isa.datasets.recovery(adata.varm["truth"], adata.varm["isa"]) > 0.8
    assert isa.get.genes(adata)["module"].nunique() == len(isa.pl.genes(adata, show=False)) == 3
    again = isa.tl.score(ad.AnnData(adata.X, var=adata.var), adata, copy=True)
    np.testing.assert_allclose(again.obsm["isa_activity"], adata.obsm["isa_activity"], atol=1e-4)
    with pytest.raises(ValueError, match=r"no level 2\.2.*1\.0, 1\.5"):
        isa.tl.level(adata, 2.2)
    with pytest.raises(KeyError, match="not a complete hierarchy"):
        isa.pl.tree(adata, key="isa")


def test_plots(nested, reloaded):
    adata, table = reloaded(nested), isa.get.modules(nested, key=KEY)
    assert len(isa.pl.tree(adata, show=False).get_yticklabels()) == table["chain"].nunique()
    panels = isa.pl.module_map(adata, show=False)
    assert [len(ax.collections[0].get_offsets()) for ax in panels] == table["level"].value_counts()[
        [1, 1.5, 2.5]
    ].tolist()
    assert sum(bar.get_height() for bar in isa.pl.basins(adata, show=False).patches) == pytest.approx(
        table["basin"].sum()
    )


@samples.in_both_formats
def test_a_sample_and_an_empty_hierarchy(nested, reloaded):
    sampled = isa.tl.hierarchy(nested, **LEVELS, sample_size=270, copy=True)
    oracle.assert_fixed_points(sampled, KEY)
    assert sampled.uns[KEY]["modules"]["root"].nunique() == 2
    with pytest.warns(isa.IsaWarning, match="No module"):
        empty = reloaded(isa.tl.hierarchy(nested, var_threshold=[40, 50], copy=True))
    assert isa.pl.tree(empty, show=False).texts[0].get_text() == "No modules"
