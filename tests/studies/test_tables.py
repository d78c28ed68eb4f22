"""Numbers and notes in a table that are no expression."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import isa_plugins as isa

_RNG = np.random.default_rng(0)
GENES = [f"ENSG{i:011}" for i in range(60)]
SYMBOLS = ["ACTB", "RPL3", "RPL21", "RPL22", "RPL32", "RPS4X", "Rin", "BMI1", "AGER", *(f"G{i}" for i in range(51))]
COUNTS = pd.DataFrame(_RNG.poisson(_RNG.lognormal(5, 1, (60, 1)), (60, 6)), GENES, ["c1", "c2", "c3", "t1", "t2", "t3"])
STARTS = _RNG.integers(10**5, 10**8, 60)
AGES = [34, 61, 45, 52, 38, 70]
CONDITIONS = ["control"] * 3 + ["treated"] * 3


@pytest.fixture
def read(tmp_path):
    def read(table, *, before="", **options):
        (tmp_path / "a.tsv").write_text(before + table.to_csv(sep="\t", **{"index_label": "gene_id"} | options))
        return isa.io.read(tmp_path / "a.tsv")

    return read


def is_counts(adata, expected=COUNTS):
    same_names = list(adata.obs_names) == list(expected.columns) and list(adata.var_names) == list(expected.index)
    return same_names and np.array_equal(adata.X, expected.T)


def rows(**values):
    return pd.DataFrame(values, COUNTS.columns).T


@pytest.mark.parametrize(
    "titles",
    [
        ["gene_start", "gene_end", "gene_length"],
        ["Gene start (bp)", "Gene end (bp)", "Gene % GC content"],
        ["start_position", "end_position", "width"],
        ["txStart", "txEnd", "exonCount"],
    ],
)
def test_positions_are_no_samples(read, titles):
    adata = read(
        COUNTS.assign(gene_chr=["1", "2", "X"] * 20, **dict(zip(titles, (STARTS, STARTS + 500, 40), strict=True)))
    )
    assert is_counts(adata)
    assert set(titles) < set(adata.var)


def test_positions_under_any_title_are_pointed_out_and_a_deep_sample_is_not(read):
    with pytest.warns(isa.IsaWarning, match="far larger.*: from, to"):
        read(COUNTS.assign(**{"from": STARTS, "to": STARTS + 500}))
    assert read(COUNTS.assign(deep=COUNTS["c1"] * 500)).n_obs == 7


@pytest.mark.parametrize("genes", [GENES, SYMBOLS])
@pytest.mark.parametrize(
    ("above", "below"),
    [
        ({"condition": CONDITIONS, "age": AGES}, {}),
        ({"visit": [1, 2, 3] * 2, "condition": CONDITIONS}, {}),
        ({"Age (years)": AGES, "RIN": [7.5] * 6}, {}),
        ({}, {"library_size": AGES}),
    ],
)
def test_traits_are_no_genes(read, genes, above, below):
    counts = COUNTS.set_axis(genes)
    adata = read(pd.concat([part for part in (rows(**above), counts, rows(**below)) if len(part)]))
    assert is_counts(adata, counts)
    assert set(adata.obs) == {*above, *below}


def test_nor_where_the_samples_are_rows(read):
    adata = read(COUNTS.T.assign(age=AGES, BMI=22.5), index_label="sample")
    assert is_counts(adata)
    assert list(adata.obs["age"]) == AGES


def test_an_unknown_trait_among_ids_is_pointed_out(read):
    with pytest.warns(isa.IsaWarning, match="not named as the others: glucose"):
        read(pd.concat([rows(glucose=AGES), COUNTS]))


@pytest.mark.parametrize("first", ["N_unmapped", "__no_feature", "Unassigned_Ambiguity"])
def test_a_summary_row_is_no_header(read, first):
    with pytest.raises(ValueError, match="no header"):
        read(pd.concat([rows(**{first: STARTS[:6]}), COUNTS]), header=False)


@pytest.mark.parametrize("names", [("start", "end"), ("batch", "Length"), ("logFC", "FDR")])
def test_a_gct_declares_its_samples_whatever_their_names(read, names):
    counts = COUNTS.rename(columns={"c1": names[0], "t3": names[1]})
    assert is_counts(read(pd.DataFrame({"Description": "na"}, GENES).join(counts), before="#1.2\n60\t6\n"), counts)


@pytest.mark.parametrize("name", ["NA", "nan", "None", "null"])
@pytest.mark.parametrize("position", [0, 30, 59])
def test_a_gene_may_be_named_like_a_missing_value(read, name, position):
    counts = COUNTS.set_axis([*SYMBOLS[:position], name, *SYMBOLS[position + 1 :]])
    assert is_counts(read(counts), counts)
    assert is_counts(read(counts.T, index_label="sample"), counts)


#: Cells to add to a sheet whose table starts in row 4, and ends in row 64 and column 7.
NOTES = {
    "a title": {(1, 1): "Table S2. Read counts", (2, 1): "n =", (2, 2): 6},
    "a word right below": {(65, 1): "*preliminary"},
    "a source in two cells": {(66, 1): "Source:", (66, 2): "GEO", (67, 1): "Samples:", (67, 2): 6},
    "a note in another column": {(66, 3): "sequenced twice"},
    "a legend below": {
        (67, 1): "Legend",
        (68, 1): "c",
        (68, 2): "control",
        (68, 3): "untreated mice",
        (69, 1): "t",
        (69, 2): "treated",
    },
    "a note to the right": {(4, 9): "Notes", (5, 9): "counts from STAR", (8, 10): "checked"},
    "numbers to the right": {(5, 9): "total reads", (5, 10): 123456, (6, 9): "genes", (6, 10): 60},
    "a long title to the right": {(1, 20): "made in March"},
}


@pytest.mark.parametrize("notes", NOTES)
def test_notes_around_a_sheets_table(tmp_path, notes):
    book = openpyxl.Workbook()
    for i, row in enumerate([["gene", *COUNTS.columns], *COUNTS.reset_index().to_numpy().tolist()], 4):
        for j, value in enumerate(row, 1):
            book.active.cell(i, j, value)
    for (i, j), value in NOTES[notes].items():
        book.active.cell(i, j, value)
    book.save(tmp_path / "a.xlsx")
    assert is_counts(isa.io.read(tmp_path / "a.xlsx"))
