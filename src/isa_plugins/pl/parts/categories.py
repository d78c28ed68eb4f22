"""The order and the colours of the categories in a column of ``obs``."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import is_color_like, to_hex, to_rgba_array

from ...core.types import Array
from ...host.names import loaded
from ...results.read import Result

#: Paul Tol's muted colours, which colour-blind readers can tell apart.
PALETTE = ("#332288", "#cc6677", "#117733", "#88ccee", "#ddcc77", "#882255", "#44aa99", "#aa4499", "#999933")
#: The colour of observations without a label.
MISSING = "#ffffff"
#: So many colours are chosen to differ as much as possible. Any further ones are merely distinct.
_MOST_CHOSEN = 256
#: A colour of the palette is skipped if it is closer than this to one in use, in the units of `_perceived`.
_TOO_CLOSE = 0.08


def in_order(column: pd.Series) -> list[Any]:
    """The categories of a categorical column, or else the sorted values, with "2" before "10" as in scanpy."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.categories)
    values = column.dropna().unique()
    return sorted(values) if pd.api.types.is_numeric_dtype(column) else sorted(values, key=_natural_key)


def has_order(column: pd.Series) -> bool:
    """Whether the order of the values means something, so that a plot must keep it.

    That is so for numbers and for ordered categories. It is also so for categories that are not in alphabetical order:
    pandas and anndata sort categories by default, so any other order was chosen by someone.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return pd.api.types.is_numeric_dtype(column)
    if column.cat.ordered or pd.api.types.is_numeric_dtype(column.cat.categories):
        return True
    names = [str(name) for name in column.cat.categories]
    return names not in (sorted(names), sorted(names, key=_natural_key))


def ranks(names: Sequence[str], column: pd.Series) -> Array:
    """The place of each name among the column's values `in_order`. Names that the column lacks come last."""
    places = {str(value): place for place, value in enumerate(in_order(column))}
    return np.array([places.get(name, len(places)) for name in names])


def colours(result: Result, columns: Sequence[pd.Series]) -> list[dict[Any, str]]:
    """For each column, the colour of each value that occurs in it.

    The colours that scanpy has stored come first, so that a cell type looks the same as in the user's other figures.
    Every other value gets a colour that nothing else in these columns has.
    """
    occurring = [set(column.dropna().unique()) for column in columns]
    stored = [_stored(result, column) for column in columns]
    in_use = [own[value] for own, values in zip(stored, occurring, strict=True) for value in values if value in own]
    unused = _unused([MISSING, *in_use])
    palettes: dict[int, dict[Any, str]] = {}
    # The first colours are the easiest to tell apart. They go to the columns with few labels, such as a condition.
    for i in sorted(range(len(columns)), key=lambda i: len(occurring[i])):
        values = [value for value in in_order(columns[i]) if value in occurring[i]]
        palettes[i] = {value: stored[i].get(value) or next(unused) for value in values}
    return [palettes[i] for i in range(len(columns))]


def _natural_key(value: object) -> list[str | int]:
    parts = re.split(r"(\d+)", str(value))
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def _stored(result: Result, column: pd.Series) -> dict[Any, str]:
    """The colours in ``uns[f"{column}_colors"]``, or none if they do not fit the column.

    A repeated colour is kept only for its first category: scanpy makes all categories grey when there are very many.
    """
    key, values = f"{column.name}_colors", in_order(column)
    places = [(result.adata.uns, key)]
    places += [(side.adata.uns, key.removeprefix(f"{mod}:")) for mod, side in result.sides.items()]
    found = next((np.ravel(loaded(uns[name])) for uns, name in places if name in uns), np.array([]))
    if len(found) < len(values) or not all(isinstance(colour, str) and is_color_like(colour) for colour in found):
        return {}
    owners: dict[str, Any] = {}
    for value, colour in zip(values, found, strict=False):
        owners.setdefault(to_hex(colour), value)
    return {value: colour for colour, value in owners.items()}


def _unused(in_use: list[str]) -> Iterator[str]:
    """New colours: first the palette, and then each time the colour that is farthest from all earlier ones."""
    taken = set(in_use)
    points = _perceived(to_rgba_array(in_use))
    for colour in PALETTE:
        if np.linalg.norm(points - _perceived(to_rgba_array(colour)), axis=1).min() > _TOO_CLOSE:
            taken.add(colour)
            yield colour

    candidates = np.array(list(itertools.product(np.linspace(0.08, 0.92, 12), repeat=3)))
    places = _perceived(candidates)
    distances = np.min([np.linalg.norm(places - point, axis=1) for point in _perceived(to_rgba_array(list(taken)))], 0)
    while len(taken) < _MOST_CHOSEN:
        farthest = distances.argmax()
        distances = np.minimum(distances, np.linalg.norm(places - places[farthest], axis=1))
        colour = to_hex(candidates[farthest])
        taken.add(colour)
        yield colour

    for step in itertools.count(1):
        colour = f"#{step * 0x9E3779 % 2**24:06x}"  # an odd stride visits each 24-bit colour once
        if colour not in taken:
            yield colour


def _perceived(rgb: Array) -> Array:
    """Colours in Ottosson's Oklab space, in which distances follow the differences that people see."""
    to_cones = np.array([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]])
    to_oklab = np.array([[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]])
    linear = rgb[:, :3] ** 2.2
    return np.cbrt(linear @ to_cones.T) @ to_oklab.T
