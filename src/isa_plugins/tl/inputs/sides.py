"""The data sets of a run, and how their observations pair up."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ...core.types import Array
from ...errors import warn
from ...host import log
from ...host.names import annotations, frame, listed
from ...results.layout import is_mudata
from .options import Mask, mask

#: With fewer observations, any two sides have genes that agree.
_FEWEST = 10
#: Columns of these names say where a cell came from, which must be the same on both sides.
_SAMPLES = r"(?:sample|donor|patient|subject|individual)(?:[_. ]?(?:id|name))?|orig\.ident"
#: The name of an AnnData's only side. No modality can have it, as h5mu and zarr would take it for a path.
ALONE = "/"


class Observations(NamedTuple):
    """Those of the object that holds the sides."""

    #: Its ``obs``, with the columns of its modalities.
    table: pd.DataFrame
    #: Whether the mask keeps each, and every side has it.
    chosen: Array
    #: For each side, the position in ``table`` of each of its own observations, or -1.
    places: list[Array]

    def masks(self) -> list[Array]:
        """For each side, which of its own observations are chosen."""
        return [self.chosen[place] & (place >= 0) for place in self.places]


def modalities(mdata: Any, mods: Sequence[str] | None) -> dict[str, AnnData]:
    """The two that were named, or the only two."""
    if not is_mudata(mdata):
        raise TypeError(
            f"Expected a MuData; got {type(mdata).__name__}. Join two AnnData objects with "
            "mudata.MuData({'rna': first, 'protein': second}), from the extra: pip install '.[mudata]'."
        )
    known = listed(map(repr, mdata.mod), 30)
    names = list(mdata.mod) if mods is None else [mods] if isinstance(mods, str) else list(mods)
    if unknown := [name for name in names if name not in mdata.mod]:
        raise ValueError(f"There is no modality {unknown[0]!r}. The modalities are: {known}.")
    if len(names) != 2 or names[0] == names[1]:
        raise ValueError(f"mods must name two different modalities; got {mods!r}. The modalities are: {known}.")
    if nested := [name for name in names if is_mudata(mdata.mod[name])]:
        raise ValueError(f"The modality {nested[0]!r} is itself a MuData. Put its AnnData objects at the top.")
    return {name: mdata.mod[name] for name in names}


def observations(holder: Any, sides: dict[str, AnnData], mask_obs: Mask) -> Observations:
    """One side's go by position, and those of two are matched by name."""
    if len(sides) == 1:
        table = annotations(holder, {})
        return Observations(table, mask("mask_obs", mask_obs, table), [np.arange(len(table))])
    names, table = _shared_names(holder, sides), annotations(holder, sides)
    masked = table.loc[names] if isinstance(mask_obs, str) else table  # a modality's column has gaps elsewhere
    chosen = table.index.isin(names) & table.index.isin(masked.index[mask("mask_obs", mask_obs, masked)])
    check_enough(chosen.sum(), "are in both modalities and in mask_obs")
    return Observations(table, chosen, [table.index.get_indexer(adata.obs_names) for adata in sides.values()])


def _shared_names(mdata: Any, sides: dict[str, AnnData]) -> pd.Index:
    for mod, adata in sides.items():
        if len(repeated := adata.obs_names[adata.obs_names.duplicated()].unique()):
            raise ValueError(
                f"Observations are matched by name, and {mod!r} repeats these: {listed(repeated)}. "
                "Give each observation a name of its own, the same in both modalities."
            )
    (a, first), (b, second) = ((mod, adata.obs_names) for mod, adata in sides.items())
    names = first.intersection(second)
    if len(names) < _FEWEST:
        raise ValueError(
            f"{a!r} and {b!r} have {len(names)} observations in common, and at least {_FEWEST} are needed. They are "
            f"matched by name: {a!r} has {listed(first[:3])}, and {b!r} has {listed(second[:3])}."
            + _near_misses(first, second)
        )
    if not (mdata.obs_names.is_unique and names.isin(mdata.obs_names).all()):
        raise ValueError(
            "mdata.obs_names are repeated, or are not those of its modalities. Make them unique, and call "
            "mdata.update()."
        )
    return names


def tell_left_out(sides: dict[str, AnnData]) -> None:
    """Log how many observations only one side has, and warn if the other may have them in another spelling."""
    (a, first), (b, second) = ((mod, adata.obs_names) for mod, adata in sides.items())
    n = len(first.intersection(second))
    log.info(
        f"    {n} observations are in both; {len(first) - n} only in {a!r} and "
        f"{len(second) - n} only in {b!r} are left out"
    )
    if hint := _near_misses(first, second):
        warn(f"Observations that are not named alike in {a!r} and {b!r} are left out.{hint}")


def tell_disagreement(sides: dict[str, AnnData], batch_key: str | None) -> None:
    """Warn if the sides put one observation into different samples, as then its name stands for two."""
    (a, first), (b, second) = ((mod, frame(adata.obs)) for mod, adata in sides.items())
    names = first.index.intersection(second.index)
    for column in first.columns.intersection(second.columns):
        if column == batch_key or re.fullmatch(_SAMPLES, str(column), re.I):
            pairs = pd.concat([own.loc[names, column] for own in (first, second)], axis=1).dropna().astype(str)
            # Labels may be spelled otherwise on each side, as long as they go together.
            counts = pairs.set_axis(["first", "second"], axis=1).value_counts()
            astray = len(pairs) - max(counts.groupby(level=side).max().sum() for side in (0, 1))
            if set(pairs.iloc[:, 0]) == set(pairs.iloc[:, 1]):
                astray = (pairs.iloc[:, 0] != pairs.iloc[:, 1]).sum()
            if astray:
                warn(
                    f"{a!r} and {b!r} disagree about the {column!r} of {astray} observations, so these may be "
                    "different cells under one name. Put the sample into each name before joining the samples."
                )


def _near_misses(first: pd.Index, second: pd.Index) -> str:
    """Sentences on the unmatched names that nearly match, or nothing. Escapes show what would look the same."""
    own, other = first.difference(second, sort=False), second.difference(first, sort=False)
    spellings = {_bare(name): name for name in other} if len(own) else {}
    pairs = [f"{name!a} and {spellings[key]!a}" for name in own if spellings and (key := _bare(name)) in spellings]
    if not pairs:
        return ""
    return (
        f" These differ only in case, accents, spaces or punctuation: {listed(pairs, 3)}. "
        "If they are the same observations, give them the same names."
    )


def _bare(name: object) -> str:
    """Its letters and numbers. Two numbers stay apart, so that 1_11 is not 11_1."""
    return " ".join(re.findall(r"\d+|[^\W\d_]", unicodedata.normalize("NFKD", str(name)).casefold()))


@contextmanager
def naming(mod: str) -> Iterator[None]:
    """Say which modality an error of the input is about."""
    try:
        yield
    except ValueError as error:
        if mod != ALONE:
            error.args = (f"In {mod!r}: {error}",)
        raise


def check_enough(n: int, which: str) -> None:
    """Refuse too few paired observations."""
    if n < _FEWEST:
        raise ValueError(f"Only {n} observations {which}, and at least {_FEWEST} are needed.")
