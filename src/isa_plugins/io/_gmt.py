"""Gene sets in the GMT format."""

import csv
import os
import re

from ..errors import warn
from ..host.names import listed
from .tables.orientation import stem
from .tables.text import read_text


def read_gmt(path: str | os.PathLike[str], *, encoding: str | None = None) -> dict[str, list[str]]:
    """Read gene sets: on each line a name, a description and the genes, separated by tabs.

    The file may be compressed, and padded or quoted by a spreadsheet. Lines of one name are joined. Lines without
    a description, or with spaces, commas or semicolons between their genes, are read too, with a warning.
    """
    lines, short, pasted = [], [], []
    for number, line in enumerate(read_text(path, encoding).split("\n"), 1):
        cells = [_unquoted(cell.strip()) for cell in line.split("\t")]
        if not any(cells) or cells[0].startswith("#"):
            continue
        if len(cells) < 2 or not cells[0]:
            short.append(number)
            continue
        genes = [re.sub(r",[-+]?\d*\.\d+$", "", cell) for cell in cells[2:] if cell]  # Enrichr adds weights
        if genes != (apart := [part for cell in genes for part in _split(cell, alone=len(genes) == 1)]):
            pasted.append(cells[0])
        lines.append((cells[0], cells[1], apart))
    if _lacks_descriptions(lines):
        warn(f"{path}: the second cells, such as {lines[0][1]}, are read as genes, and not as descriptions.")
        lines = [(name, "", [second, *genes] if second else genes) for name, second, genes in lines]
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
