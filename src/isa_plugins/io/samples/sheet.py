"""Reads a sample sheet, and finds each observation's row in it.

A sheet may have a title, notes, any delimiter and its names in any column. So nothing is guessed from its shape: the
reading that names the most observations is the right one.
"""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterator
from itertools import product, zip_longest
from typing import NamedTuple

import pandas as pd
from anndata.utils import make_index_unique

from ...errors import warn
from ...host import log
from ...host.names import as_name, listed
from ..tables import numbers, workbook
from ..tables.text import WORKBOOK_MARKS, read_bytes, read_text
from .names import Names

_DELIMITERS = ("\t", ",", ";", "|", " ")
#: What is missing among labels. "None" and "-" may be a treatment or a status.
_NO_LABEL = frozenset({"", "NA", "N/A", "n/a", "#N/A", "#NV", "<NA>", "NaN", "nan", "NULL", "null"})
#: East Asian keyboards type digits and signs in these wide forms.
_FROM_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
#: A column of ``obs`` may name the samples of cells if it has at most so many labels.
_MOST_SAMPLES = 5000
#: A sheet with a column for each sample has at most so many rows.
_MOST_TRAITS = 500


class _Reading(NamedTuple):
    """One way to read a sheet."""

    rows: list[list[str]]
    delimiter: str
    #: The column with the names, and what they are the names of.
    column: int
    names: Names
    #: For each name that the sheet has, its rows.
    found: dict[str, list[int]]
    #: The higher, the better the reading.
    rank: tuple[float, ...]


def read_samples(path: str | os.PathLike[str], obs: pd.DataFrame) -> pd.DataFrame:
    """The sheet's columns, with a row for each observation.

    Its rows name the observations, or the labels in one column of ``obs``, such as the donors of cells.
    """
    raw = read_bytes(path)
    text = None if raw.startswith(WORKBOOK_MARKS) else read_text(path, raw=raw)
    try:
        grids = _split(text) if text is not None else [(rows, "\t") for rows in workbook.all_sheets(raw)]
        reading = _best(list(_readings(grids, obs)), obs)
        header = _header(reading)
        table = _table(reading, header, _row_of_each(reading))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    log.info(f"joining the sample sheet by its column {header[reading.column]!r}, with {listed(table.columns, 20)}")
    return table.loc[reading.names.of_obs].set_axis(obs.index)


def _split(text: str) -> list[tuple[list[list[str]], str]]:
    """The cells of the text for each delimiter that it has."""
    grids = []
    for delimiter in [own for own in _DELIMITERS if own in text] or [","]:
        lines = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
        try:
            grids.append((list(lines), delimiter))
        except csv.Error:  # an open quote, by the wrong delimiter
            continue
    return grids


def _readings(grids: list[tuple[list[list[str]], str]], obs: pd.DataFrame) -> Iterator[_Reading]:
    """Those that name any observation."""
    keys = [Names(obs.index.astype(str), title=None)]
    for title, labels in obs.select_dtypes(exclude=["float", "bool"]).items():
        if 1 < labels.nunique() <= _MOST_SAMPLES and labels.notna().all():
            keys.append(Names(pd.Index(labels.map(as_name), dtype=object), title=str(title)))
    for cells, delimiter in grids:
        as_given = [[cell.strip() for cell in row] for row in cells]
        transposed = [list(row) for row in zip_longest(*as_given, fillvalue="")]
        yield from _of_columns(as_given, transposed, delimiter, keys, is_usual=delimiter != " ")
        if len(as_given) <= _MOST_TRAITS:
            yield from _of_columns(transposed, as_given, delimiter, keys, is_usual=False)


def _of_columns(
    rows: list[list[str]], columns: list[list[str]], delimiter: str, keys: list[Names], *, is_usual: bool
) -> Iterator[_Reading]:
    """Those of one table, with the names in any of its columns."""
    for (position, column), names in product(enumerate(columns), keys):
        found = names.found_in(column) if names.title is None or names.title in column else {}
        if not found:
            continue
        first = min(min(own) for own in found.values())
        share = len(found) / len(names.distinct)
        n_exact = sum(column[own[0]] == name for name, own in found.items())
        has_title = any(column[:first])
        rank = share > 0.5, names.title is None, share, is_usual, n_exact, has_title
        yield _Reading(rows, delimiter, position, names, found, rank)


