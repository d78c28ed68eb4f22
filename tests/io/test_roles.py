"""Rows and columns that are not expression."""

import bz2
import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scanpy as sc

import isa_plugins as isa

GENES = [f"ENSG{i:011}" for i in range(30)]
CLEAN = pd.DataFrame(np.random.default_rng(0).integers(1, 10**5, (30, 4)), GENES, ["a1", "a2", "b1", "b2"])
NOISE = np.random.default_rng(1).random((30, 6))


def tsv(table, corner="gene", **options):
    return table.to_csv(sep="\t", index_label=corner, **options)


def rows(*names):
    return pd.DataFrame(7, list(names), CLEAN.columns)


def beside(*names):
    return pd.DataFrame(NOISE[:, : len(names)], GENES, list(names))


def clustered():
    table = pd.concat([pd.DataFrame([[f"ARRY{i}X" for i in range(4)]], ["AID"], CLEAN.columns), rows("EWEIGHT"), CLEAN])
    first = {"GID": ["AID", "EWEIGHT", *(f"GENE{i}X" for i in range(30))], "YORF": ["", "", *GENES]}
    return pd.DataFrame(first | {"GWEIGHT": ["", "", *[1] * 30]}, table.index).join(table).to_csv(sep="\t", index=False)


GCT = pd.concat([rows("age"), CLEAN]).assign(gc=["na", *NOISE[:, 0]])[["gc", *CLEAN]]
#: The text, and the annotations of the genes and of the samples.
FORMS = {
    "HTSeq": (tsv(pd.concat([CLEAN, rows("__no_feature", "__not_aligned")])), [], ["__no_feature", "__not_aligned"]),
    "HTSeq, names last": (
        pd.concat([CLEAN, rows("__no_feature")]).assign(gene=[*GENES, "__no_feature"]).to_csv(index=False),
        [],
        ["__no_feature"],
    ),
    "STAR": (tsv(pd.concat([rows("N_unmapped", "N_noFeature"), CLEAN])), [], ["N_unmapped", "N_noFeature"]),
    "HTSeq, transposed": (tsv(pd.concat([CLEAN, rows("__ambiguous")]).T, "sample"), [], ["__ambiguous"]),
    "GCT 1.2": ("#1.2\n30\t4\n" + tsv(beside("Description").join(CLEAN), "Name"), ["Description"], []),
    "GCT 1.3": ("#1.3\n30\t4\t1\t1\n" + tsv(GCT, "id"), ["gc"], ["age"]),
    "GCT from a spreadsheet": ("#1.3,,,,,\n30,4,1,1,,\n" + GCT.to_csv(index_label="id"), ["gc"], ["age"]),
    "CDT": (clustered(), ["GID", "GWEIGHT"], ["AID", "EWEIGHT"]),
    "limma": (tsv(CLEAN.join(beside(*(n := ["logFC", "AveExpr", "t", "P.Value", "adj.P.Val", "B"])))), n, []),
    "edgeR": (tsv(beside(*(n := ["logFC", "logCPM", "F", "PValue", "FDR"])).join(CLEAN)), n, []),
    "contrasts": (tsv(CLEAN.join(beside(*(n := ["b_vs_a.log2FoldChange", "padj_b_vs_a"])))), n, []),
    "empty": (tsv(CLEAN.assign(Pathway="NA").assign(notes="")), ["Pathway", "notes"], []),
    "names last": (CLEAN.assign(which=GENES).to_csv(index=False), [], []),
    "names in between": (CLEAN.assign(gene_id=GENES)[["a1", "a2", "gene_id", "b1", "b2"]].to_csv(index=False), [], []),
    "names after the chromosome": (
        CLEAN.assign(chr="X", gene=GENES)[["chr", "gene", *CLEAN]].to_csv(index=False),
        ["chr"],
        [],
    ),
    "a corner that heads the header": (tsv(CLEAN, "sample"), [], []),
    "bzip2 at level 1": (bz2.compress(tsv(CLEAN).encode(), 1), [], []),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return isa.io.read(tmp_path / "table", **options)

    return read


def assert_clean(adata):
    assert (list(adata.var_names), list(adata.obs_names)) == (GENES, list(CLEAN))
    np.testing.assert_array_equal(adata.X.T, CLEAN)


@pytest.mark.parametrize("form", FORMS)
def test_what_is_not_expression_is_kept_beside_it(read, reloaded, form):
    text, of_genes, of_samples = FORMS[form]
    adata = reloaded(read(text))
    assert_clean(adata)
    assert (list(adata.var), list(adata.obs)) == (of_genes, of_samples)


def test_annotations_keep_their_values_and_are_logged(read, tmp_path):
    before = sc.settings.verbosity, sc.settings.logfile
    with (tmp_path / "log").open("w") as sc.settings.logfile:
        sc.settings.verbosity = "info"
        try:
            adata = read(FORMS["GCT 1.3"][0])
        finally:
            sc.settings.verbosity, sc.settings.logfile = before
    np.testing.assert_allclose(adata.var["gc"], NOISE[:, 0])
    assert adata.obs["age"].tolist() == [7] * 4
    assert "kept as annotations: age" in (tmp_path / "log").read_text()


def test_samples_that_resemble_annotations_stay(read):
    assert list(read(tsv(CLEAN.set_axis(["A", "B", "F", "t"], axis=1))).obs_names) == ["A", "B", "F", "t"]
    adata = read(tsv(CLEAN.assign(b2=np.nan)))
    assert adata.n_obs == 4
    assert np.isnan(adata.X[3]).all()


def test_the_corner_and_the_names_must_agree(read):
    table = CLEAN[:6].set_axis(["TP53", "EGFR", "KRAS", "MYC", "CD4", "CD8A"])
    with pytest.warns(isa.IsaWarning, match="--genes-in"):
        assert list(read(tsv(table, "sample")).var_names) == list(table.columns)
    assert list(read(tsv(table.T, "sample")).var_names) == list(table.index)


def test_points_that_may_group_thousands(read):
    table = CLEAN % np.where(np.arange(30) % 2, 1000, 10**5)[:, None]
    text = tsv(table.map(lambda n: f"{n:,}".replace(",", ".")))
    with pytest.warns(isa.IsaWarning, match="--decimal"):
        read(text)
    np.testing.assert_array_equal(read(text, decimal=",").X.T, table)
    np.testing.assert_allclose(read(tsv(CLEAN / 1e4 + 1, float_format="%.3f")).X.T, CLEAN / 1e4 + 1, atol=1e-3)


def test_choosing_names_and_samples(read):
    table = CLEAN.assign(which=GENES, other=[f"x{i}" for i in range(30)])
    with pytest.raises(ValueError, match=r"which, other.*--names"):
        read(table.to_csv(index=False))
    assert_clean(read(table.to_csv(index=False), names="which"))
    proteins = (
        beside("Score", "Intensity a1").join(CLEAN.add_prefix("LFQ intensity ")).set_axis([f"P{i}" for i in range(30)])
    )
    adata = read(tsv(proteins, "Protein IDs"), sample_columns="^LFQ")
    np.testing.assert_array_equal(adata.X.T, CLEAN)
    np.testing.assert_allclose(adata.var["Score"], NOISE[:, 0])
    for pattern, message in (("iBAQ", "no column matches"), ("(", "not a valid regular expression")):
        with pytest.raises(ValueError, match=message):
            read(tsv(proteins), sample_columns=pattern)


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append(["This sheet only says what the others are."])
    sheet = book.create_sheet("counts")
    for row in (["Table 1"], [], ["gene", *CLEAN], *CLEAN.itertuples()):
        sheet.append(list(row))
    book.save(path)
    assert_clean(isa.io.read(path))
    other = book.copy_worksheet(sheet)
    other.title, other["A4"], other["B4"], other["C4"] = "edited", datetime.datetime(2020, 3, 1), 1.234, "#N/A"
    book.save(path)
    with pytest.raises(ValueError, match=r"counts, edited.*--sheet"):
        isa.io.read(path)
    with pytest.raises(ValueError, match=r"no sheet 'nope'.*counts"):
        isa.io.read(path, sheet="nope")
    with pytest.warns(isa.IsaWarning, match="become dates.*2020-03-01"):
        np.testing.assert_array_equal(isa.io.read(path, sheet="edited").X[:2, 0], np.float32([1.234, np.nan]))
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="damaged"):
        isa.io.read(path)


def test_dates_among_the_names_of_a_text_file(read):
    with pytest.warns(isa.IsaWarning, match="dates.*2-Sep"):
        read(tsv(CLEAN.rename({GENES[3]: "2-Sep"})))
