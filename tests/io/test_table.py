import gzip
import re

import numpy as np
import pytest
import samples

import isa_plugins as isa

CLEAN = "gene,s1,s2,s3\nNA,1.5,-2.25,3\nCé,0.125,,1000.5\n007,4,5.5,1e-2\nD,0,1,2.5\n"
VALUES = [[1.5, -2.25, 3], [0.125, np.nan, 1000.5], [4, 5.5, 0.01], [0, 1, 2.5]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1000", "1.000"),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "Excel's hint": "sep=;\n" + GERMAN,
    "R": CLEAN.removeprefix("gene,"),
    "R with spaces": CLEAN.removeprefix("gene,").replace(",,", ",NA,").replace(",", " "),
    "R's row numbers": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "title and comments": 'Table 1: yeast, 2000\n# 5" disk, a, b, c\n\n' + CLEAN + "# the end\n",
    "padded title": "Table 1,,,\n,,,\n" + CLEAN,
    "commented header": "# made by a tool\n#" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "padding and minus signs": CLEAN.replace(",", " , ").replace("-2.", "\N{MINUS SIGN}2."),
    "units": CLEAN.replace("s3\n", "s3\n,[log2],,\n"),
    "repeated header": CLEAN.replace("D,", "gene,s1,s2,s3\nD,"),
} | {f"missing as {word}": CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", "#N/A", "NULL", "nan", "-", ".")}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table.txt").write_bytes(content.encode() if isinstance(content, str) else content)
        return isa.io.read(tmp_path / "table.txt", **{"genes_in": "rows"} | options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_the_clean_table(read, form):
    adata = read(FORMS[form])
    assert (list(adata.var_names), list(adata.obs_names)) == (["NA", "Cé", "007", "D"], ["s1", "s2", "s3"])
    np.testing.assert_array_equal(adata.X.T, np.float32(VALUES))
    assert adata.var.shape[1] == 0


def test_code_pages(read):
    with pytest.warns(isa.IsaWarning, match="line 3: not UTF-8.*Windows-1252"):
        assert read(CLEAN.encode("cp1252")).var_names[1] == "Cé"
    assert read(CLEAN.replace("é", "ж").encode("cp1251"), encoding="cp1251").var_names[1] == "Cж"


def test_a_stray_byte_and_a_row_of_totals(read):
    with pytest.warns(isa.IsaWarning, match="stray bytes"):
        assert read(CLEAN.replace("é", "ééé").encode().replace(b"D", b"D\xe9")).var_names[1] == "Cééé"
    with pytest.warns(isa.IsaWarning, match="Line 6 sums up"):
        np.testing.assert_array_equal(read(CLEAN + "Total,5.625,4.25,1006.01\n").X.T, np.float32(VALUES))


@samples.in_both_formats
def test_annotations_numeric_ids_and_repeats(read, reloaded):
    rows = [
        f"{gene}\t{gene}, a kinase\t{900 + i}\t{i}.5\t{i}\t{'odd' * (i == 2)}\t1"
        for i, gene in enumerate([7, 8, 9, 10, 11, 7])
    ]
    text = "\n".join(["\tname/role\tLength\t0\t10\tnote\tcopies", "group\t\t\tcontrol\theat\tx\tx", *rows])
    with pytest.warns(isa.IsaWarning, match="repeated.*: 7"):
        adata = reloaded(read(text, annotations=["copies"]))
    assert list(adata.var_names) == ["7", "8", "9", "10", "11", "7-1"]
    assert list(adata.var) == ["name-role", "Length", "note", "copies", "name"]
    assert adata.var["name-role"].iloc[1] == "8, a kinase"
    assert adata.obs["group"].to_dict() == {"0": "control", "10": "heat"}
    np.testing.assert_array_equal(adata.X, [np.arange(6) + 0.5, np.arange(6)])


@pytest.mark.parametrize(
    ("text", "genes"),
    [
        (CLEAN, ["NA", "Cé", "007", "D"]),
        (",YAL001C,YBR020W\na,1.5,2\nb,3,4\nc,5,6\n", ["YAL001C", "YBR020W"]),
        (",x,y\nAAACATACAACCAC-1,1.5,2\nAAACATTGAGCTAC-1,3,4\n", ["x", "y"]),
    ],
)
def test_orientation_from_names(read, text, genes):
    assert list(read(text, genes_in=None).var_names) == genes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("gene", ""), "cannot tell.*--genes-in"),
        (CLEAN.replace("5.5", "5..5"), r"line 4: '5\.\.5' in column 's2'"),
        (CLEAN.replace("5.5", "1-Mar"), "line 4: '1-Mar'"),
        (CLEAN.replace("5.5", "-Inf"), "line 4: column 's2' is infinite"),
        (CLEAN.replace("5.5", "1e2999999999"), "line 4: column 's2' is infinite"),
        (CLEAN.replace("5.5,", ""), "line 4 has 3 cells where the other rows have 4"),
        (CLEAN.replace("5.5", "5,5"), "line 4 has 5 cells"),
        (CLEAN.replace("\nC", '\n"C').replace("\nD", '\n"D"'), "line 3: a quote swallows the next rows"),
        (GERMAN.replace("5,5", "5.5"), r"line 4: '5\.5'.*decimal mark ','"),
        ("gene;a;b\nA;1,234;5\nB;7;2,500\n", "line 2: '1,234' may have a decimal mark or a thousands"),
        (CLEAN.partition("\n")[2], "line 1 holds values, and no header"),
        ("", "no table found"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged or cut short"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_ambiguous_or_wrong(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, genes_in=None)
