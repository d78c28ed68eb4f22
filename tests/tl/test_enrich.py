import numpy as np
import pandas as pd
import pytest
import samples
from scipy import stats

import isa_plugins as isa


@pytest.fixture
def sets(analysed):
    rng = np.random.default_rng(0)
    return samples.gene_sets(analysed) | {
        f"random {i}": [*rng.choice(analysed.var_names, 30), "absent"] for i in range(20)
    }


def test_against_scipy_with_the_analysed_genes_as_background(cells, sets):
    isa.tl.isa(cells, mask_var=np.arange(500) % 3 > 0)
    background, members = set(cells.uns["isa"]["model"]["var_names"]), set(isa.get.genes(cells, 1)["gene"])
    p = {}
    for term, genes in sets.items():
        inside = set(genes) & background
        counts = [[len(a & b) for b in (inside, background - inside)] for a in (members, background - members)]
        p[term] = stats.fisher_exact(counts, alternative="greater").pvalue
    expected = pd.DataFrame(
        {"p_value": p, "p_adj": dict(zip(p, stats.false_discovery_control(list(p.values())), strict=True))}
    )
    table = isa.tl.enrich(cells, sets).query("module == 'M1'").set_index("term")
    assert table.index[0].startswith("planted")
    assert set(table["genes"].iloc[0].split(", ")) == members & set(sets[table.index[0]])
    np.testing.assert_allclose(table[["p_value", "p_adj"]], expected.loc[table.index])


def test_every_form_of_sets_and_a_reloaded_or_subset_object(analysed, sets, tmp_path, reloaded):
    expected = isa.tl.enrich(analysed, sets)
    (tmp_path / "a.gmt").write_text("".join("\t".join([term, "", *genes]) + "\n" for term, genes in sets.items()))
    long = pd.DataFrame([(t, g.replace("gene", "SYM")) for t in sets for g in sets[t]], columns=["source", "target"])
    for table in (
        isa.get.enrichment(reloaded(analysed)),
        isa.tl.enrich(reloaded(analysed), tmp_path / "a.gmt"),
        isa.tl.enrich(analysed, long, gene_symbols="symbol"),
        isa.tl.enrich(analysed[:, ::-2].copy(), sets),
    ):
        pd.testing.assert_frame_equal(
            table.drop(columns=["genes", "library"]), expected.drop(columns=["genes", "library"]), check_dtype=False
        )


@pytest.mark.parametrize(
    ("rename", "hint"),
    [
        (lambda name: name.replace("gene", "SYM"), "gene_symbols='symbol'"),
        (lambda name: name.replace("gene", "ENSG000000"), "Ensembl"),
    ],
)
def test_names_that_hardly_match(analysed, sets, rename, hint):
    renamed = {term: list(map(rename, genes)) for term, genes in sets.items()}
    with pytest.raises(ValueError, match=hint):
        isa.tl.enrich(analysed, renamed)
    with pytest.warns(isa.IsaWarning, match=hint):
        isa.tl.enrich(analysed, renamed | {"few": sets["planted 0"][:3]})


@samples.in_both_formats
def test_no_overlap_can_be_stored(analysed, reloaded):
    assert not len(isa.tl.enrich(analysed, {"rest": analysed.var_names[~analysed.varm["isa"].any(1)]}))
    assert "p_adj" in isa.get.enrichment(reloaded(analysed))
