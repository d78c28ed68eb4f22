"""The stored layout. No other module knows where in an AnnData a result lives."""

from collections.abc import MutableMapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .core.fit import Fit
from .core.offsets import Typical
from .core.types import Array
from .errors import warn
from .names import frame, labels, listed, match

FORMAT_VERSION = 2
ACTIVITY = "_activity"
LOADINGS = "_loadings"
_CSC = ("data", "indices", "indptr")
#: A module's name or position, several of them, or None for all.
Which: TypeAlias = str | int | Sequence[str | int] | None


class Matrices(NamedTuple):
    """What a result keeps in ``varm`` and ``obsm``. Data that was only scored lacks some."""

    var_scores: Array
    loadings: Array | None
    obs_scores: Array | None
    activity: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Batches:
    """What a result keeps of its batches. The arrays have a row for each, unless they say otherwise."""

    labels: pd.Index
    #: The number of observations, and of those that were searched.
    sizes: Array
    sampled: Array
    #: What was subtracted from the projections, before they became activities.
    offsets: Array
    typical: Typical
    #: For each analysed gene: whether the batch lacks it, and how far it differs there.
    gaps: Array
    effects: Array
    #: A mask of the genes whose absence tells of gaps.
    common: Array


def packed_batches(batches: Batches) -> dict[str, Any]:
    """As plain values."""
    return vars(batches) | {"labels": np.asarray(batches.labels, object), "typical": vars(batches.typical)}


def check_writable(adata: AnnData, key: object, *, copy: bool = False) -> None:
    """Refuse, before any work, what could not be stored afterwards."""
    if not isinstance(key, str) or not key.strip(".") or "/" in key or "\\" in key or key.startswith("__"):
        raise ValueError(
            f"key_added must be a plain name without '/', so that h5ad and zarr can store it; got {key!r}."
        )
    if key.endswith(ACTIVITY):
        raise ValueError(f"key_added must not end in {ACTIVITY!r}, which marks another result's activities.")
    for other in (key + LOADINGS, key.removesuffix(LOADINGS)):
        if other != key and _is_result(adata.uns.get(other)):
            raise ValueError(
                f"key_added={key!r} and the result {other!r} would share a place in .varm. Choose another."
            )
    if copy and adata.isbacked:
        raise ValueError("A backed AnnData cannot be copied. Use copy=False, or adata.to_memory().")
    if adata.isbacked and adata.is_view:
        raise ValueError("A view of a backed AnnData cannot take results. Pass the whole object with mask_obs=.")


def text_index(values: Any, name: str | None = None) -> pd.Index:
    """An index of strings that every supported anndata writes."""
    return pd.Index(np.asarray(values, dtype=object), dtype=object, name=name)


def write(adata: AnnData, key: str, matrices: Matrices, **entries: Any) -> None:
    """Replace everything under ``key``, or nothing."""
    _assign(
        adata,
        [
            ("varm", key, matrices.var_scores),
            ("varm", key + LOADINGS, matrices.loadings),
            ("obsm", key, matrices.obs_scores),
            ("obsm", key + ACTIVITY, matrices.activity),
            ("uns", key, {"format_version": FORMAT_VERSION, **entries}),
        ],
    )


def write_scored(
    query: AnnData, key: str, source: "Result", chosen: Array, positions: Array, activity: Array, missing: Array
) -> None:
    """Store the activity of ``source``'s modules in another object, which has its genes at ``positions``."""
    model, found, scores = _model_part(source, chosen), positions >= 0, source.analysed_scores[:, chosen]
    if _is_result(query.uns.get(key)) and (own := Result(query, key)).has_obs_scores:
        if np.array_equal(own.analysed_scores, scores):
            # The query is the reference or a part of it, so the rest of its result still holds.
            table = storable(own.modules.assign(missing_share=missing))
            _assign(query, [("obsm", key + ACTIVITY, activity), ("uns", key, {**query.uns[key], "modules": table})])
            return
        warn(f"The query's own result under {key!r} is replaced by the reference's modules. key_added= keeps both.")
    var_scores = np.zeros((query.n_vars, len(chosen)), np.float32)
    var_scores[positions[found]] = scores[found]
    model["var_names"] = np.where(found, np.asarray(query.var_names, object)[positions], model["var_names"])
    model["var_positions"] = positions
    table = source.modules.iloc[chosen].drop(columns=["n_obs", "depth_correlation"], errors="ignore")
    table = table.assign(n_vars=np.count_nonzero(var_scores, axis=0), missing_share=missing)
    entries = {"modules": storable(table), "params": deepcopy(source.entry("params")), "model": model}
    if source.has("enrichment"):
        entries["enrichment"] = storable(source.table("enrichment", chosen.tolist()))
    write(query, key, Matrices(var_scores, None, None, activity), **entries)


