"""Sample sheets as people save them."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from python_calamine import CalamineSheet

import isa_plugins as isa
from isa_plugins.io.samples.sheet import read_samples

OBS = pd.DataFrame(index=["a1", "b2", "c3"])
PLAIN = "id,group,dose\nc3,None,3\na1,drug,0.5\nb2,drug,2\n"
VARIANTS = {
    "plain": PLAIN,
    "tabs and Windows": "\ufeff" + PLAIN.replace(",", "\t").replace("\n", "\r\n"),
    "decimal commas": "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
    "spaces": PLAIN.replace(",", "  "),
    "padded": PLAIN.replace(",", " , "),
    "title and notes": "Our study,,\n# saved by me, in May, again\n\n" + PLAIN + "\nDoses are in mg.,,\n",
    "units under the header": PLAIN.replace("dose\n", "dose\n,,mg\n"),
    "headings over the header": "Animal,,Given\n" + PLAIN,
    "repeated headings": "Animal,Given,Given\n" + PLAIN,
    "no corner, and other samples first": PLAIN.replace("id,group,dose\n", ",group,dose\nz9,other,NA\n"),
    "row numbers, and other samples first": ",id,group,dose\n1,z9,other,9\n2,c3,None,3\n3,a1,drug,0.5\n4,b2,drug,2\n",
    "a short header, and other samples first": PLAIN.replace("id,group,dose\n", "group,dose\nz9,other,NA\n"),
    "other samples first": PLAIN.replace("dose\n", "dose\nz9,other,9\n"),
    "names last": "group,dose,id\nNone,3,c3\ndrug,0.5,a1\ndrug,2,b2\n",
    "R's row numbers": '"","id","group","dose"\n"1","c3","None",3\n"2","a1","drug",0.5\n"3","b2","drug",2\n',
    "R's short header": '"group" "dose"\n"c3" "None" 3\n"a1" "drug" 0.5\n"b2" "drug" 2\n',
    "trailing delimiters": PLAIN.replace("\n", ",,\n"),
    "samples in columns": "id,c3,a1,b2\ngroup,None,drug,drug\ndose,3,0.5,2\n",
    "QIIME": "#SampleID\tgroup\tdose\n#q2:types\tcategorical\tnumeric\n" + PLAIN.partition("\n")[2].replace(",", "\t"),
    "Illumina": "[Header]\nDate,May\nWorkflow,RNA\n[Data]\n" + PLAIN,
}


@pytest.fixture
def read(tmp_path):
    def from_text(text, obs=OBS):
        (tmp_path / "sheet.csv").write_bytes(text.encode())
        return read_samples(tmp_path / "sheet.csv", obs)

    return from_text


def assert_is_the_sheet(table):
    assert table["group"].tolist() == ["drug", "drug", "None"]
    assert table["dose"].tolist() == [0.5, 2, 3]
    assert set(table) <= {"id", "#SampleID", "group", "dose"}


@pytest.mark.parametrize("name", VARIANTS)
def test_text(read, name):
    assert_is_the_sheet(read(VARIANTS[name]))


def test_a_workbook_with_counts_beside_it_and_merged_cells(tmp_path):
    book = openpyxl.Workbook()
    for row in (["gene", "a1", "b2", "c3"], ["Actb", 1, 2, 3]):
        book.active.append(row)
    sheet = book.create_sheet("samples")
    for row in (["Our study"], ["id", "group", "dose"], ["a1", "drug", 0.5], ["b2", None, 2], ["c3", "None", 3]):
        sheet.append(row)
    sheet.merge_cells("A1:C1")
    if hasattr(CalamineSheet, "merged_cell_ranges"):  # older versions do not know them
        sheet.merge_cells("B3:B4")
    else:
        sheet["B4"] = "drug"
    book.save(tmp_path / "study.xlsx")
    assert_is_the_sheet(read_samples(tmp_path / "study.xlsx", OBS))


def save_as_opendocument(text, path):
    """The least that a reader needs of such a workbook, with every cell as text."""
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = ["".join(map(cell.format, line.split(","))) for line in text.splitlines()]
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="samples">{table}</table:table>')


def test_opendocument_workbooks(tmp_path):
    save_as_opendocument(PLAIN, tmp_path / "samples.ods")
    assert_is_the_sheet(read_samples(tmp_path / "samples.ods", OBS))
    save_as_opendocument("gene,a1,b2\nActb,1,2\nCd4,3,4\n", tmp_path / "counts.ods")
    assert isa.io.read(tmp_path / "counts.ods", genes_in="rows").X.tolist() == [[1, 3], [2, 4]]


@pytest.mark.parametrize(
    ("in_data", "in_sheet"),
    [("X1.a", "1-a"), ("wt day 1", "wt.day.1"), ("007", "7"), ("out/s1.bam", "s1"), ("s_1", "s-1")],
)
def test_changed_names_are_matched_and_told(read, in_data, in_sheet):
    with pytest.warns(isa.IsaWarning, match=f"{in_data} is {in_sheet}"):
        assert_is_the_sheet(read(PLAIN.replace("a1", in_sheet), OBS.rename({"a1": in_data})))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("a1", "al"), "not in this sample sheet: a1. It has these others: al"),
        (PLAIN + "a1,None,1\n", "several rows that differ: a1"),
        (PLAIN.partition("\n")[2], "no header"),
        ("id,group\nx,a\ny,b\n", "no column of this sample sheet names the observations, such as a1"),
        (PLAIN.replace("a1,drug", "a1,drug, strong"), "more cells than the header: a1"),
        ("id,partner,group\na1,b2,x\nb2,c3,y\nc3,a1,z\n", "columns 1 and 2 both name"),
    ],
)
def test_what_cannot_be_joined_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_repeated_row_and_labels_in_two_cases_are_told(read):
    with pytest.warns(isa.IsaWarning, match=r"same row twice for: b2"):
        assert_is_the_sheet(read(PLAIN + "b2,drug,2\n"))
    with pytest.warns(isa.IsaWarning, match=r"nearly alike.*Drug"):
        read(PLAIN.replace("a1,drug", "a1,Drug"))


def test_numbered_samples_are_not_matched_with_row_numbers(read):
    table = read('"","id","group"\n"1",3,"c"\n"2",1,"a"\n"3",2,"b"\n', pd.DataFrame(index=["1", "2", "3"]))
    assert table["group"].tolist() == ["a", "b", "c"]


def test_cells_are_joined_by_their_donor(read):
    cells = pd.DataFrame({"id": ["b2", "a1", "b2", "c3"]}, index=list("wxyz"))
    assert read(PLAIN, cells)["dose"].tolist() == [2, 0.5, 2, 3]


def test_the_types_of_columns(read):
    with pytest.warns(isa.IsaWarning, match=r"both 1\.1 and 1\.10"):
        table = read("id,cage,sex,keep,age,mg/kg\na1,01,F,TRUE,NA,1.1\nb2,02,F,FALSE,3,1.10\nc3,10,NA,TRUE,4,2\n")
    assert table["cage"].tolist() == ["01", "02", "10"]
    assert table["sex"].tolist()[:2] == ["F", "F"]
    assert table["sex"].isna().tolist() == [False, False, True]
    assert table["keep"].tolist() == [True, False, True]
    np.testing.assert_array_equal(table["age"], [np.nan, 3, 4])
    assert table["mg_kg"].nunique() == 3


def test_thousands_separators(read):
    assert read("id;mass\na1;21,5\nb2;1.203,5\nc3;7\n")["mass"].tolist() == [21.5, 1203.5, 7]
    with pytest.warns(isa.IsaWarning, match="1,200 is read as 1200"):
        assert read("id\tmass\na1\t980\nb2\t1,200\nc3\t7\n")["mass"].tolist() == [980, 1200, 7]


def test_wide_digits_are_numbers(read):
    assert read("id,dose\na1,\uff10\uff0e\uff15\nb2,2\nc3,3\n")["dose"].tolist() == [0.5, 2, 3]
