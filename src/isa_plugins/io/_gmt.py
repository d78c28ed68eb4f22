"""Gene sets in the GMT format."""

import csv
import os

from ..errors import warn
from ..host.names import listed
from ._text import read_text


def read_gmt(path: str | os.PathLike[str], *, encoding: str | None = None) -> dict[str, list[str]]:
    """Read gene sets: on each line a name, a description and the genes, separated by tabs.

    The file may be compressed, and padded or quoted by a spreadsheet. Lines of one name are joined.
    """
    sets: dict[str, list[str]] = {}
    repeated, short = [], []
    for number, line in enumerate(read_text(path, encoding).split("\n"), 1):
        cells = [_unquoted(cell.strip()) for cell in line.split("\t")]
        if not any(cells) or cells[0].startswith("#"):
            continue
        if len(cells) < 2 or not cells[0]:
            short.append(number)
            continue
        if cells[0] in sets:
            repeated.append(cells[0])
        sets[cells[0]] = list(dict.fromkeys([*sets.get(cells[0], []), *filter(None, cells[2:])]))
    advice = "A GMT line holds a name, a description and genes, separated by tabs."
    if not any(sets.values()):
        raise ValueError(f"{path}{f', line {short[0]}' if short else ''}: no gene set found. {advice}")
    if short:
        warn(f"{path}: skipped line {listed(short)}. {advice}")
    if repeated:
        warn(f"{path}: several lines have the name {listed(repeated)}. Their genes are joined.")
    return {name: genes for name, genes in sets.items() if genes}


def _unquoted(cell: str) -> str:
    return next(csv.reader([cell], delimiter="\t"))[0].strip() if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell
