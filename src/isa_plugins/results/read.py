"""Reads a stored result, and says what is missing from it."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.types import Array, Direction, height
from ..errors import warn
from ..host.names import annotations, frame, labels, listed, loaded
from ..host.options import directions
from .layout import ACTIVITY, CONFIDENCE, EXPRESSION, KEY, LOADINGS, PAIR_KEY, Q_VALUES, is_mudata, is_result, plain
from .migrations import upgraded
from .model import Model, unpacked

if TYPE_CHECKING:
    from mudata import MuData

#: An AnnData with modules, or a MuData with co-modules.
Holder: TypeAlias = Union[AnnData, "MuData"]
#: A module's name or position, several of them, a mask of them, or None for all.
Which: TypeAlias = str | int | Sequence[str | int] | None


def is_embedding(name: str) -> bool:
    """Whether an entry of ``obsm`` is one, by scanpy's conventions."""
    return name.startswith("X_") or name == "spatial"


def _after_concatenation(entry: Any) -> str:
    """What to do if the scores are there, and at most some ``entry`` of the rest."""
    if not isinstance(entry, Mapping):
        return "Its scores are in .obsm, so concatenation dropped it: pass merge='same', uns_merge='same'."
    if {"var_names", "activity_mean"} <= set(entry.get("model", ())):
        return (
            "The parts were scored with the same modules, but concatenation dropped their tables, whose sizes differ. "
            "Pass merge='same', uns_merge='first', or score the joined object."
        )
    return (
        "Its parts were analysed separately, so a column in .obsm stands for a different module in each part. Run "
        "isa.tl.isa on the joined object, score it with one reference, or compare the parts with isa.tl.match."
    )


