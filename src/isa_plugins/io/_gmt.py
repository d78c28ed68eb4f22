"""Gene sets in the GMT format."""

import csv
import os
import re
from collections import Counter
from pathlib import Path
from urllib.parse import quote, unquote

from ..errors import warn
from ..host.names import listed
from .tables.orientation import stem
from .tables.text import read_text

#: What starts a description that holds a set's name with its spaces.
_FULL_NAME = "ISA_module:"


def read_gmt(path: str | os.PathLike[str], *, encoding: str | None = None) -> dict[str, list[str]]:
    """Read gene sets from a GMT file, such as those of MSigDB or Enrichr.

    `tl.enrich` and `tl.score` accept the path directly, so you need this only to inspect or filter the sets first. Each
    line of a GMT file holds a set's name, a description and its genes, separated by tabs.

    The file may be compressed, or saved from a spreadsheet with extra quotes and empty cells. Some departures from the
    format are accepted with a warning: lines without a description, genes separated by spaces, commas or semicolons,
    and several lines with the same name, whose genes are joined. Files with one set in each column under its name, as
    in the GMX format, are read too.

    Parameters
    ----------
    path
        The file to read.
    encoding
        The text encoding, such as ``"cp1252"``. By default it is detected.

    Returns
    -------
    A dictionary from each set's name to the list of its genes.
    """
    text = read_text(path, encoding)
    if (in_columns := _sets_in_columns(text, path)) is not None:
        return in_columns
    lines, short, pasted = [], [], []
    for number, line in enumerate(text.split("\n"), 1):
        cells = [_unquoted(cell.strip()) for cell in line.split("\t")]
        if not any(cells) or cells[0].startswith("#"):
            continue
        if len(cells) < 2 or not cells[0]:
            short.append(number)
            continue
        genes = [re.sub(r",[-+]?\d*\.\d+$", "", cell) for cell in cells[2:] if cell]  # Enrichr adds weights
        if genes != (apart := [part for cell in genes for part in _split(cell, alone=len(genes) == 1)]):
            pasted.append(cells[0])
        lines.append((_full_name(cells[0], cells[1]), cells[1], apart))
    if _lacks_descriptions(lines):
        warn(
            f"{path}: the file seems to have no descriptions, so the second field of each line, such as {lines[0][1]}, "
            "is read as a gene."
        )
        lines = [(name, "", [second, *genes] if second else genes) for name, second, genes in lines]
    elif strays := _lines_without_description(lines):
        warn(
            f"{path}: the sets {listed(lines[i][0] for i in strays)} lack a description, so their second field "
            "is read as a gene."
        )
        lines = [
            (name, "", [second, *genes] if i in strays else genes) for i, (name, second, genes) in enumerate(lines)
        ]
    if pasted:
        warn(f"{path}: the genes of {listed(pasted)} are not separated by tabs, and are split at spaces or commas.")
    sets: dict[str, list[str]] = {}
    repeated = []
    for name, _, genes in lines:
        repeated += [name] * (name in sets)
        sets[name] = list(dict.fromkeys([*sets.get(name, []), *genes]))
    advice = "A GMT line holds a name, a description and genes, separated by tabs."
    if not any(sets.values()):
        raise ValueError(f"{path}{f', line {short[0]}' if short else ''}: no gene set found. {advice}")
    if short:
        warn(f"{path}: skipped line {listed(short)}. {advice}")
    if repeated:
        warn(f"{path}: several lines have the name {listed(repeated)}. Their genes are joined.")
    return {name: genes for name, genes in sets.items() if genes}


def first_cells(name: str) -> list[str]:
    """A set's name and description, each as one word, since decoupler splits a line at any space.

    The description keeps the name as it was, for `read_gmt`.
    """
    word = _one_word(name)
    return [word, "ISA_module" if word == name else _FULL_NAME + quote(name, safe="")]


def _one_word(name: str) -> str:
    return re.sub(r"\s", "_", name)


def _full_name(word: str, description: str) -> str:
    name = unquote(description.removeprefix(_FULL_NAME))
    return name if description.startswith(_FULL_NAME) and _one_word(name) == word else word


