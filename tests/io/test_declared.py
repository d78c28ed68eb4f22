"""Formats with a layout of their own, and what people add to files or leave out."""

import gzip
from contextlib import chdir

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import isa_plugins as isa

IDS, SYMBOLS = [f"ENSG{i:011}" for i in range(8)], ["ACTB", "RPL3", "RPL5", "RPS2", "RPS6", "CD3D", "LYZ", "NKG7"]
CLEAN = pd.DataFrame(np.random.default_rng(0).poisson(300, (8, 3)), IDS, ["GSM1", "GSM2", "GSM3"])


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.txt"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def tsv(table, corner="gene", **options):
    return table.to_csv(sep="\t", index_label=corner, **options)


def assert_holds(adata, table=CLEAN):
    found = adata.to_df().T.set_axis(list(adata.obs_names), axis=1)  # from a list, as pandas has two types of text
    pd.testing.assert_frame_equal(found, table, check_dtype=False, check_index_type=False)


def test_declared_headers_may_be_numbers(saved):
    table = CLEAN.set_axis(["10", "1", "0.1"], axis=1).set_axis(list("abcdefgh"))
    gct = "#1.2\n8\t3\n" + tsv(pd.DataFrame({"Description": "na"}, table.index).join(table), "Name")
    pcl = tsv(pd.DataFrame({"NAME": "x", "GWEIGHT": 1}, table.index).join(table), "UID")
    for text in (gct, pcl):
        assert_holds(isa.io.read(saved(text)), table)
    with pytest.warns(isa.IsaWarning, match="declares 8 genes and 3 samples, but has 5"):
        isa.io.read(saved("".join(gct.splitlines(True)[:8])))


def test_geo_keeps_its_annotations(saved):
    head = (
        '!Series_title\t"A study"\n\n!Sample_title\t"one"\t"two"\t"three"\n'
        '!Sample_geo_accession\t"GSM1"\t"GSM2"\t"GSM3"\n'
        '!Sample_characteristics_ch1\t"dose/day: 1"\t"dose/day: 2"\t"sex: f"\n!series_matrix_table_begin\n'
    )
    adata = isa.io.read(saved(head + tsv(CLEAN, "ID_REF") + "!series_matrix_table_end\n"))
    assert_holds(adata)
    assert adata.obs.to_dict("list") == {
        "title": ["one", "two", "three"],
        "dose-day": ["1", "2", ""],
        "sex": ["", "", "f"],
    }
    with pytest.warns(isa.IsaWarning, match="cut short"):
        isa.io.read(saved(head + tsv(CLEAN, "ID_REF")))
    with pytest.raises(ValueError, match="supplementary"):
        isa.io.read(saved(head + tsv(CLEAN[:0], "ID_REF") + "!series_matrix_table_end\n"))


@pytest.mark.parametrize("names", [IDS, ["A1BG", *SYMBOLS[1:]], SYMBOLS])
def test_counts_without_a_header_are_refused(saved, names):
    with pytest.raises(ValueError, match="no header"):
        isa.io.read(saved(tsv(CLEAN.set_axis(names), header=False)))
    numbered = CLEAN.set_axis(names).set_axis(["301", "17", "25"], axis=1)
    assert_holds(isa.io.read(saved(tsv(numbered))), numbered)


@pytest.mark.parametrize(
    "note", ["\t\t\t\nSource\t\t\t\n", "Values are raw counts.\t\t\t\n", "\nNote:\tsee the paper\n"]
)
def test_notes_under_a_table_are_no_genes(saved, note):
    assert_holds(isa.io.read(saved(tsv(CLEAN) + note)))
    assert isa.io.read(saved(tsv(CLEAN) + "ENSG9\t\t\t\n")).n_vars == 9


@pytest.mark.parametrize("columns", [["fov", "cell_ID"], ["nCount_RNA", "percent.mt"], ["center_x", "volume"]])
def test_metadata_of_cells_are_no_genes(saved, columns):
    table = CLEAN.set_axis(SYMBOLS).T
    adata = isa.io.read(saved(tsv(pd.DataFrame(1, table.index, columns).join(table), "cell")))
    assert (list(adata.var_names), list(adata.obs)) == (SYMBOLS, columns)


