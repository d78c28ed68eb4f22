"""Looks up genes and observations by name."""

from collections.abc import Iterable, Mapping
from hashlib import sha256
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..core.types import Array
from ..errors import warn

_HASH = "sha256:"
_MISSING_NAMES = ("nan", "NaN", "None", "null", "NULL", "<NA>", "N/A", "#N/A", "-", "---", ".")


def frame(annotations: Any) -> pd.DataFrame:
    """A table such as ``obs`` in memory, also when it was read lazily."""
    return annotations if isinstance(annotations, pd.DataFrame) else annotations.to_memory()


def annotations(holder: Any, sides: Mapping[str, Any]) -> pd.DataFrame:
    """``obs``, and for a MuData also the columns of the modalities ``sides``, as ``"rna:name"`` and as ``"name"``."""
    obs = frame(holder.obs)
    more: dict[str, pd.Series] = {}
    for mod, adata in sides.items():
        for name, column in frame(adata.obs).items():
            column = (column.astype("boolean") if column.dtype == bool else column).reindex(obs.index)
            more[f"{mod}:{name}"] = column
            more.setdefault(str(name), column)
    # mudata copies the modalities' columns under their prefixed names once, and the copies go stale.
    obs = obs.drop(columns=[name for name in more if name.partition(":")[0] in sides and ":" in name], errors="ignore")
    more = {name: column for name, column in more.items() if name not in obs}
    return pd.concat([obs, pd.DataFrame(more)], axis=1) if more else obs


def loaded(value: Any) -> Any:
    """A table, an array or a mapping of such in memory, also when it was read lazily."""
    if hasattr(value, "to_memory"):
        return value.to_memory()
    if isinstance(value, Mapping):
        return {name: loaded(part) for name, part in value.items()}
    value = value.compute() if hasattr(value, "__dask_graph__") else value
    # NumPy's own strings, which zarr gives, cannot be written by every anndata nor copied by every NumPy.
    return value.astype(object) if isinstance(value, np.ndarray) and value.dtype.kind == "T" else value


def column_of(table: pd.DataFrame, column: str, what: str = "var") -> pd.Series:
    """A column of the table. If there is no such column, the error lists those that exist."""
    if column not in table:
        raise KeyError(f"There is no column {column!r} in {what}. Choose from: {listed(table.columns, 30) or 'none'}.")
    return table[column]


def labels(table: pd.DataFrame, column: str | None = None) -> pd.Index:
    """The names in a column of ``var`` or ``obs``, falling back on the index where there is none."""
    index = table.index.astype(str)
    if not column:
        return index
    values = column_of(table, column).astype(object)
    names = pd.Index([*map(as_name, values)], dtype=object)
    # A fly has a gene called nan. But a word for "missing" that stands for several genes is no name.
    is_placeholder = names.isin(["", "NA"]) | (names.isin(_MISSING_NAMES) & names.duplicated(keep=False))
    return pd.Index(np.where(values.isna().to_numpy() | is_placeholder, index, names)).astype(str)


def as_name(value: object) -> str:
    """The value as a name. One missing id makes pandas store numeric ids as floats, so 7157.0 becomes ``7157``."""
    return str(int(value)) if isinstance(value, float | np.floating) and float(value).is_integer() else str(value)


