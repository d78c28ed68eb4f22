"""Reads an expression table as people save it."""

import csv
import io
import os
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scanpy import logging

from ..core.types import Array
from ..errors import warn
from ..host.names import listed
from ..results.layout import text_index
from . import _numbers
from ._layout import JOINER, Layout, layout
from ._orientation import GenesIn, orientation
from ._text import read_text

#: Columns that hold numbers, but not expression.
_ANNOTATION = re.compile(
    r"(?:(?:gene|entrez|ncbi|probe|transcript)[_ .]?)*id|entrez(?:gene)?|chr|chrom|chromosome|start|end|strand"
    r"|(?:gene[_ .]?)?length|gweight|gorder|cluster|batch|replicate",
    re.I,
)


def read_table(
    path: str | os.PathLike[str],
    *,
    genes_in: GenesIn | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    annotations: Sequence[str] = (),
) -> AnnData:
    """Read a delimited table of expression values, with a header and a first column of names.

    Compression, encoding, delimiter, decimal mark, titles, comments and missing values are recognized.
    What is ambiguous raises a ValueError that gives the line and the option that settles it.

    Parameters
    ----------
    genes_in
        ``"rows"`` or ``"columns"``. It may be left out if the names tell, as Ensembl ids or barcodes do.
    delimiter, decimal, encoding
        Override what would be recognized.
    annotations
        Columns that hold no expression values. Text columns are recognized, and so are numeric ones
        with names such as ``Length`` or ``Entrez_ID``.

    Returns
    -------
    Observations by genes, as float32 with NaN for missing values. Annotation columns, and rows of
    text under the header, go to ``var`` or ``obs``. Repeated names get a suffix, and a column ``name``
    keeps the originals.
    """
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if genes_in not in (None, "rows", "columns"):
        raise ValueError(f"genes_in must be 'rows' or 'columns'; got {genes_in!r}.")
    if decimal not in (None, ".", ",") or len(delimiter or " ") != 1:
        raise ValueError(f"decimal must be '.' or ',', and delimiter one character; got {decimal!r}, {delimiter!r}.")
    text = read_text(path, encoding)
    try:
        table = layout(text, delimiter)
        del text
        corner, values, rows, columns = _parse(
            table, decimal, [annotations] if isinstance(annotations, str) else annotations
        )
        if genes_in is None:
            genes_in, reason = orientation(corner, rows.index, columns.index)
            logging.info(f"reading genes from the {genes_in} of {path}, as {reason}")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    X, obs, var = (values.T, columns, rows) if genes_in == "rows" else (values, rows, columns)
    return AnnData(np.ascontiguousarray(X), obs=_unique(obs, "observation"), var=_unique(var, "gene"))


