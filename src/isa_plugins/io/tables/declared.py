"""Formats that say where their header is, and that have their genes in rows: GCT, PCL, CDT and GEO's series matrix."""

import csv
import re
from typing import NamedTuple

import pandas as pd

from ...errors import warn


class Declared(NamedTuple):
    """What a file says of itself."""

    #: With all that is not the table blanked, so that the first line left is the header, under its own number.
    text: str
    #: For GCT: its genes and samples; and how many columns after the first, and rows under the header, are annotations.
    shape: tuple[int, int] | None = None
    counts: tuple[int, int] | None = None
    #: For GEO: a column of text for each of the samples' annotations.
    samples: dict[str, list[str]] | None = None


def declared(text: str) -> Declared | None:
    """None for a plain table."""
    if match := re.match(r'"?#1\.([23])\W*?\n(\d+(?:[^\w\n]+\d+){1,3}).*', text):
        sizes = list(map(int, re.findall(r"\d+", match[2])))
        counts = (sizes[2], sizes[3]) if len(sizes) == 4 else (int(match[1] == "2"), 0)
        return Declared("\n" + text[match.end() :], (sizes[0], sizes[1]), counts)
    if match := re.search(r'^"?!series_matrix_table_begin.*', text, re.M):
        head, table = text[: match.end()], text[match.end() :]
        if not (end := re.search(r'^"?!series_matrix_table_end', table, re.M)):
            warn("The series matrix lacks its last line, so it may be cut short. Download it again.")
        if (table := table[: end.start() if end else None]).strip().count("\n") < 1:
            raise ValueError(
                "this series matrix holds no values. For sequencing studies, GEO keeps the values in the supplementary "
                "files, so download those."
            )
        return Declared("\n" * head.count("\n") + table, samples=_of_samples(head))
    return Declared(text) if re.match(r'(?:[^\t,;\n]*[\t,;]){2,3}"?GWEIGHT\b', text) else None


def checked(said: Declared, genes: pd.DataFrame, samples: pd.DataFrame, path: object) -> pd.DataFrame:
    """The samples with the declared annotations. Sizes that are not as declared get a warning."""
    if said.shape is not None and said.shape != (len(genes), len(samples)):
        warn(
            f"{path} declares {said.shape[0]} genes and {said.shape[1]} samples, but has {len(genes)} and "
            f"{len(samples)}. It may be cut short. If it was edited, correct its second line."
        )
    if not said.samples:
        return samples
    table = pd.DataFrame({name: pd.Series(cells, dtype=object) for name, cells in said.samples.items()})
    if (
        "geo_accession" in table
        and table["geo_accession"].is_unique
        and samples.index.isin(table["geo_accession"]).all()
    ):
        table = table.set_index("geo_accession").loc[samples.index]
    if len(table) != len(samples):
        return samples
    table = table.rename(columns=lambda name: f"{name} (GEO)" if name in samples else name)
    return samples.join(table.fillna("").set_axis(samples.index))


def _of_samples(head: str) -> dict[str, list[str]]:
    """Characteristics are "name: value", and one line may hold several names."""
    columns: dict[str, list[str]] = {}
    for line in re.findall(r'^"?!Sample_.*', head, re.M):
        title, *cells = next(csv.reader([line.rstrip("\t")], delimiter="\t" if "\t" in line else ","))
        for i, cell in enumerate(cells):
            name, colon, value = cell.partition(": ")
            if not (colon and "characteristics" in title):
                name, value = title.removeprefix("!Sample_"), cell
            if value:
                own = columns.setdefault(re.sub(r"[/\\]|^_index$|^\.*$", "-", name.strip()), [])
                own.extend([""] * (len(cells) - len(own)))
                own[i] = f"{own[i]}; {value}" if own[i] else value
    return columns