def listed(names: Iterable[object], most: int = 10) -> str:
    """The first few names as text for a message, with the number of those left out."""
    names = list(names)
    return ", ".join(map(str, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")


def match(wanted: pd.Index, names: pd.Index) -> Array:
    """The position of each wanted name in ``names``; -1 if it is absent, or repeated in either."""
    unique = np.flatnonzero(~names.duplicated(keep=False))
    positions = np.append(unique, -1)[names[unique].get_indexer(wanted)]
    return np.where(wanted.duplicated(keep=False), -1, positions)


def disguised(names: Iterable[object]) -> Array:
    """Hashes of the labels. A reference stores these, so that it can recognize a label without revealing it."""
    own = [str(name) for name in names]
    return np.array([n if n.startswith(_HASH) else _HASH + sha256(n.encode()).hexdigest()[:16] for n in own], object)


def mismatch_hint(own: pd.Index, other: pd.Index, var: pd.DataFrame) -> str:
    """A hint for an error message: why the data's gene names ``own`` might not match ``other``, and what to do."""
    exact, examples = own.isin(other).sum(), f"The data has {listed(own[:3])}; the others are like {listed(other[:3])}."
    if own.str.casefold().isin(other.str.casefold()).sum() > 2 * exact:
        return f"They differ in letter case, as mouse and human symbols do: convert one side. {examples}"
    counts = {name: labels(var, name).isin(other).sum() for name in var.select_dtypes(exclude="bool")}
    in_use = {name for name in counts if own.isin(labels(var, name)).mean() > own.isin(var.index).mean()}
    to_beat, by_index = max((counts[name] for name in in_use), default=0), var.index.isin(other).sum()
    if counts and counts[best := max(counts, key=counts.__getitem__)] > 2 * max(to_beat, by_index):
        return f"The column {best!r} of var matches better: pass gene_symbols={best!r}. {examples}"
    if in_use and by_index > 2 * to_beat:
        return f"The index of var matches better: pass gene_symbols=''. {examples}"
    if any(names.str.match(r"ENS[A-Z]*\d{6}").sum() > len(names) / 2 for names in (own, other)):
        return f"Ensembl ids match neither symbols nor ids with another version suffix: convert one side. {examples}"
    return f"Check the organism, the kind of name and the mask. {examples}"


def membership(sets: Any, table: pd.DataFrame, column: str | None = None, *, what: str = "genes") -> sp.csc_array:
    """Turn sets of names into a sparse 0/1 matrix, with a row for each row of ``table`` and a column for each set.

    A seeding can return the result as its seeds. Names that are not in ``table`` give a warning, which suggests matches
    in another letter case, and sets that end up empty are left out. It is an error if no name is found at all, or if a
    name matches several rows.

    Parameters
    ----------
    sets
        One list of names, a list of lists, or a mapping of lists.
    table
        ``data.var`` or ``data.obs``.
    column
        The column of ``table`` that holds the names. By default the index is used.
    what
        The word for the rows in warnings and errors, such as ``"genes"``.
    """
    items = [sets] if isinstance(sets, str) else list(sets.values() if isinstance(sets, Mapping) else sets)
    if not isinstance(sets, Mapping) and all(np.isscalar(item) for item in items):
        items = [items]
    groups = [list(dict.fromkeys(map(as_name, [item] if np.isscalar(item) else item))) for item in items]
    names, wanted = labels(table, column), pd.Index(list(dict.fromkeys(name for group in groups for name in group)))
    if len(repeated := wanted.intersection(names[names.duplicated()])):
        raise ValueError(f"these names are ambiguous, as each stands for several {what}: {listed(repeated)}")
    position = {name: i for i, name in enumerate(names)}
    if absent := [name for name in wanted if name not in position]:
        folded = {name.casefold(): name for name in names}
        hints = [f"{a} (did you mean {folded[a.casefold()]}?)" if a.casefold() in folded else a for a in absent]
        message = f"{len(absent)} of {len(wanted)} seed {what} are absent, masked out or constant: {listed(hints)}"
        if len(absent) == len(wanted):
            raise ValueError(f"{message}. None is left")
        warn(f"{message}.")
    columns = [rows for group in groups if (rows := [position[name] for name in group if name in position])]
    if not columns:
        raise ValueError(f"no seed {what} were given")
    indptr = np.cumsum([0, *map(len, columns)])
    return sp.csc_array((np.ones(indptr[-1], np.float32), np.concatenate(columns), indptr), (len(names), len(columns)))
