"""Reads a stored result, and says what is missing from it."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.types import Array
from ..errors import warn
from ..host.names import frame, listed, loaded
from .layout import ACTIVITY, LOADINGS, is_result
from .migrations import upgraded
from .model import Model, unpacked

#: A module's name or position, several of them, or None for all.
Which: TypeAlias = str | int | Sequence[str | int] | None


class Result:
    """The tables and matrices under one key."""

    def __init__(self, adata: AnnData, key: str) -> None:
        if not is_result(adata.uns.get(key)):
            others = [name for name, value in adata.uns.items() if is_result(value)]
            hint = f"Results exist under: {listed(others)}." if others else "Run isa.tl.isa(adata) first."
            if key + ACTIVITY in adata.obsm:
                hint = "Its scores are in .obsm, so concatenation dropped it: pass merge='same', uns_merge='same'."
            raise KeyError(f"There is no ISA result in .uns[{key!r}]. {hint}")
        self.adata, self.key = adata, key
        self._entry: Mapping[str, Any] = upgraded(adata.uns[key], key)
        self._loaded: dict[str, Any] = {}

    @cached_property
    def model(self) -> Model:
        """What scores other data."""
        return unpacked(self.entry("model"))

    @property
    def modules(self) -> pd.DataFrame:
        """The module table."""
        return frame(self.entry("modules"))

    @property
    def names(self) -> pd.Index:
        """The modules' names, in column order."""
        return pd.Index(self.modules.index.astype(str), name="module")

    @cached_property
    def var_scores(self) -> Array:
        """Genes by modules."""
        return self._members("varm", "n_vars", "genes")

    @property
    def has_loadings(self) -> bool:
        """Whether there are loadings. Format version 1 and data that was only scored have none."""
        return not self.has("without_loadings") and self.key + LOADINGS in self.adata.varm

    @cached_property
    def loadings(self) -> Array:
        """All genes by modules, not thresholded."""
        if not self.has_loadings:
            raise KeyError(
                f"The result {self.key!r} has no loadings. Results of format version 1 lack them, and so does data "
                "that was only scored, or concatenated without merge='same'. Run isa.tl.isa on this object."
            )
        return self.matrix("varm", self.key + LOADINGS)

    @cached_property
    def signed_loadings(self) -> Array:
        """The loadings on the side of each module's own genes, and 0 for those that go against it."""
        scores = self.model.scores
        return self.loadings * np.where(self.loadings > 0, (scores > 0).any(0), (scores < 0).any(0))

    @property
    def obs_scores(self) -> Array:
        """Observations by modules."""
        return self.matrix("obsm", self.key)

    @property
    def activity(self) -> Array:
        """Observations by modules, not thresholded."""
        return self.matrix("obsm", self.key + ACTIVITY)

    @property
    def has_obs_scores(self) -> bool:
        """Whether the modules were found in these observations, and not only scored."""
        return self.key in self.adata.obsm

    @cached_property
    def obs_members(self) -> Array:
        """Observations by modules, boolean. Observations that were only scored belong where they pass the threshold."""
        if self.has_obs_scores:
            return np.nan_to_num(self.obs_scores) != 0
        params, z = self.entry("params"), self.activity
        heights = {"up": z, "down": -z, "both": np.abs(z)}[str(params["direction"][1])]
        is_z = params["threshold"] == "zscore" or self.model.fit is not None
        return heights > (self.modules["obs_threshold"].to_numpy() if is_z else 2)

    def has(self, name: str) -> bool:
        """Whether ``.uns[key]`` has this part."""
        return name in self._entry

    def table(self, name: str, module: Which = None, remedy: str = "") -> pd.DataFrame:
        """The rows of a stored long table that concern some modules."""
        table = frame(self.entry(name, remedy))
        table = table.astype(dict.fromkeys(table.select_dtypes("category").columns, object))
        return table[table["module"].isin(self.names[self.positions(module)])].reset_index(drop=True)

    def entry(self, name: str, remedy: str = "Run isa.tl.isa again.") -> Any:
        """A part of ``.uns[key]``."""
        if not self.has(name):
            raise KeyError(f".uns[{self.key!r}] has no {name!r}. {remedy}")
        if name not in self._loaded:
            self._loaded[name] = loaded(self._entry[name])
        return self._loaded[name]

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
        several = [modules] if isinstance(modules, str) or not np.iterable(modules) else modules
        return pd.unique(np.array([self.position(module) for module in several], dtype=int))

    def _members(self, slot: str, size_column: str, what: str) -> Array:
        scores = self.matrix(slot, self.key)
        lost = self.modules[size_column].to_numpy() - np.count_nonzero(scores, axis=0)
        if (lost > 0).any():
            counts = [f"{name} lacks {n}" for name, n in zip(self.names, lost, strict=True) if n > 0]
            warn(f"The object was subset after the run, and module {what} are missing: {listed(counts, 5)}.")
        return scores

    def matrix(self, slot: str, key: str) -> Array:
        """An entry of ``varm`` or ``obsm`` with a column for each module."""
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
