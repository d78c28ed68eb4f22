"""Takes two matrices with the same observations out of a MuData."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.matrix.data import Data
from ..core.matrix.pairing import in_common
from ..core.types import Array
from ..errors import warn
from ..host import log
from ..host.names import annotations, listed
from ..results.layout import is_mudata
from . import _batches, _input
from ._settings import Settings

#: With fewer observations, any two sides have genes that agree.
_FEWEST = 10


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


def shared_names(mdata: Any, sides: dict[str, AnnData], mask_obs: _input.Mask) -> pd.Index:
    """The observations that both sides have, and that the mask keeps."""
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
        raise ValueError("mdata.obs_names are not those of its modalities. Make them unique, and call mdata.update().")
    obs = annotations(mdata, sides)
    obs = obs.loc[names] if isinstance(mask_obs, str) else obs  # a modality's column has gaps elsewhere
    names = names[names.isin(obs.index[_input.mask("mask_obs", mask_obs, obs)])]
    _check_enough(len(names), "are in both modalities and in mask_obs")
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


def select(
    mdata: Any, sides: dict[str, AnnData], names: pd.Index, settings: Sequence[Settings], batch_key: str | None
) -> tuple[list[Data], Array | None]:
    """Each side's rows and columns to analyse, in its own order, and the batches' labels."""
    size, obs = settings[0].sample_size, annotations(mdata, sides)
    if batch_key is not None:
        _batches.check(obs.loc[names], batch_key, size)
    parts = []
    for (mod, adata), own in zip(sides.items(), settings, strict=True):
        with naming(mod):
            selection = own.selection._replace(mask_obs=adata.obs_names.isin(names))
            parts.append(_input.select(adata, selection, size, null=own.n_permutations > 0)[0])
    _check_enough(len(parts[0].obs.index.intersection(parts[1].obs.index)), "have values that vary in both modalities")
    parts = in_common(parts, at_least=3)
    if batch_key is None:
        return parts, None
    codes, labels = _batches.labelled(obs.loc[parts[0].obs.index], batch_key)
    _batches.warn_of_singles(codes, labels)
    in_batches = [data.in_batches(codes[parts[0].obs.index.get_indexer(data.obs.index)]) for data in parts]
    return in_batches, np.asarray(labels, object)


@contextmanager
def naming(mod: str) -> Iterator[None]:
    """Say which modality an error of the input is about."""
    try:
        yield
    except ValueError as error:
        error.args = (f"In {mod!r}: {error}",)
        raise


def _check_enough(n: int, which: str) -> None:
    if n < _FEWEST:
        raise ValueError(f"Only {n} observations {which}, and at least {_FEWEST} are needed.")
