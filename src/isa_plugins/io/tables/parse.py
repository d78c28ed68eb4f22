"""Turns the cells of a table into values and annotations."""

import csv
import io
import re
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique

from ...core.types import Array
from ...errors import warn
from ...host import log
from ...host.names import listed
from ...results.layout import text_index
from . import numbers as _numbers
from . import roles as _roles
from .layout import JOINER, Layout
from .orientation import is_gene_id

#: So many rows under the header may describe the columns, and so many in a run of those may hold numbers.
_MOST_LABEL_ROWS = 200
_MOST_ROWS_OF_NUMBERS = 4


class Choices(NamedTuple):
    """What the user or the format says of a table."""

    annotations: Sequence[str]
    names: str | None
    sample_columns: str | None
    #: For GCT: how many columns after the first, and how many rows under the header, are annotations.
    counts: tuple[int, int] | None


def _without_labels(table: Layout, n_declared: int) -> tuple[Layout, list[list[str]]]:
    """The table without the rows that describe its columns, and those rows."""
    first = min(n_declared, len(table.rows) - 1)
    leading = [row.split(JOINER) for row in table.rows[: min(first + _MOST_LABEL_ROWS, len(table.rows) - 1)]]
    first = max(first, _n_label_rows(leading))
    last = table.rows[-1].split(JOINER)
    worded = [0, *(j for j, cell in enumerate(last) if not _numbers.is_number(cell) and not _numbers.is_missing(cell))]
    is_label = [
        i < first or _roles.is_summary_row(row.split(JOINER, worded[-1] + 1), worded)
        for i, row in enumerate(table.rows)
    ]
    if all(is_label):
        raise ValueError("it holds only summary rows, and no genes.")
    labels = [row.split(JOINER) for row in compress(table.rows, is_label)]
    kept = [not label for label in is_label]
    return table._replace(rows=list(compress(table.rows, kept)), lines=list(compress(table.lines, kept))), labels


def _n_label_rows(leading: list[list[str]]) -> int:
    """How many rows under the header describe the columns: those of words, with any of numbers among or after them."""
    count = 0
    for position, cells in enumerate(leading):
        is_near = position - count < _MOST_ROWS_OF_NUMBERS and not any(
            is_gene_id(own[0]) for own in leading[count:position]
        )
        if _roles.is_label_row(cells) and is_near:
            count = position + 1
        elif position == count and count and _roles.is_trait(cells[0]):
            count += 1
    return count


def _not_samples(
    header: list[str], used: list[int], probe: _roles.Probe, choices: Choices
) -> tuple[set[int], set[int]]:
    """The columns that are annotations, and those of them that are measured values."""
    declared = {j for j in used if header[j] in choices.annotations}
    if choices.sample_columns is not None:
        try:
            others = {j for j in used if not re.search(choices.sample_columns, header[j])}
        except re.error as error:
            raise ValueError(f"sample_columns is not a valid regular expression: {error}.") from None
        if len(others) == len(used):
            raise ValueError(f"no column matches {choices.sample_columns!r}. The header is {listed(header, 30)}.")
        return others | declared, others - declared
    if choices.counts is not None:  # GCT says which columns are samples, whatever they are called
        measured = set(range(1, 1 + choices.counts[0]))
        text = declared | {j for j in used if j <= choices.counts[0] and _roles.is_annotation(header[j], probe[j])}
    else:
        measured = _roles.statistics(header)
        text = declared | {j for j in used if _roles.is_annotation(header[j], probe[j])}
        text |= {j for j in used[1:] if not header[j] and sum(map(bool, probe[j])) < len(probe[j]) / 2}  # side notes
    return text | (measured & set(used)), measured - text