def _best(readings: list[_Reading], obs: pd.DataFrame) -> _Reading:
    if not readings:
        raise ValueError(
            f"no column of this sample sheet names the observations, such as {listed(obs.index, 3)}. "
            "Check the names, and that the data's genes and samples are the right way round."
        )
    best = max(readings, key=lambda reading: reading.rank)
    for other in readings:
        if other.rank == best.rank and other.rows is best.rows and other.found != best.found:
            raise ValueError(
                f"its columns {best.column + 1} and {other.column + 1} both name the observations, and they disagree. "
                "Remove one."
            )
    return best


def _row_of_each(reading: _Reading) -> dict[str, list[str]]:
    """Each name's cells, once what is missing, repeated or changed has been pointed out."""
    rows = {name: [reading.rows[i] for i in found] for name, found in reading.found.items()}
    if missing := [name for name in reading.names.distinct if name not in rows]:
        others = [row[reading.column] for row in _unused(reading) if row[reading.column]]
        hint = f" It has these others: {listed(others)}." if others else ""
        raise ValueError(
            f"{len(missing)} observations are not in this sample sheet: {listed(missing)}.{hint} "
            "Give each a row, with empty cells where nothing is known."
        )
    if repeated := [name for name, own in rows.items() if len(own) > 1]:
        if any(row != rows[name][0] for name in repeated for row in rows[name]):
            raise ValueError(f"these names have several rows that differ: {listed(repeated)}. Keep one for each.")
        warn(f"The sample sheet has the same row twice for: {listed(repeated)}.")
    spelled = {name: own[0][reading.column] for name, own in rows.items()}
    if changed := [f"{name} is {theirs}" for name, theirs in spelled.items() if name != theirs]:
        warn(
            "Names in the data and in the sample sheet differ slightly, probably because R or a spreadsheet changed "
            f"them. Check that they are matched correctly: {listed(changed, 5)}."
        )
    if n_unused := len(_unused(reading)):
        log.info(f"{n_unused} rows of the sample sheet name no observation, and are left out")
    return {name: own[0] for name, own in rows.items()}


def _unused(reading: _Reading) -> list[list[str]]:
    """The rows below the header that look like samples, and name no observation."""
    used = {i for found in reading.found.values() for i in found}
    below = list(enumerate(reading.rows))[_header_position(reading) + 1 :]
    return [row for i, row in below if i not in used and len(row) > reading.column and _n_filled(row) > 1]


def _header_position(reading: _Reading) -> int:
    """The first row above the samples that is about as full as they are. Titles and comments are not.

    If that row only has headings over groups of columns, the header is the next such row.
    """
    positions = [i for found in reading.found.values() for i in found]
    width = max(_n_filled(reading.rows[i]) for i in positions)
    above = [i for i in range(min(positions)) if _n_filled(reading.rows[i])]
    sections = [i for i in above if re.fullmatch(r"\[.*\]", reading.rows[i][0])]  # as in Illumina's sheets
    above = [i for i in above if i > max(sections, default=-1)]
    if not above:
        raise ValueError("this sample sheet has no header. Add a first row that names its columns.")
    plain = [i for i in above if not re.match(r"(#+|//|!)\s", reading.rows[i][0])]
    full = [i for i in plain if _n_filled(reading.rows[i]) >= max(width - 1, 2)]
    if not full:
        return above[-1]
    has_headings = len(full) > 1 and _are_headings_of(reading.rows[full[0]], reading.rows[full[1]], reading)
    return full[1] if has_headings else full[0]


def _are_headings_of(upper: list[str], lower: list[str], reading: _Reading) -> bool:
    """Whether the upper row only groups the columns, and the lower one names them.

    The lower row then has more titles. But it also has more if it is an unused sample, under a header with an empty
    cell. So it must not look like a sample: it may hold no number, and no value that a sample has.
    """
    if len(upper) != len(lower):  # R's header is one cell shorter than its samples
        return False
    values = {cell for found in reading.found.values() for cell in reading.rows[found[0]] if cell}
    has_value = any(cell in values or numbers.is_number(cell) for cell in lower)
    return _n_titles(lower, reading.column) > _n_titles(upper, reading.column) and not has_value


def _n_titles(row: list[str], of_names: int) -> int:
    """The number of different cells, apart from that in the column of names, which often has no title."""
    return len({cell for column, cell in enumerate(row) if cell and column != of_names})


