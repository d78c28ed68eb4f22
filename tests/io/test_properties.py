"""Any table reads back as it was written, and a damaged one is not misread in silence."""

import bz2
import csv
import gzip
import io
import lzma
import warnings
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import isa_plugins as isa

SEEDED = settings(derandomize=True, database=None, deadline=20_000, max_examples=250)
ODD = st.text("abXY019 _-.,;|'\"é漢/", max_size=6).map(str.strip)
PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.txt"


@st.composite
def tables(draw, encodings=("utf-8", "utf-8-sig", "utf-16", "utf-32")):
    """The bytes before packing, and the genes, samples and values in them."""
    n_genes, n_samples = draw(st.integers(2, 8)), draw(st.integers(2, 6))
    genes, samples = ([f"{start}{i}x{draw(ODD)}" for i in range(n)] for start, n in (("g", n_genes), ("s", n_samples)))
    elements = st.floats(-(2.0**30), 2.0**30, width=32) | st.integers(0, 5000).map(float) | st.just(np.nan)
    values = draw(arrays(np.float32, (n_genes, n_samples), elements=elements))
    values[:2, :2] = [[0.5, 1.25], [2.5, -3.75]]  # without some numbers it is no table, nor is its decimal mark plain
    values[0] = np.nan_to_num(values[0])
    decimal, missing = draw(st.sampled_from(".,")), draw(st.sampled_from(["NA", "NaN", "#N/A", ""]))
    delimiter, text = draw(st.sampled_from("\t,;| ")), io.StringIO()
    quoting, ending = (
        draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
        draw(st.sampled_from(["\n", "\r\n", "\r"])),
    )
    writer, missing = (
        csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending),
        missing or "NA" * (delimiter == " "),
    )
    writer.writerow([*draw(st.sampled_from([["gene"], []])), *samples])
    for gene, row in zip(genes, values, strict=True):
        writer.writerow([gene, *(missing if np.isnan(x) else repr(float(x)).replace(".", decimal) for x in row)])
    return (
        text.getvalue().encode(draw(st.sampled_from(encodings))),
        genes,
        samples,
        values,
    )


@SEEDED
@given(tables(), st.sampled_from(PACKERS))
def test_what_is_written_reads_back(path, table, pack):
    raw, genes, samples, values = table
    path.write_bytes(pack(raw))
    adata = isa.io.read(path, genes_in="rows")
    assert (list(adata.var_names), list(adata.obs_names)) == (genes, samples)
    np.testing.assert_array_equal(adata.X.T, values)


def damaged(raw, data):
    junk = st.binary(max_size=4) | st.sampled_from(
        [b'"', b"\n", b"\t", b",", b"\x1f", b"#", b"1e999", b"\nEWEIGHT\t", b"9" * 30]
    )
    for _ in range(data.draw(st.integers(1, 4))):
        start = data.draw(st.integers(0, len(raw)))
        raw = raw[:start] + data.draw(junk) + raw[start + data.draw(st.sampled_from([0, 1, 5, 30, 10**6])) :]
    return raw


def read_in_silence(path):
    """The table, or None if the reader objects to it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", isa.IsaWarning)
        try:
            adata = isa.io.read(path, genes_in="rows")
        except ValueError:
            return None
    assert not np.isinf(adata.X).any()
    return None if any(issubclass(warning.category, isa.IsaWarning) for warning in caught) else adata


@settings(SEEDED, max_examples=500)
@given(tables(encodings=["utf-8"]), st.data())
def test_damage_to_some_rows_leaves_the_others_as_they_were_or_is_told(path, table, data):
    raw, genes, samples, values = table
    header, *rows = raw.splitlines(keepends=True)
    path.write_bytes(raw := header + damaged(b"".join(rows), data))
    # A quote in a damaged row may run into the next one, which is then damaged too.
    intact = table[0].splitlines()
    lines = [line for before, line in pairwise(raw.splitlines()) if before in intact or b'"' not in before]
    whole = [i for i, row in enumerate(rows) if row.rstrip(b"\r\n") in lines]
    if (adata := read_in_silence(path)) is not None and whole:
        found = adata.to_df().reindex(index=samples).reindex(columns=[genes[i] for i in whole], fill_value=np.inf)
        np.testing.assert_array_equal(found.T, values[whole])


@settings(SEEDED, max_examples=200)
@given(tables(), st.sampled_from(PACKERS), st.data())
def test_damage_anywhere_is_no_crash_and_cannot_change_a_packed_table(path, table, pack, data):
    raw, genes, samples, values = table
    path.write_bytes(damaged(pack(raw), data))
    if (adata := read_in_silence(path)) is not None and pack is not bytes:
        assert (list(adata.var_names), list(adata.obs_names)) == (genes, samples)
        np.testing.assert_array_equal(adata.X.T, values)