def test_three_decimals_with_a_bare_number(saved):
    table = pd.DataFrame(np.random.default_rng(0).uniform(4, 14, (8, 3)).round(3), IDS, CLEAN.columns)
    table.iloc[2, 1] = 8
    assert_holds(isa.io.read(saved(table.map(lambda x: f"{x:.3f}".removesuffix(".000")).to_csv())), table)


@pytest.mark.parametrize(
    ("line", "header", "names"),
    [
        ("{id}\t{symbol}", "", SYMBOLS),
        ("{symbol}", "", SYMBOLS),
        ('"{number}"\t"{symbol}"', '"x"\n', SYMBOLS),
        ("{id}\t{symbol}\tGene Expression", "gene_id\tgene_name\ttype\n", SYMBOLS),
        ("{id}\t\tGene Expression", "", IDS),
    ],
)
def test_10x_folders_as_others_leave_them(tmp_path, line, header, names):
    with gzip.open(tmp_path / "GSM1_matrix.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, sp.coo_matrix(CLEAN.to_numpy()))
    rows = [line.format(id=a, symbol=b, number=i + 1) for i, (a, b) in enumerate(zip(IDS, SYMBOLS, strict=True))]
    (tmp_path / "GSM1_features.tsv").write_text(header + "\n".join(rows))
    (tmp_path / "GSM1_barcodes.tsv").write_text("\r\n".join(CLEAN.columns))
    assert_holds(isa.io.read(tmp_path), CLEAN.set_axis(names))
    (tmp_path / "GSM1_barcodes.tsv").write_text("GSM1\n")
    with pytest.raises(ValueError, match="8 by 3, beside"):
        isa.io.read(tmp_path)


def test_10x_with_two_genomes(tmp_path):
    X = sp.csr_matrix(CLEAN.to_numpy().T)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for genome in ("hg19", "mm10"):
            names = np.array([f"{genome}_{name}" for name in SYMBOLS], "S")
            entries = {"data": X.data, "indices": X.indices, "indptr": X.indptr, "shape": CLEAN.shape}
            for name, value in (entries | {"genes": names, "gene_names": names, "barcodes": list(CLEAN)}).items():
                file[f"{genome}/{name}"] = value
    np.testing.assert_array_equal(isa.io.read(tmp_path / "a.h5").X.toarray(), np.tile(CLEAN.T, 2))


SETS = {"first": ["CD79A", "MS4A1", "CD19"], "second": ["GZMB", "PRF1", "NKG7"], "third": ["S100A8", "LYZ", "FCN1"]}


@pytest.mark.parametrize(
    ("start", "separator"), [("\t", "\t"), ("\tna\t", " "), ("\t\t", ","), ("\thttp://a.org\t", "; ")]
)
def test_gene_sets_that_were_typed(saved, start, separator):
    with pytest.warns(isa.IsaWarning, match="description|not separated by tabs"):
        assert isa.io.read_gmt(saved("\n".join(n + start + separator.join(genes) for n, genes in SETS.items()))) == SETS


@pytest.mark.parametrize(
    "descriptions",
    [["GO:1", "GO:2", "GO:3"], ["M5890", "M5891", "M5921"], ["KEGG"] * 3, ["Blood", "Killer", "Myeloid"]],
)
def test_ordinary_gene_sets_are_quiet(saved, descriptions):
    lines = ["\t".join([name, own, *SETS[name]]) for name, own in zip(SETS, descriptions, strict=True)]
    drugs = {"drugs": ["Nitrogen mustard", "Cisplatin"]}
    assert isa.io.read_gmt(saved("\n".join([*lines, "drugs\t\tNitrogen mustard\tCisplatin"]))) == SETS | drugs


def test_a_lazy_read_keeps_its_file_in_another_folder(tmp_path):
    for name, sign in (("here", 1), ("there", -1)):
        (tmp_path / name).mkdir()
        ad.AnnData(sign * CLEAN.T.astype("f4")).write_h5ad(tmp_path / name / "a.h5ad")
    with chdir(tmp_path / "here"):
        adata = isa.io.read("a.h5ad", lazy=True)
    with chdir(tmp_path / "there"):
        np.testing.assert_array_equal(adata.X.compute(), CLEAN.T)
