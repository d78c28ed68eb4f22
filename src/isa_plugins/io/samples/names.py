"""Recognizes the names of samples, also after R, a spreadsheet or a pipeline has changed them."""

import re
from collections import defaultdict

import pandas as pd

_FILE_ENDING = re.compile(r"([._]?Aligned\.sortedByCoord\.out|[._]sorted)?\.(bam|sam|cel|raw|f(ast)?q)(\.gz)?$", re.I)


class Names:
    """The names that a sample sheet must have.

    Parameters
    ----------
    of_obs
        The name that each observation goes by.
    title
        The column of ``obs`` that those are from, or None for its index.
    """

    def __init__(self, of_obs: pd.Index, title: str | None) -> None:
        self.of_obs = of_obs
        self.title = title
        self.distinct = dict.fromkeys(of_obs)
        by_essence = defaultdict(list)
        for name in self.distinct:
            by_essence[_essence(name)].append(name)
        self._by_essence = {essence: names[0] for essence, names in by_essence.items() if essence and len(names) == 1}

    def found_in(self, cells: list[str]) -> dict[str, list[int]]:
        """The positions of each name among the cells. A changed spelling counts only if the exact one is absent."""
        exact = defaultdict(list)
        for position, cell in enumerate(cells):
            if cell in self.distinct:
                exact[cell].append(position)
        if len(exact) == len(self.distinct):
            return dict(exact)
        changed = defaultdict(list)
        essences = {cell: _essence(cell) for cell in set(cells)}
        for position, cell in enumerate(cells):
            name = self._by_essence.get(essences[cell])
            if name is not None and name not in exact and cell not in self.distinct:
                changed[name].append(position)
        return {**exact, **changed}


def _essence(name: str) -> str:
    """What is left of a name however it was changed.

    R puts an X before a digit, and dots for all other signs. Spreadsheets drop leading zeros, and pipelines name
    samples after their files.
    """
    if _FILE_ENDING.search(name):
        name = _FILE_ENDING.sub("", name.rpartition("/")[2])
    name = re.sub(r"^X(?=\d)", "", name)
    if name.isdecimal():
        return name.lstrip("0") or "0"
    return re.sub(r"[\W_]", ".", name)