class Result:
    """The tables and matrices under one key. Those of co-modules' genes are in its `sides`."""

    def __init__(self, adata: Holder, key: str) -> None:
        key = PAIR_KEY if key == KEY and is_mudata(adata) and key not in adata.uns else key
        if not is_result(adata.uns.get(key)):
            others = [name for name, value in adata.uns.items() if is_result(value)]
            remedy = (
                "Run isa.tl.comodules(mdata), or pass one modality."
                if is_mudata(adata)
                else "Run isa.tl.isa(adata) first."
            )
            hint = f"Results exist under: {listed(others)}." if others else remedy
            if key + ACTIVITY in adata.obsm:
                hint = _after_concatenation(adata.uns.get(key))
            raise KeyError(f"There is no ISA result in .uns[{key!r}]. {hint}")
        self.adata, self.key = adata, key
        self._entry: Mapping[str, Any] = upgraded(adata.uns[key], key)
        self._loaded: dict[str, Any] = {}

    @cached_property
    def sides(self) -> dict[str, "Result"]:
        """For co-modules, the result in each modality. For modules it is empty."""
        sides = {}
        for mod in map(str, self.entry("mods") if self.has("mods") else ()):
            adata = getattr(self.adata, "mod", {}).get(mod)
            if adata is not None and is_result(adata.uns.get(self.key)):
                sides[mod] = Result(adata, self.key)
            if mod not in sides or not np.array_equal(sides[mod].modules["z"], self.modules["z"]):
                raise KeyError(
                    f"The modality {mod!r} is gone, or no longer holds its part of the co-modules {self.key!r}. Run "
                    "isa.tl.comodules again."
                )
        return sides

    def parts(self, gene_symbols: str | None = None) -> list[tuple[str, "Result", str]]:
        """The results that have genes, each with its modality's name or "", and its `naming`.

        It will do if one of two sides has the column ``gene_symbols``.
        """
        having = [mod for mod, side in self.sides.items() if gene_symbols in side.adata.var.columns] or list(self.sides)
        sides = [(mod, side, side.naming(gene_symbols if mod in having else None)) for mod, side in self.sides.items()]
        return sides or [("", self, self.naming(gene_symbols))]

    def naming(self, gene_symbols: str | None = None) -> str:
        """The column of ``var`` that names the genes, or "" for its index. None asks for the one that was stored."""
        if gene_symbols is not None:
            return gene_symbols or ""
        stored = str(self.entry("params").get("gene_symbols", ""))
        return stored if stored in self.adata.var.columns else ""

    def gene_names(self, gene_symbols: str | None = None) -> pd.Index:
        """The names of all genes of the object, by that `naming`."""
        return labels(frame(self.adata.var), self.naming(gene_symbols))

    @property
    def obs(self) -> pd.DataFrame:
        """The observations' annotations, for co-modules with those of both modalities."""
        return annotations(self.adata, {mod: side.adata for mod, side in self.sides.items()})

    @cached_property
    def embeddings(self) -> dict[str, Any]:
        """``obsm``, for co-modules with the modalities' embeddings, as ``"rna:X_umap"`` and as ``"X_umap"``."""
        found = {name: value for name, value in self.adata.obsm.items() if name not in getattr(self.adata, "mod", ())}
        for mod, side in self.sides.items():
            for name in filter(is_embedding, side.embeddings):
                points = pd.DataFrame(np.asarray(side.embeddings[name]), side.adata.obs_names)
                found[f"{mod}:{name}"] = points.reindex(self.adata.obs_names).to_numpy()
                found.setdefault(name, found[f"{mod}:{name}"])
        return found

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
        """Genes by modules; for co-modules, one side's and then the other's."""
        if self.sides:
            return np.vstack([side.var_scores for side in self.sides.values()])
        return self._members("varm", "n_vars", "genes")

    @property
    def has_loadings(self) -> bool:
        """Whether there are loadings. Format version 1 has none, nor has data that its modules scored."""
        return not self.has("without_loadings") and self.key + LOADINGS in self.adata.varm

    @cached_property
    def loadings(self) -> Array:
        """All genes by modules, not thresholded."""
        if not self.has_loadings:
            raise KeyError(
                f"The result {self.key!r} has no loadings. Results of format version 1 lack them, and so does data "
                "that was concatenated without merge='same'. Run isa.tl.isa on this object."
            )
        return self.matrix("varm", self.key + LOADINGS)

    @property
    def has_confidence(self) -> bool:
        """Whether the genes have a confidence. Format versions 1 and 2, and scored gene sets, have none."""
        return not self.has("without_confidence") and self.key + CONFIDENCE in self.adata.varm

    @cached_property
    def confidence(self) -> Array:
        """All genes by modules: the chance of being among the module's strong genes."""
        if not self.has_confidence:
            raise KeyError(
                f"The result {self.key!r} has no confidence values for its genes. They are absent from results of "
                "format versions 1 and 2, from gene sets that were only scored, and from data that was concatenated "
                "without merge='same'. Run isa.tl.isa on this object."
            )
        return self.matrix("varm", self.key + CONFIDENCE)

    @property
    def has_q_values(self) -> bool:
        """Whether each gene was tested for following each module. Format versions 1 to 3 lack that test."""
        return not self.has("without_qvalues") and self.key + Q_VALUES in self.adata.varm

    @property
    def q_values(self) -> Array:
        """All genes by modules: the least false discovery rate at which the gene follows the module."""
        if not self.has_q_values:
            raise KeyError(
                f"The result {self.key!r} has no test of its genes, which max_fdr needs. Results of format versions 1 "
                "to 3 lack it, and so do gene sets that were only scored, and data that was concatenated without "
                "merge='same'. Run isa.tl.isa on this object."
            )
        return self.matrix("varm", self.key + Q_VALUES)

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
    def has_expression(self) -> bool:
        """Whether the modules' own expression is stored. Format versions 1 to 3, and a MuData, have none."""
        return not self.has("without_expression") and self.key + EXPRESSION in self.adata.obsm

    @property
    def expression(self) -> Array:
        """Observations by modules: the weighted mean of each module's own genes."""
        if self.sides:
            raise KeyError(
                "Co-modules have a separate expression in each modality, in that modality's units. Pass one modality, "
                f"as mdata[{next(iter(self.sides))!r}], and key={self.key!r}."
            )
        if self.has("without_expression"):
            raise KeyError(
                f"The result {self.key!r} has no expression, as its modules were stored before format version 4. "
                "Run isa.tl.isa again, or keep the modules with "
                f"isa.tl.score(adata, adata, key={self.key!r}, key_added='scored') and pass key='scored'."
            )
        return self.matrix("obsm", self.key + EXPRESSION)

    @property
    def obs_analysed(self) -> Array:
        """A mask of the observations that have activities. Without modules that cannot be told, and it has all."""
        activity = np.nan_to_num(self.activity)
        return np.asarray(activity.any(1)) | (not activity.shape[1])

    @property
    def has_obs_scores(self) -> bool:
        """Whether the members are stored. Data that was scored before format version 3 lacks them."""
        return self.key in self.adata.obsm

    @property
    def is_given(self) -> bool:
        """Whether the modules are programs from elsewhere, and not the outcome of a search."""
        return bool(self.entry("params").get("given", False))

    @property
    def is_scored(self) -> bool:
        """Whether the modules were found in other observations than these."""
        return self.has("scored") or not self.has_obs_scores

    @cached_property
    def obs_members(self) -> Array:
        """Observations by modules, boolean. Observations that were only scored belong where they pass the threshold."""
        if self.has_obs_scores or self.sides:
            return np.nan_to_num(self.obs_scores) != 0
        return self.passing(self.activity)

    @property
    def obs_direction(self) -> Direction:
        """The direction of the observations that the run was given. A module may have its own in the table."""
        _, with_params, _ = self.parts()[0]
        return directions(with_params.entry("params")["direction"])[1]

    def passing(self, z: Array, chosen: Array | slice = slice(None)) -> Array:
        """Whether each of the activities of the ``chosen`` modules passes its threshold."""
        params = self.entry("params")
        if "obs_direction" in self.modules:
            heights = np.empty_like(z)
            for k, direction in enumerate(self.modules["obs_direction"].to_numpy()[chosen]):
                heights[:, k] = height(z[:, k], direction)
        else:
            heights = height(z, self.obs_direction)
        is_z = params["threshold"] == "zscore" or params["refinement"] == "joint" or self.model.fit is not None
        return heights > (self.modules["obs_threshold"].to_numpy()[chosen] if is_z else 2)

    def has(self, name: str) -> bool:
        """Whether ``.uns[key]`` has this part."""
        return name in self._entry

    def entries(self) -> dict[str, Any]:
        """All parts of ``.uns[key]``, in memory."""
        return {name: self.entry(name) for name in self._entry}

    def table(self, name: str, module: Which = None, remedy: str = "") -> pd.DataFrame:
        """The rows of a stored long table that concern some modules."""
        table = plain(frame(self.entry(name, remedy)))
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
        if isinstance(module, bool | np.bool_):
            raise TypeError(
                f"{module!r} does not name a module. Give names, positions, or a mask with a value for each module."
            )
        if isinstance(module, Integral) and -len(names) <= int(module) < len(names):
            return int(module) % len(names)
        if isinstance(module, str) and module in names:
            return list(names).index(module)
        raise KeyError(f"There is no module {module!r}. The {len(names)} modules are: {listed(names) or 'none'}.")

    def positions(self, modules: Any) -> Array:
        """The columns of one module, of several, of those that a mask marks, or of all for None."""
        if modules is None:
            return np.arange(len(self.names))
        if isinstance(modules, Mapping) and all(isinstance(value, bool | np.bool_) for value in modules.values()):
            modules = pd.Series(modules, dtype=bool)
        several = [modules] if isinstance(modules, str) or not np.iterable(modules) else list(modules)
        if np.iterable(modules) and any(isinstance(module, bool | np.bool_) for module in several):
            return self._marked(modules if isinstance(modules, pd.Series) else pd.Series(several))
        if len(several) == len(self.names) > 2 and all(isinstance(own, Integral) and own in (0, 1) for own in several):
            raise ValueError("These zeros and ones look like a mask of the modules. Pass it with .astype(bool).")
        return pd.unique(np.array([self.position(module) for module in several], dtype=int))

    def _marked(self, mask: pd.Series) -> Array:
        """A Series with the modules' names goes by those, and any other mask by position."""
        if not all(isinstance(value, bool | np.bool_) for value in mask):
            raise TypeError("A mask of the modules must hold only True and False, without missing values.")
        if not pd.api.types.is_numeric_dtype(mask.index):
            return np.sort(self.positions(list(mask.index[mask.to_numpy(bool)])))
        if len(mask) != len(self.names):
            raise ValueError(f"The mask has {len(mask)} values, and there are {len(self.names)} modules.")
        return np.flatnonzero(mask.to_numpy(bool))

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
                "and a reference has no cells. Use the object that tl.isa ran on, or run it again."
            )
        matrix = np.asarray(getattr(self.adata, slot)[key])
        if matrix.shape[1:] != (len(self.names),):
            raise ValueError(
                f".{slot}[{key!r}] does not match the {len(self.names)} modules in .uns. Run tl.isa again."
            )
        return np.nan_to_num(matrix) if slot == "varm" else matrix