def _sets_in_columns(text: str, path: str | os.PathLike[str]) -> dict[str, list[str]] | None:
    """The sets, if each has a column. A second row of descriptions, as GMX has it, is left out."""
    first_line = text.lstrip("\n").partition("\n")[0]
    delimiter = "\t" if "\t" in first_line else max(",;", key=first_line.count)
    lines = csv.reader(text.split("\n"), delimiter=delimiter, quoting=csv.QUOTE_NONE)
    rows = [[_unquoted(cell.strip()) for cell in row] for row in lines if any(map(str.strip, row))]
    is_gmx = ".gmx" in map(str.lower, Path(path).suffixes)
    if len(rows) < 3 or not (is_gmx or _look_like_columns(rows)):
        return None
    if not is_gmx:
        warn(f"{path}: each column is read as a gene set, named by its first cell, such as {rows[0][-1]}.")
    header, *body = rows
    if is_gmx or _are_descriptions(body[0]):
        body = body[1:]
    sets: dict[str, list[str]] = {}
    for j, name in enumerate(header):
        genes = [row[j] for row in body if j < len(row) and row[j]]
        if name and genes:
            sets[name] = list(dict.fromkeys([*sets.get(name, []), *genes]))
    return sets


def _look_like_columns(rows: list[list[str]]) -> bool:
    """In columns the first row is the longest, and no column is one of descriptions, nor one of repeated names."""
    header, *body = rows
    names = [cell for cell in header if cell]
    if len(names) < 2 or len(set(names)) < len(names) or any(any(row[len(header) :]) for row in body):
        return False
    first, second = ([row[j] for row in body if j < len(row) and row[j]] for j in (0, 1))
    if not second or len(set(first)) < len(first) or len(set(second)) < 0.9 * len(second):
        return False
    if _are_descriptions(body[0]) and len(body[0]) > 2:
        return True
    # Lines without descriptions look alike. But there the first line has genes, and the first column has none.
    inner = {cell for row in body for cell in row[1:] if cell}
    return len(body) > len(names) and _share_like(first, inner) > max(_share_like(names[1:], inner), 1 / 2)


def _share_like(cells: list[str], genes: set[str]) -> float:
    """The share of the cells that are written as those genes are: with their stem, or as symbols in their case."""
    stems = Counter(map(stem, genes))
    common_stem, count = stems.most_common(1)[0]
    if count > len(genes) / 2:
        return sum(stem(cell) == common_stem for cell in cells) / len(cells)
    is_upper = sum(map(str.isupper, genes)) > len(genes) / 2
    return sum(bool(re.fullmatch(r"[A-Za-z\d.-]{2,10}", cell)) and cell.isupper() == is_upper for cell in cells) / len(
        cells
    )


def _are_descriptions(cells: list[str]) -> bool:
    return all(re.fullmatch(r"|na|n/a|none|https?:.*|.* .*", cell, re.I) for cell in cells)


def _lines_without_description(lines: list[tuple[str, str, list[str]]]) -> set[int]:
    """Those whose second cell is written as a gene, where that of most lines is plainly a description."""
    genes = {gene for _, _, own in lines for gene in own}
    seconds = Counter(second for _, second, _ in lines)
    doubtful = {
        i
        for i, (name, second, _) in enumerate(lines)
        if second != name and seconds[second] == 1 and not _are_descriptions([second])
    }
    if not genes or not doubtful or len(doubtful) >= len(lines) / 2:
        return set()
    return {i for i in doubtful if _share_like([lines[i][1]], genes)}


def _split(cell: str, *, alone: bool) -> list[str]:
    """The genes in a cell. The name of a drug or a protein may have spaces too, but also words in lower case."""
    parts = [part for part in re.split(r"[\s,;|]+", cell) if part]
    are_symbols = all(re.fullmatch(r"(?=.*[A-Z\d])[\w.-]{2,}", part) for part in parts)
    return parts if are_symbols and (len(parts) > 2 or (alone and (cell.isupper() or " " not in cell))) else [cell]


def _lacks_descriptions(lines: list[tuple[str, str, list[str]]]) -> bool:
    """Whether most second cells are named like the genes. A source's name repeats, and its ids have another stem."""
    seconds = [second for name, second, _ in lines if second != name and re.fullmatch(r"[\w.-]+", second)]
    genes = {gene for _, _, own in lines for gene in own}
    stems = {stem(gene) for gene in genes if not gene.isalpha()}
    if len(seconds) <= len(lines) / 2 or len(set(seconds)) <= len(seconds) / 2:
        return False
    known = sum(
        second in genes or (stem(second) in stems and not second.isalpha() and bool(stem(second))) for second in seconds
    )
    is_upper = sum(map(str.isupper, genes)) > len(genes) / 2
    varied = len(set(map(stem, seconds))) > max(len(seconds) / 2, 1) and not all(map(str.isalpha, seconds))
    like = varied and all(len(own) <= 10 and "_" not in own and own.isupper() == is_upper for own in seconds)
    return known > len(seconds) / 2 or like


def _unquoted(cell: str) -> str:
    return next(csv.reader([cell], delimiter="\t"))[0].strip() if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell
