"""Turns a sheet of an Excel or OpenDocument workbook into delimited text."""

import csv
import io
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any

import python_calamine
from python_calamine import CalamineSheet, CalamineWorkbook

from ...host.names import listed

#: From version 0.12, the library must be told whether to read the ranges of merged cells.
_RANGES_ARE_OPTIONAL = hasattr(python_calamine, "MergedCellsNotLoaded")

#: The first and the last cell of a merged range, each as its row and column.
_Range = tuple[tuple[int, int], tuple[int, int]]


def sheet_text(raw: bytes, sheet: str | None) -> tuple[str, bool]:
    """The sheet with tabs between its cells, and whether it holds real numbers, which then have a decimal point."""
    with _unless_damaged():
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names
        sheets = {name: _sheet(book, name).to_python(skip_empty_area=False) for name in names if sheet in (None, name)}
    if not sheets:
        raise ValueError(f"there is no sheet {sheet!r}. Choose from: {listed(names, 30)}.")
    tables = [name for name, rows in sheets.items() if sum(_count(row) > 1 for row in rows) > 1]
    if len(choices := tables or [name for name, rows in sheets.items() if rows] or list(sheets)[:1]) > 1:
        raise ValueError(f"several sheets hold a table: {listed(choices, 30)}. Say which: --sheet (sheet= in Python).")
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(map(_text, row) for row in sheets[choices[0]])
    return text.getvalue(), bool(tables)


def all_sheets(raw: bytes) -> list[list[list[str]]]:
    """The rows of each sheet as text. Each cell of a merged range has that range's value."""
    with _unless_damaged():
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        return [_unmerged(*_sheet_with_ranges(book, name)) for name in book.sheet_names]


def _sheet(book: CalamineWorkbook, name: str) -> CalamineSheet:
    if _RANGES_ARE_OPTIONAL:
        return book.get_sheet_by_name(name, load_merged_cells=False)
    return book.get_sheet_by_name(name)


def _sheet_with_ranges(book: CalamineWorkbook, name: str) -> tuple[CalamineSheet, list[_Range]]:
    """The sheet and its merged ranges. The library finds none in OpenDocument, and its oldest versions none at all."""
    if not _RANGES_ARE_OPTIONAL:
        sheet = _sheet(book, name)
        return sheet, getattr(sheet, "merged_cell_ranges", None) or []
    try:
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
    except python_calamine.MergedCellsNotSupported:
        return _sheet(book, name), []
    return sheet, sheet.merged_cell_ranges


def _unmerged(sheet: CalamineSheet, ranges: list[_Range]) -> list[list[str]]:
    rows = [[_text(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
    for (top, left), (bottom, right) in ranges:
        if left != right:  # a cell that is merged across columns is a title
            continue
        for row in rows[top : bottom + 1]:
            if left < len(row):
                row[left] = rows[top][left]
    return rows


@contextmanager
def _unless_damaged() -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, MemoryError, Warning):  # a warning is raised if the caller has made warnings errors
        raise
    except BaseException as error:  # the library can panic, which is no Exception
        raise ValueError(
            f"this is a damaged or locked workbook, or a zip archive ({error}). Unpack it, or save it again."
        ) from None


def _count(row: list[Any]) -> int:
    return sum(isinstance(cell, int | float) for cell in row)


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return cell.isoformat(" ").removesuffix(" 00:00:00") if isinstance(cell, datetime) else str(cell)