def write_part(source: "Result", key: str, chosen: Array) -> None:
    """Store some of a result's modules as a result of their own."""
    entries = {"modules": storable(source.modules.iloc[chosen]), "model": _model_part(source, chosen)}
    for name in filter(source.has, ("enrichment", "associations", "batches")):
        entries[name] = storable(source.table(name, chosen.tolist()))
    whole = source.var_scores, source.loadings if source.has_loadings else None, source.obs_scores, source.activity
    matrices = Matrices._make(None if matrix is None else matrix[:, chosen] for matrix in whole)
    write(source.adata, key, matrices, params=deepcopy(source.entry("params")), **entries)


def packed_fit(fit: Fit, n_modules: int) -> dict[str, Any]:
    """A fit as plain values. ``columns`` says which of its profiles are the result's modules."""
    return vars(fit) | {"columns": np.arange(n_modules)}


def packed(scores: sp.csc_array) -> dict[str, Array]:
    """A sparse matrix as plain arrays, which every reader of ``uns`` understands."""
    return {name: getattr(scores, name) for name in _CSC}


def _model_part(source: "Result", chosen: Array) -> dict[str, Any]:
    model = deepcopy(dict(source.entry("model")))
    model["var_scores"] = packed(sp.csc_array(source.analysed_scores[:, chosen]))
    if "fit" in model:  # the other modules still compete
        model["fit"] = {**model["fit"], "columns": np.asarray(model["fit"]["columns"])[chosen]}
    elif "batches" in model:
        model["batches"] = {**model["batches"], "offsets": np.asarray(model["batches"]["offsets"])[:, chosen]}
    return model | {name: np.asarray(model[name])[chosen] for name in ("activity_mean", "activity_std")}


def add_table(result: "Result", name: str, table: pd.DataFrame) -> None:
    """Add a table to a result. The entry is copied, as views and shallow copies share it."""
    result.adata.uns[result.key] = {**result.adata.uns[result.key], name: storable(table.reset_index(drop=True))}


