"""Finds the header and the rows in delimited text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

from ...host import log
from .numbers import is_missing, is_number, parse
from .orientation import is_gene_beside
from .roles import is_summary

#: In order of preference: commas and spaces also turn up inside numbers and names.
_DELIMITERS = "\t;|, "
_COMMENT = ("#", "!", "//", "%")
#: Joins the cells of a cleaned row.
JOINER = "\x1f"


class Layout(NamedTuple):
    """A table whose rows all have the header's length."""

    header: list[str]
    #: Each row's cells, joined by `JOINER`, which takes far less memory than a list.
    rows: list[str]
    lines: list[int]
    delimiter: str


def layout(text: str, delimiter: str | None, *, has_header: bool = False) -> Layout:
    """Split the text, and leave out titles, comments, notes and empty rows. With ``has_header``, that comes first."""
    if hint := re.match(r'"?sep=(.)"?[^\w\n]*\n', text):  # Excel's first line
        text, delimiter = text[hint.end() - 1 :], delimiter or hint.group(1)
    if text.startswith("%%MatrixMarket"):
        raise ValueError("this is a Matrix Market file. Name it matrix.mtx, beside its features.tsv and barcodes.tsv.")
    delimiter = delimiter or _delimiter(text)
    first = list(islice(_records(text, delimiter), 500))
    width = _usual_width(first)[0]
    if width < 2:
        raise ValueError("no table found. It needs a header and rows, separated by tabs, commas or semicolons.")
    header_line, header = first[0] if has_header else _header(first, width)
    rows: list[str] = []
    lines: list[int] = []
    n_ending_in_a_value = 0
    below = min(_notes_start(text, delimiter), _legend_start(text, delimiter, width))
    for line, cells in _records(text, delimiter):
        if not header_line < line < below or cells == header or _is_comment(cells, width):
            continue
        if len(cells) < width - (not cells[-1] or header[-1] == "") or any(cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} cells where the other rows have {width}. "
                "Complete or remove it, and quote text that holds the delimiter."
            )
        cells = [*cells, ""][:width]
        n_ending_in_a_value += bool(cells[-1])
        rows.append(JOINER.join(cells))
        if rows[-1].count(JOINER) >= width:
            raise ValueError(f"line {line} holds a control character. The file may be damaged.")
        lines.append(line)
    if not rows:
        raise ValueError(f"no rows follow the header in line {header_line}.")
    header_cells = header
    header = [*header, ""][:width]
    # R writes no cell above the row names. A note beside the table leaves the header short too, but fills few rows.
    is_padded_by_a_note = len(header_cells) >= width and n_ending_in_a_value < len(rows) / 2
    if not header[-1] and header[0] and n_ending_in_a_value and not is_padded_by_a_note:
        header = ["", *header[:-1]]
    return Layout(header, rows, lines, delimiter)


def _notes_start(text: str, delimiter: str) -> int:
    """The first line of the notes under the table: cells alone in their lines, after a gap or with several words."""
    text = text.rstrip(f"\n {delimiter}")
    start = text.count("\n") + 2
    tail = text.rsplit("\n", 30)[1:]
    for number, line in zip(range(start - 1, 0, -1), reversed(tail), strict=False):
        cells = [cell for cell in next(csv.reader([line], delimiter=delimiter), []) if cell.strip()]
        if any(map(is_number, cells[1:])) or len(cells) > 2 or (len(cells) == 2 and is_missing(cells[1].strip())):
            break
        if not cells or len(" ".join(cells).split()) > 2 or re.search(r"^\s*[*(†]|:\s*$", cells[0]):
            start = number
    if start <= text.count("\n") + 1:
        log.info(f"the lines from {start} on hold no values, and are taken for notes")
    return start