def _header(reading: _Reading) -> list[str]:
    header = reading.rows[_header_position(reading)]
    widths = {len(reading.rows[found[0]]) for found in reading.found.values()}
    if widths == {len(header) + 1} and any(reading.rows[found[0]][-1] for found in reading.found.values()):
        return ["", *header]  # R gives its row names no title
    return header + [""] * (reading.column + 1 - len(header))


def _table(reading: _Reading, header: list[str], rows: dict[str, list[str]]) -> pd.DataFrame:
    if too_long := [name for name, row in rows.items() if any(row[len(header) :])]:
        raise ValueError(
            f"these rows have more cells than the header: {listed(too_long)}. Put quotes around such text."
        )
    columns = []
    for position, title in enumerate(header):
        cells = [row[position] if position < len(row) else "" for row in rows.values()]
        is_row_numbers = not title and position == 0 and all(cell.isdecimal() for cell in cells)
        if position != reading.column and any(cells) and not is_row_numbers:
            # h5ad takes a slash for a folder.
            name = re.sub(r"[/\\]", "_", " ".join(title.split())) or f"column {position + 1}"
            columns.append(_typed(cells, reading.delimiter).rename(name))
    if not columns:
        raise ValueError("this sample sheet has only names. Add columns that describe the samples.")
    table = pd.concat(columns, axis=1).set_axis(list(rows))
    table = table.set_axis(make_index_unique(table.columns), axis=1)
    if header[reading.column] and header[reading.column] not in table and reading.names.title is None:
        table[re.sub(r"[/\\]", "_", header[reading.column])] = pd.Series(list(rows), table.index, dtype=object)
    return table


def _typed(cells: list[str], delimiter: str) -> pd.Series:
    """A column as numbers, as truth values, or as labels."""
    values = _as_numbers(cells, delimiter)
    if values is not None:
        return values
    if {cell.lower() for cell in cells} <= {"true", "false"}:
        return pd.Series([cell.lower() == "true" for cell in cells])
    labels = pd.Series([None if cell in _NO_LABEL else cell for cell in cells], dtype=object)
    spellings = pd.Index(labels.dropna().unique(), dtype=object)
    folded = spellings.map(lambda label: unicodedata.normalize("NFKC", label).casefold().rstrip("."))
    if len(alike := spellings[folded.duplicated(keep=False)]):
        warn(
            "These labels of the sample sheet are spelled nearly alike, but count as different groups: "
            f"{listed(alike)}. If they mean the same, spell them the same way."
        )
    return labels.astype("category")


def _as_numbers(cells: list[str], delimiter: str) -> pd.Series | None:
    """The column's numbers, if it has only those. Codes such as 007 are none, nor are 1.1 and 1.10 side by side."""
    cells = [cell.translate(_FROM_FULL_WIDTH) for cell in cells]
    given = {cell for cell in cells if not numbers.is_missing(cell)}
    if not given or any(re.match(r"0\d", cell) for cell in given):
        return None
    marks = [mark for mark in ".," if all(numbers.parse(cell, mark) is not None for cell in given)]
    if not marks:
        return None
    with_comma = sorted(cell for cell in given if "," in cell)
    mark = "," if len(marks) == 2 and with_comma and delimiter == ";" else marks[0]
    if len(marks) == 2 and with_comma:
        warn(
            f"In the sample sheet, {with_comma[0]} is read as {numbers.parse(with_comma[0], mark):g}, although its "
            "comma could be a decimal mark or a thousands separator. If that is wrong, write the number without a "
            "comma."
        )
    values = pd.Series([numbers.parse(cell, mark) for cell in cells], dtype=float)
    decimals = {cell for cell in given if re.fullmatch(r"\d+\.\d*[1-9]", cell)}
    if twins := sorted(cell for cell in decimals if f"{cell}0" in given):
        warn(
            f"A column of the sample sheet has both {twins[0]} and {twins[0]}0, so it is read as labels: as numbers "
            "they would be equal. If they are numbers, write them the same way."
        )
        return None
    is_whole = (values % 1 == 0).all() and values.abs().max() < 2**53
    return values.astype("int64") if is_whole else values


def _n_filled(row: list[str]) -> int:
    return sum(map(bool, row))