def storable(table: pd.DataFrame) -> pd.DataFrame:
    """A table with its text in the form that every supported anndata writes."""
    text = dict.fromkeys(table.select_dtypes(exclude=["number", "bool"]).columns, object if len(table) else "category")
    return table.astype(text).set_axis(text_index(table.index.astype(str), table.index.name))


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

    @cached_property
    def var_scores(self) -> Array:
        """Genes by modules."""
        return self._members("varm", "n_vars", "genes")

    @property
    def has_loadings(self) -> bool:
        """Whether there are loadings. Format version 1 and data that was only scored have none."""
        return int(self.entry("format_version")) > 1 and self.key + LOADINGS in self.adata.varm

    @cached_property
    def loadings(self) -> Array:
        """All genes by modules, not thresholded."""
        if not self.has_loadings:
            raise KeyError(
                f"The result {self.key!r} has no loadings. Results of format version 1 lack them, and so does data "
                "that was only scored, or concatenated without merge='same'. Run isa.tl.isa on this object."
            )
        return self._matrix("varm", self.key + LOADINGS)

    @cached_property
    def signed_loadings(self) -> Array:
        """The loadings on the side of each module's own genes, and 0 for those that go against it."""
        scores = self.analysed_scores
        return self.loadings * np.where(self.loadings > 0, (scores > 0).any(0), (scores < 0).any(0))

    @property
    def fit(self) -> tuple[Fit, Array] | None:
        """The joint fit of the analysed genes, if there is one, and the column of each module in it."""
        if (stored := self.entry("model").get("fit")) is None:
            return None
        arrays: dict[str, Any] = {
            name: np.asarray(stored[name]) for name in ("profiles", "var_weight", "baseline", "penalty")
        }
        fit = Fit(
            **arrays,
            ridge=float(stored["ridge"]),
            background=float(stored["background"]),
            nonnegative=bool(stored["nonnegative"]),
        )
        return fit, np.asarray(stored["columns"])

    @property
    def batches(self) -> Batches | None:
        """What is known of the batches, if there was a ``batch_key``."""
        if (stored := self.entry("model").get("batches")) is None:
            return None
        arrays: dict[str, Any] = {name: np.asarray(stored[name]) for name in stored.keys() - {"typical", "labels"}}
        typical = Typical(on=np.asarray(stored["typical"]["on"]), levels=np.asarray(stored["typical"]["levels"]))
        return Batches(**arrays, labels=text_index(stored["labels"]), typical=typical)

    @property
    def obs_scores(self) -> Array:
        """Observations by modules."""
        return self._matrix("obsm", self.key)

    @property
    def activity(self) -> Array:
        """Observations by modules, not thresholded."""
        return self._matrix("obsm", self.key + ACTIVITY)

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
        is_z = params["threshold"] == "zscore" or self.fit is not None
        return heights > (self.modules["obs_threshold"].to_numpy() if is_z else 2)

    @property
    def hierarchy(self) -> pd.DataFrame:
        """A copy of the module table, if it is that of a whole hierarchy."""
        table = self.modules.set_axis(self.names)
        if "chain" not in table or not table["root"].isin(self.names).all():
            raise KeyError(f".uns[{self.key!r}] is no whole hierarchy. Run isa.tl.hierarchy, and pass its key.")
        return table.astype(dict.fromkeys(table.select_dtypes("category").columns, object))

    def level(self, var_threshold: float) -> float:
        """The scanned gene threshold that equals this one but for rounding."""
        levels = np.asarray(self.entry("params")["var_threshold"])
        if not (close := np.isclose(levels, var_threshold)).any():
            raise ValueError(f"There is no level {var_threshold}. Choose from: {listed(levels.round(10), 40)}.")
        return float(levels[close][0])

    @cached_property
    def analysed_scores(self) -> Array:
        """The genes that were analysed by modules, whatever has become of ``var`` since."""
        model = self.entry("model")
        parts = tuple(np.asarray(model["var_scores"][name]) for name in _CSC)
        return sp.csc_array(parts, (len(model["var_names"]), len(parts[2]) - 1)).toarray()

    @cached_property
    def analysed(self) -> Array:
        """Where each gene that was analysed now stands in ``var``, or -1. It survives subsetting or renaming."""
        model, now = self.entry("model"), self.adata.var_names
        names, positions = pd.Index(np.asarray(model["var_names"], object)), np.asarray(model["var_positions"])
        kept, scores = positions >= 0, self.analysed_scores
        if positions.max() < len(now) and (
            (names[kept] == now[positions[kept]]).all()
            or (
                not names.isin(now).all()
                and np.array_equal(self._matrix("varm", self.key)[positions[kept]], scores[kept])
            )
        ):
            return positions
        return match(names, now)

    def analysed_names(self, gene_symbols: str | None) -> pd.Index:
        """The present names of the genes that were analysed; for those that are gone, the names they had."""
        positions, now = self.analysed, np.asarray(labels(frame(self.adata.var), gene_symbols), object)
        if gene_symbols is not None and (gone := (positions < 0).sum()) and self.has_obs_scores:
            warn(f"The object was subset after the run, so {gone} analysed genes have no {gene_symbols!r} to match by.")
        return pd.Index(np.where(positions >= 0, now[positions], np.asarray(self.entry("model")["var_names"], object)))

    def has(self, name: str) -> bool:
        """Whether ``.uns[key]`` has this part."""
        return name in self.adata.uns[self.key]

    def table(self, name: str, module: Which = None, remedy: str = "") -> pd.DataFrame:
        """The rows of a stored long table that concern some modules."""
        table = frame(self.entry(name, remedy))
        table = table.astype(dict.fromkeys(table.select_dtypes("category").columns, object))
        return table[table["module"].isin(self.names[self.positions(module)])].reset_index(drop=True)

    def entry(self, name: str, remedy: str = "Run isa.tl.isa again.") -> Any:
        """A part of ``.uns[key]``."""
        if not self.has(name):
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
        several = [modules] if isinstance(modules, str) or not np.iterable(modules) else modules
        return pd.unique(np.array([self.position(module) for module in several], dtype=int))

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