def _legend_start(text: str, delimiter: str, width: int) -> int:
    """The first empty line near the end under which no row has more than a stray number, as in a legend."""
    text = text.rstrip(f"\n {delimiter}")
    n_lines = text.count("\n") + 1
    start = n_lines + 1
    has_words = False
    for number, line in zip(range(n_lines, 0, -1), reversed(text.rsplit("\n", 30)[1:]), strict=False):
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter), [])]
        if sum(map(is_number, cells[1:])) > (width > 3):
            break
        has_words = has_words or not all(is_number(cell) or is_missing(cell) for cell in cells[1:])
        if not any(cells) and has_words:
            start = number
    if start <= n_lines:
        log.info(f"the lines from {start} on are apart from the table, and are taken for a legend")
    return start


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with the line on which it starts."""
    lines = io.StringIO(text)
    source = (line.strip() + "\n" for line in lines) if delimiter == " " else lines
    # A quote in a comment opens no cell.
    source = (line.replace('"', "") if line.startswith(_COMMENT) and line.count('"') % 2 else line for line in source)
    reader, start = csv.reader(source, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for record in reader:
            cells = list(map(str.strip, record))
            if reader.line_num > start:
                if _swallows_rows(cells, delimiter):
                    raise csv.Error("a quote swallows the next rows")
                cells = [cell.replace("\n", " ") for cell in cells]
            if any(cells):
                yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {start}: {error}. Close the quote, or remove it.") from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether the cells of several lines hold many delimiters, or as many values as the row itself. No note does."""
    lines = [line for cell in cells if "\n" in cell for line in cell.split("\n")]
    inside = [part.strip('" ') for line in lines for part in line.split(delimiter)[1:]]
    held, own = (sum(is_number(part) or is_missing(part) for part in parts) for parts in (inside, cells[1:]))
    return len(inside) > 2 * len(cells) + 10 or held >= max(own, 1)


def _usual_width(records: list[tuple[int, list[str]]]) -> tuple[int, int]:
    """The commonest length of the rows that hold numbers, and how many numbers they hold."""
    counts: Counter[int] = Counter()
    for _, cells in records:
        counts[len(cells)] += sum(map(is_number, cells[1:50]))
    return next(((width, count) for width, count in counts.most_common(1) if count), (0, 0))


def _delimiter(text: str) -> str:
    """The delimiter that sets most numbers apart. Commas and spaces must do far better to win."""
    lines = [line for line in islice(io.StringIO(text), 300) if not line.startswith(_COMMENT)]
    best, most = "\t", 0
    for delimiter in _DELIMITERS:
        try:
            count = _usual_width(list(_records("".join(lines), delimiter)))[1]
        except ValueError:
            count = _usual_width([(0, line.strip().split(delimiter)) for line in lines])[1]
        if count > 2 * most:
            best, most = delimiter, count
    return best


def _is_comment(cells: list[str], width: int) -> bool:
    return cells[0].startswith(_COMMENT) and (len(cells) != width or not any(map(is_number, cells[1:])))


def _header(records: list[tuple[int, list[str]]], width: int) -> tuple[int, list[str]]:
    """The first full row. One that starts like a comment counts only if values follow it at once."""
    filled = min(width, max(sum(map(bool, cells)) for _, cells in records))  # a note far to the right pads all rows
    full = [(line, cells) for line, cells in records if len(cells) >= width - 1 and sum(map(bool, cells)) > filled / 2]
    for (line, cells), (_, following) in pairwise([*full, (0, [])]):
        if cells[0].startswith(_COMMENT) and not (cells[0].startswith("#") and _holds_values(following)):
            continue
        if len(cells) < width and len(following) == width and not any(map(is_number, following[1:])):
            continue  # a title with delimiters in it
        if _holds_values(cells):
            break
        if (
            all(map(str.isdigit, cells[1:]))
            and following
            and (is_summary(cells[0]) or is_gene_beside(cells[0], following[0]))
        ):
            raise ValueError(
                f"line {line} holds the counts of {cells[0]}, and no header is above it. Add a line that names the "
                "columns; or if it is the header, start it with a title such as 'gene'."
            )
        return line, cells
    line = next((line for line, cells in records if _holds_values(cells)), records[0][0])
    raise ValueError(
        f"line {line} holds values, and no header is above it. Add a line with a name for each of the {width} columns."
    )


def _holds_values(cells: list[str]) -> bool:
    """Numbers can be names too, but then they are distinct whole numbers, or rise as times do."""
    texts = [cell for cell in cells[1:] if is_number(cell)]
    numbers = [parse(cell, "," if "," in cell else ".") or 0.0 for cell in texts]
    if len(numbers) <= sum(not is_missing(cell) for cell in cells[1:]) / 2:
        return False
    names = all(cell.isdigit() for cell in texts) and len(set(texts)) > 0.9 * len(texts)
    return not names and not (numbers[0] >= 0 and all(a < b for a, b in pairwise(numbers)))