def parse(table: Layout, decimal: str | None, choices: Choices) -> tuple[str, Array, pd.DataFrame, pd.DataFrame]:
    """The corner cell, the values, and the annotations of their rows and of their columns."""
    header, named = table.header, [*choices.annotations, *[choices.names] * (choices.names is not None)]
    if unknown := [name for name in named if name not in header]:
        raise ValueError(f"there is no column {listed(unknown)}. The header starts with {listed(header)}.")
    table, labels = _without_labels(table, (choices.counts or (0, 0))[1])
    if len(table.rows) > 1 and re.match(rf"(?:grand )?(?:totals?|sum|mean|average):?{JOINER}", table.rows[-1], re.I):
        warn(f"Line {table.lines[-1]} sums up the other rows, and is left out.")
        table = table._replace(rows=table.rows[:-1], lines=table.lines[:-1])
    step = max(1, min(len(table.rows) * len(header) // 100_000, len(table.rows) // 10))
    lines, probe = table.lines[::step], list(zip(*(row.split(JOINER) for row in table.rows[::step]), strict=True))
    used = [j for j, name in enumerate(header) if name or any(probe[j])]
    names = _roles.names_column(header, probe, used) if choices.names is None else header.index(choices.names)
    aside, measured = _not_samples(header, used, probe, choices)
    text = sorted(aside | ({names} if names is not None else set()))
    numeric = sorted(set(used) - set(text))
    if not numeric:
        raise ValueError(
            f"no column holds numbers. Line {table.lines[0]} starts with {listed(table.rows[0].split(JOINER), 4)}."
        )
    cells = (pair for j in numeric for pair in zip(lines, probe[j], strict=True))
    decimal = decimal or _numbers.decimal_mark(cells, table.delimiter)
    raw = "\n".join(table.rows).encode()
    frame = pd.read_csv(
        io.BytesIO(raw),
        sep=JOINER,
        header=None,
        quoting=csv.QUOTE_NONE,
        # An exponent that overflows an integer crashes pandas' parser.
        dtype=object if re.search(rb"[eE][-+]?\d{9}", raw) else dict.fromkeys(text, object),
        decimal=decimal,
        keep_default_na=False,
        na_values={j: ["", "NA", "NaN"] for j in numeric},
        low_memory=False,
    )
    converted = {j: _values(frame[j], header[j], table.lines, decimal) for j in numeric}
    values = {j: column for j, column in converted.items() if column is not None}
    if not (filled := [j for j, column in values.items() if not np.isnan(column).all()]):
        raise ValueError("no column holds numbers.")
    if choices.sample_columns is None and choices.counts is None:
        values = {j: x for j, x in values.items() if not np.isnan(x).all() or not _roles.is_unfilled(j, header, filled)}
    text = sorted([*text, *(converted.keys() - values.keys())])
    row_numbers = names is not None and frame[names].tolist() == list(map(str, range(1, len(frame) + 1)))
    if (
        row_numbers and not header[text[0]] and choices.names is None and text[1:2] == [text[0] + 1]
    ):  # R numbers the rows before their names
        names, text = text[1], text[1:]
    row_names = [""] * len(frame) if names is None else frame[names]
    rows = _annotations(
        [name or f"line {line}" for name, line in zip(row_names, table.lines, strict=True)],
        [
            (
                header[j] or f"column {j + 1}",
                _cells(frame[j].astype(object).fillna("").tolist(), decimal if j in measured else None),
            )
            for j in text
            if j != names
        ],
    )
    columns = _annotations(
        [header[j] or f"column {j + 1}" for j in values],
        [
            (
                row[used[0] if names is None else names] or row[used[0]] or "label",
                _cells([row[j] for j in values], decimal),
            )
            for row in labels
        ],
    )
    for what, kept in (("columns", rows), ("rows", columns)):
        if kept.shape[1]:
            log.info(f"these {what} hold no expression, and are kept as annotations: {listed(kept.columns, 20)}")
    return "" if names is None else header[names], np.column_stack(list(values.values())), rows, columns


def _values(column: pd.Series, title: str, lines: list[int], decimal: str) -> Array | None:
    """The column as numbers, or None if it is sparse text, such as notes."""
    if column.dtype.kind not in "iuf":
        codes, cells = pd.factorize(column.astype(object).fillna("").astype(str))
        numbers = [_numbers.parse(cell, decimal) for cell in cells]
        if None in numbers:
            if _roles.is_text(list(cells[codes])):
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


def _cells(cells: list[str], decimal: str | None) -> Array:
    """An annotation: as numbers if a ``decimal`` mark is given and all are, and else as text."""
    numbers = [] if decimal is None else [_numbers.parse(str(cell), decimal) for cell in cells]
    if numbers and None not in numbers and not np.isnan(np.array(numbers, float)).all():
        return np.array(numbers, float)
    return np.array(list(map(str, cells)), object)


def _annotations(names: list[str], columns: list[tuple[str, Array]]) -> pd.DataFrame:
    # h5ad and zarr take a slash for a path, and keep "_index" for themselves.
    titles = make_index_unique(
        pd.Index([re.sub(r"[/\\]|^_index$|^\.+$", "-", title) for title, _ in columns], dtype=object)
    )
    index = text_index(names)
    content = {title: pd.Series(cells, index, cells.dtype) for title, (_, cells) in zip(titles, columns, strict=True)}
    return pd.DataFrame(content, index)
