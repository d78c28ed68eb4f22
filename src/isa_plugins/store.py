"""The stored layout. No other module knows where in an AnnData a result lives."""

from collections.abc import MutableMapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .core.types import Array
from .errors import warn
from .names import frame, listed

FORMAT_VERSION = 1
ACTIVITY = "_activity"


def check_writable(adata: AnnData, key: object) -> None:
    """Refuse, before any work, what could not be stored afterwards."""
    if not isinstance(key, str) or not key.strip(".") or "/" in key or "\\" in key or key.startswith("__"):
        raise ValueError(
            f"key_added must be a plain name without '/', so that h5ad and zarr can store it; got {key!r}."
        )
    if key.endswith(ACTIVITY):
        raise ValueError(f"key_added must not end in {ACTIVITY!r}, which marks another result's activities.")
    if adata.isbacked and adata.is_view:
        raise ValueError("A view of a backed AnnData cannot take results. Pass the whole object with mask_obs=.")


def text_index(values: Any, name: str | None = None) -> pd.Index:
    """An index of strings that every supported anndata writes."""
    return pd.Index(np.asarray(values, dtype=object), dtype=object, name=name)


def write(adata: AnnData, key: str, var_scores: Array, obs_scores: Array, activity: Array, **entries: Any) -> None:
    """Replace everything under ``key``, or nothing."""
    _assign(
        adata,
        [
            ("varm", key, var_scores),
            ("obsm", key, obs_scores),
            ("obsm", key + ACTIVITY, activity),
            ("uns", key, {"format_version": FORMAT_VERSION, **entries}),
        ],
    )


def _assign(adata: AnnData, changes: list[tuple[str, str, Any]]) -> None:
    """Set each ``adata.<slot>[key]``, or remove it for None, and undo all if one step fails."""
    before = [(slot, key, getattr(adata, slot).get(key)) for slot, key, _ in changes]

    def put(mapping: MutableMapping[str, Any], key: str, value: Any) -> None:
        if value is not None:
            mapping[key] = value
        elif key in mapping:
            del mapping[key]

    try:
        for slot, key, value in changes:
            put(getattr(adata, slot), key, value)
    except BaseException:
        for slot, key, value in before:
            put(getattr(adata, slot), key, value)
        raise


@dataclass(frozen=True)
class Result:
    """Reads one stored result, and says what is missing from it."""

    adata: AnnData
    key: str

    def __post_init__(self) -> None:
        entry = self.adata.uns.get(self.key)
        if not _is_result(entry):
            others = [key for key, value in self.adata.uns.items() if _is_result(value)]
            hint = f"Results exist under: {listed(others)}." if others else "Run isa.tl.isa(adata) first."
            if self.key + ACTIVITY in self.adata.obsm:
                hint = "Its scores are in .obsm, so concatenation dropped it: pass merge='same', uns_merge='same'."
            raise KeyError(f"There is no ISA result in .uns[{self.key!r}]. {hint}")
        if (version := int(entry["format_version"])) > FORMAT_VERSION:
            raise ValueError(
                f".uns[{self.key!r}] has format version {version}, but this isa-plugins reads up to "
                f"{FORMAT_VERSION}. Upgrade isa-plugins."
            )

    @property
    def modules(self) -> pd.DataFrame:
        """The module table."""
        return frame(self.entry("modules"))

    @property
    def names(self) -> pd.Index:
        """The modules' names, in column order."""
        return pd.Index(self.modules.index.astype(str), name="module")

    @property
    def var_scores(self) -> Array:
        """Genes by modules."""
        return self._members("varm", "n_vars", "genes")

    @property
    def obs_scores(self) -> Array:
        """Observations by modules."""
        return self._matrix("obsm", self.key)

    @property
    def activity(self) -> Array:
        """Observations by modules, not thresholded."""
        return self._matrix("obsm", self.key + ACTIVITY)

    def entry(self, name: str, remedy: str = "Run isa.tl.isa again.") -> Any:
        """A part of ``.uns[key]``."""
        if name not in self.adata.uns[self.key]:
            raise KeyError(f".uns[{self.key!r}] has no {name!r}. {remedy}")
        return self.adata.uns[self.key][name]

    def position(self, module: object) -> int:
        """The column of a module given by name or position."""
        names = self.names
        if isinstance(module, Integral) and -len(names) <= int(module) < len(names):
            return int(module) % len(names)
        if isinstance(module, str) and module in names:
            return list(names).index(module)
        raise KeyError(f"There is no module {module!r}. The {len(names)} modules are: {listed(names) or 'none'}.")

    def positions(self, modules: Any) -> Array:
        """The columns of one module, of several, or of all for None."""
        if modules is None:
            return np.arange(len(self.names))
        several = [modules] if isinstance(modules, str | Integral) else modules
        return np.array([self.position(module) for module in several], dtype=int)

    def _members(self, slot: str, size_column: str, what: str) -> Array:
        scores = self._matrix(slot, self.key)
        lost = self.modules[size_column].to_numpy() - np.count_nonzero(scores, axis=0)
        if (lost > 0).any():
            counts = [f"{name} lacks {n}" for name, n in zip(self.names, lost, strict=True) if n > 0]
            warn(f"The object was subset after the run, and module {what} are missing: {listed(counts, 5)}.")
        return scores

    def _matrix(self, slot: str, key: str) -> Array:
        if key not in getattr(self.adata, slot):
            raise KeyError(
                f".{slot}[{key!r}] is missing. It is dropped by concatenation without merge='same', "
                "and not written by tl.score. Use the object that tl.isa ran on, or run it again."
            )
        matrix = np.asarray(getattr(self.adata, slot)[key])
        if matrix.shape[1:] != (len(self.names),):
            raise ValueError(
                f".{slot}[{key!r}] does not match the {len(self.names)} modules in .uns. Run tl.isa again."
            )
        return np.nan_to_num(matrix) if slot == "varm" else matrix


def _is_result(entry: object) -> bool:
    return hasattr(entry, "keys") and "format_version" in entry and "modules" in entry  # type: ignore[operator]
