"""Any table reads back as it was written, and a damaged one gives a ValueError."""

import bz2
import contextlib
import csv
import gzip
import io
import lzma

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
def tables(draw):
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
        text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]))),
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


@pytest.mark.filterwarnings("ignore::isa_plugins.IsaWarning")
@settings(SEEDED, max_examples=600)
@given(tables(), st.sampled_from([bytes] * 5 + PACKERS), st.data())
def test_damage_gives_a_table_or_a_value_error(path, table, pack, data):
    raw = pack(table[0])
    junk = st.binary(max_size=4) | st.sampled_from(
        [b'"', b"\n", b"\t", b",", b"\x1f", b"#", b"1e999", b"\nEWEIGHT\t", b"9" * 30]
    )
    for _ in range(data.draw(st.integers(1, 4))):
        start = data.draw(st.integers(0, len(raw)))
        raw = raw[:start] + data.draw(junk) + raw[start + data.draw(st.sampled_from([0, 1, 5, 30, 10**6])) :]
    path.write_bytes(raw)
    with contextlib.suppress(ValueError):
        assert not np.isinf(isa.io.read(path, genes_in=data.draw(st.sampled_from(["rows", None]))).X).any()
