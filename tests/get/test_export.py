import numpy as np
import pandas as pd
import pytest
import samples

import isa_plugins as isa

NAMES = ["=1+1", "+a", "-b", "@SUM(A1)", " =c"]


def test_gmt_round_trip(analysed, tmp_path):
    isa.get.to_gmt(analysed, tmp_path / "a.gmt", ["M2", 0], gene_symbols="symbol")
    expected = {name: isa.get.genes(analysed, name, gene_symbols="symbol")["gene"].tolist() for name in ("M2", "M0")}
    assert isa.io.read_gmt(tmp_path / "a.gmt") == expected


def test_formulas_stay_text_and_numbers_stay_numbers(analysed, tmp_path):
    analysed.var.loc[isa.get.genes(analysed, 0, n_top=5)["gene"], "symbol"] = NAMES
    analysed.obs_names = "=" + analysed.obs_names
    analysed.obs["@state"] = analysed.obs["state"].cat.rename_categories(["-", "+"])
    isa.tl.associate(analysed, "@state")
    isa.tl.enrich(analysed, {f"={term}": genes for term, genes in samples.gene_sets(analysed).items()})
    isa.get.to_csv(analysed, tmp_path, gene_symbols="symbol")
    tables = {path.stem: pd.read_csv(path) for path in tmp_path.iterdir()}
    assert len(tables) == 11
    np.testing.assert_allclose(tables["expression"].iloc[:, 1:], analysed.obsm["isa_expression"], rtol=1e-6)
    assert tables["genes"]["gene"][:5].tolist() == [f"'{name}" for name in NAMES]
    assert tables["activity"]["M0"].min() == pytest.approx(analysed.obsm["isa_activity"][:, 0].min())
    for table in tables.values():
        assert (
            not table.select_dtypes(exclude=["number", "bool"])
            .map(lambda cell: cell.strip()[0] in "=+-@")
            .any(axis=None)
        )


def test_all_loadings_are_exported_with_their_signs(analysed, tmp_path):
    isa.tl.edit(analysed, rename={"M1": "gene"})
    isa.get.to_csv(analysed, tmp_path)
    table, ranked = isa.get.loadings(analysed), isa.get.genes(analysed, "M0", loadings=True)
    assert pd.read_csv(tmp_path / "loadings.csv", index_col=0).to_numpy() == pytest.approx(table.to_numpy(), rel=1e-5)
    assert ranked["score"].tolist() == table["M0"].sort_values(ascending=False).tolist()
    assert ranked["score"].iloc[-1] < 0
    assert pd.read_csv(tmp_path / "sure_genes.csv")["confidence"].min() >= 0.9
