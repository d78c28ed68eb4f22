"""Reads an expression table as people save it."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from ...errors import warn
from ...host import log
from ...host.names import listed
from ...results.layout import text_index
from . import workbook as _workbook
from .declared import checked, declared
from .layout import layout
from .orientation import GenesIn, orientation
from .parse import Choices, parse
from .strangers import warn_of_odd_ones, without_traits
from .text import WORKBOOK_MARKS, read_bytes, read_text

#: What spreadsheets make of MARCH1, SEPT2, OCT4 and DEC1.
_DATE = (
    r"\d\d?[- .]{1,2}(?:M[aä]r|Mrz|Sept?|O[ck]t|De[cz]|Feb|Nov|Apr)(?:-\d\d)?"
    r"|(?:Mar|Sep|Oct|Dec)-\d\d|\d{4}-\d\d-\d\d.*|\d+/\d+/\d+"
)


def read_table(
    path: str | os.PathLike[str],
    *,
    genes_in: GenesIn | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    annotations: Sequence[str] = (),
    names: str | None = None,
    sample_columns: str | None = None,
    sheet: str | None = None,
) -> AnnData:
    """Read a table of expression values from a text file, such as CSV or TSV, or from a spreadsheet workbook.

    Use this for count tables from a sequencing facility, from GEO or from a paper's supplement. The table needs a
    header row and a column of row names. The compression, encoding, delimiter and decimal mark are detected, as are
    title lines, comments and missing values. If something is ambiguous, a ValueError names the line and the option that
    resolves it.

    Parameters
    ----------
    path
        The file to read.
    genes_in
        Whether the genes are in the ``"rows"`` or the ``"columns"``. You can leave it out if the names make that clear,
        as Ensembl ids or cell barcodes do.
    delimiter, decimal, encoding
        The character between cells, the decimal mark and the text encoding. Set them if the detection fails.
    annotations
        The names of columns that do not hold expression values. Most are detected without this: text columns, numeric
        columns with names such as ``Length`` or ``Entrez_ID``, and the statistics of differential expression tools.
    names
        The column with the row names. Set it if several columns could be meant.
    sample_columns
        A regular expression, such as ``"^LFQ intensity"``. Columns whose titles match it are read as samples, and all
        others as annotations.
    sheet
        The name of the sheet to read, if several sheets of a workbook hold a table.

    Returns
    -------
    An AnnData of observations by genes, with float32 values and NaN where a value is missing. Annotation columns, and
    rows that describe the columns, go to ``var`` or ``obs``. Repeated names get a suffix, and the original names are
    kept in a column ``name``.
    """
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if genes_in not in (None, "rows", "columns"):
        raise ValueError(f"genes_in must be 'rows' or 'columns'; got {genes_in!r}.")
    if decimal not in (None, ".", ",") or len(delimiter or " ") != 1:
        raise ValueError(f"decimal must be '.' or ',', and delimiter one character; got {decimal!r}, {delimiter!r}.")
    raw, aside = read_bytes(path), [annotations] if isinstance(annotations, str) else annotations
    is_workbook = raw.startswith(WORKBOOK_MARKS)
    text = "" if is_workbook else read_text(path, encoding, raw)
    try:
        if is_workbook:
            text, has_numbers = _workbook.sheet_text(raw, sheet)
            delimiter, decimal = "\t", decimal or ("." if has_numbers else None)
        elif sheet is not None:
            raise ValueError("this file is not a workbook, so sheet does not apply. Leave it out.")
        said = declared(text)
        table = layout(said.text, delimiter, has_header=True) if said else layout(text, delimiter)
        said = said and said._replace(text="")
        del raw, text
        corner, values, rows, columns = parse(
            table, decimal, Choices(aside, names, sample_columns, said.counts if said else None)
        )
        columns = checked(said, rows, columns, path) if said else columns
        genes_in = genes_in or ("rows" if sample_columns is not None or said else None)
        if genes_in is None:
            genes_in, reason = orientation(corner, rows.index, columns.index)
            log.info(f"reading genes from the {genes_in} of {path}, as {reason}")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    X, obs, var = (values.T, columns, rows) if genes_in == "rows" else (values, rows, columns)
    X, obs, var = without_traits(X, obs, var)
    warn_of_odd_ones(X, obs.index, var.index)
    if 0 < len(dates := var.index[var.index.str.fullmatch(_DATE, case=False)]) < len(var) / 2:
        warn(
            f"These gene names seem to have become dates in a spreadsheet, as MARCH1 does: "
            f"{listed(dates)}. Restore them."
        )
    return AnnData(np.ascontiguousarray(X), obs=unique(obs, "observation"), var=unique(var, "gene"))


def unique(table: pd.DataFrame, what: str) -> pd.DataFrame:
    """The annotations under names that do not repeat."""
    if table.index.is_unique:
        return table
    repeated = table.index[table.index.duplicated()].unique()
    warn(f"These {what} names are repeated, and get a suffix from their second use on: {listed(repeated)}.")
    table = table.assign(**{"name" if "name" not in table else "original name": np.asarray(table.index, object)})
    return table.set_axis(text_index(make_index_unique(table.index)))