def _parse(
    table: Layout, decimal: str | None, declared: Sequence[str]
) -> tuple[str, Array, pd.DataFrame, pd.DataFrame]:
    """The corner cell, the values, and the annotations of their rows and of their columns."""
    header = table.header
    if unknown := [name for name in declared if name not in header]:
        raise ValueError(f"there is no column {listed(unknown)}. The header starts with {listed(header)}.")
    labels = []  # rows of text under the header describe the columns
    while len(table.rows) > 1 and _is_label_row(table.rows[0].split(JOINER)):
        labels.append(table.rows[0].split(JOINER))
        table = table._replace(rows=table.rows[1:], lines=table.lines[1:])
    if len(table.rows) > 1 and re.match(rf"(?:grand )?(?:totals?|sum|mean|average):?{JOINER}", table.rows[-1], re.I):
        warn(f"Line {table.lines[-1]} sums up the other rows, and is left out.")
        table = table._replace(rows=table.rows[:-1], lines=table.lines[:-1])
    step = max(1, min(len(table.rows) * len(header) // 100_000, len(table.rows) // 10))
    lines, probe = table.lines[::step], list(zip(*(row.split(JOINER) for row in table.rows[::step]), strict=True))
    used = [j for j, name in enumerate(header) if name or any(probe[j])]
    names = used[0] if _holds_names(header[used[0]], probe[used[0]]) else None
    text = [
        j for j in used if j == names or header[j] in declared or _ANNOTATION.fullmatch(header[j]) or _is_text(probe[j])
    ]
    numeric = sorted(set(used) - set(text))
    if not numeric:
        raise ValueError(
            f"no column holds numbers. Line {table.lines[0]} starts with {listed(table.rows[0].split(JOINER), 4)}."
        )
    cells = (pair for j in numeric for pair in zip(lines, probe[j], strict=True))
    decimal = decimal or _numbers.decimal_mark(cells, table.delimiter)
    frame = pd.read_csv(
        io.BytesIO("\n".join(table.rows).encode()),
        sep=JOINER,
        header=None,
        quoting=csv.QUOTE_NONE,
        dtype=dict.fromkeys(text, object),
        decimal=decimal,
        keep_default_na=False,
        na_values={j: ["", "NA", "NaN"] for j in numeric},
        low_memory=False,
    )
    converted = {j: _values(frame[j], header[j], table.lines, decimal) for j in numeric}
    values = {j: column for j, column in converted.items() if column is not None}
    text = sorted([*text, *(converted.keys() - values.keys())])
    row_numbers = names is not None and frame[names].tolist() == list(map(str, range(1, len(frame) + 1)))
    if row_numbers and not header[text[0]] and text[1:2] == [text[0] + 1]:  # R numbers the rows before their names
        names, text = text[1], text[1:]
    row_names = [""] * len(frame) if names is None else frame[names]
    rows = _annotations(
        [name or f"line {line}" for name, line in zip(row_names, table.lines, strict=True)],
        [(header[j] or f"column {j + 1}", frame[j].fillna("").tolist()) for j in text if j != names],
    )
    columns = _annotations(
        [header[j] or f"column {j + 1}" for j in values],
        [(row[used[0]] or "label", [row[j] for j in values]) for row in labels],
    )
    return "" if names is None else header[names], np.column_stack(list(values.values())), rows, columns


def _is_label_row(cells: Sequence[str]) -> bool:
    words = [cell for cell in cells[1:] if not _numbers.is_missing(cell)]
    return (len(words) > len(cells) / 2 or not cells[0]) and not any(map(_numbers.is_number, words))


def _is_text(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if not _numbers.is_missing(cell)]
    return sum(bool(re.fullmatch(r"[\W\deE]*\d[\W\d]*", cell)) for cell in present) < len(present) / 2


def _holds_names(title: str, cells: Sequence[str]) -> bool:
    """Whether the first column names the rows. Whole numbers do if they hardly repeat, as counts would."""
    if not title or _ANNOTATION.fullmatch(title) or _is_text(cells):
        return True
    return all(cell.isdigit() or not _numbers.is_number(cell) for cell in cells) and len(set(cells)) > 0.8 * len(cells)


def _values(column: pd.Series, title: str, lines: list[int], decimal: str) -> Array | None:
    """The column as numbers, or None if it is sparse text, such as notes."""
    if column.dtype.kind not in "iuf":
        codes, cells = pd.factorize(column.astype(object).fillna("").astype(str))
        numbers = [_numbers.parse(cell, decimal) for cell in cells]
        if None in numbers:
            if _is_text(list(cells[codes])):
                return None
            wrong = numbers.index(None)
            raise ValueError(
                f"line {lines[int(np.argmax(codes == wrong))]}: {cells[wrong]!r} in column {title!r} is not a number "
                f"with the decimal mark {decimal!r}. Correct it, leave it empty, or list the column in annotations."
            )
        column = pd.Series(np.array(numbers, float)[codes])
    if (huge := column.abs().to_numpy(float) > np.finfo(np.float32).max).any():
        raise ValueError(f"line {lines[huge.argmax()]}: column {title!r} is infinite. Leave it empty if it is missing.")
    return column.to_numpy(np.float32)


def _annotations(names: list[str], columns: list[tuple[str, list[str]]]) -> pd.DataFrame:
    # h5ad and zarr take a slash for a path, and keep "_index" for themselves.
    titles = make_index_unique(
        pd.Index([re.sub(r"[/\\]|^_index$|^\.+$", "-", title) for title, _ in columns], dtype=object)
    )
    content = {title: list(map(str, cells)) for title, (_, cells) in zip(titles, columns, strict=True)}
    return pd.DataFrame(content, index=text_index(names), dtype=object)


def _unique(table: pd.DataFrame, what: str) -> pd.DataFrame:
    if table.index.is_unique:
        return table
    repeated = table.index[table.index.duplicated()].unique()
    warn(f"These {what} names are repeated, and get a suffix from their second use on: {listed(repeated)}.")
    table = table.assign(**{"name" if "name" not in table else "original name": np.asarray(table.index, object)})
    return table.set_axis(text_index(make_index_unique(table.index)))
