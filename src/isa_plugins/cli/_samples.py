"""Joins a sample sheet to the observations."""

from typing import Any

from ..errors import warn
from ..host.names import listed
from ..io.tables.samples import read_samples


def join_samples(holder: Any, path: str) -> None:
    """Add the columns of the sheet at ``path`` to ``obs``."""
    table = read_samples(path, holder.obs)
    if holder.obs.index.name in table:  # h5ad cannot store a column that is named as the index and differs from it
        table = table.drop(columns=holder.obs.index.name)
    known = [name for name in table if name in holder.obs]
    if replaced := [name for name in known if not holder.obs[name].astype(str).equals(table[name].astype(str))]:
        warn(f"These columns of obs are replaced by those of the sample sheet: {listed(replaced)}.")
    for name, column in table.items():
        holder.obs[name] = column.array
