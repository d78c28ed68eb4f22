"""What a result keeps so that other data can be scored, and its form as plain arrays in ``uns``."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core.fit.transform.model import Fit, Tissue
from ..core.fit.transform.offsets import Typical
from ..core.scoring.activities import Batches
from ..core.types import Array

_CSC = ("data", "indices", "indptr")


@dataclass(frozen=True, kw_only=True, eq=False)
class Normalization:
    """How the normalizer treated the genes, so that a query can be treated alike. The arrays are groups by genes."""

    var_center: Array
    var_scale: Array
    standardize_obs: bool
    #: Whether the normalizer must be called again, for its transform or its factors.
    has_transform: bool
    #: Whether the values looked like counts as they came.
    raw_counts: bool
    #: Each gene's minimum, mean and mean square. Version 1 lacks them.
    values: Array | None = None
    #: What the normalizer fitted.
    state: dict[str, Array] | None = None
    var_state: dict[str, Array] | None = None
    #: With several groups: their column of ``obs``, and their labels.
    groups_from: str | None = None
    group_labels: Array | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """The modules over the genes that score them, whatever has become of ``var`` since."""

    var_names: Array
    #: Where these genes stood in ``var``, or -1.
    var_positions: Array
    var_scores: sp.csc_array
    #: What a missing value counts as in the expression: each gene's mean. Versions 1 to 3 lack it.
    var_mean: Array | None = None
    #: Marks the genes that were not analysed, and only add to the activities. None if there are none.
    is_follower: Array | None = None
    #: What turns each module's activity into a z-score.
    activity_mean: Array
    activity_std: Array
    #: None if the normalizer cannot be applied to other observations.
    normalization: Normalization | None
    #: The joint fit, if there is one.
    fit: Fit | None
    #: If each module is one profile of the fit: the column of that profile.
    columns: Array | None = None
    #: Otherwise, the weight of each profile's activity in each module's. Shape ``(n_profiles, n_modules)``.
    #: The weights are any real numbers. They overrule ``columns``.
    mix: Array | None = None
    #: Both are None without a ``batch_key``.
    batches: Batches | None
    batch_labels: Array | None

    @cached_property
    def scores(self) -> Array:
        """The gene scores, dense."""
        return self.var_scores.toarray()

    @property
    def is_analysed(self) -> Array:
        """Marks the genes among which the modules were sought."""
        return np.ones(len(self.var_names), bool) if self.is_follower is None else ~self.is_follower

    def mixing(self) -> Array:
        """The `mix`, also where each module is one profile of the fit."""
        assert self.fit is not None
        return np.eye(len(self.fit.penalty))[:, self.columns] if self.mix is None else self.mix

    def part(self, chosen: Array) -> "Model":
        """The model of some modules. In a fit the others still compete."""
        batches = self.batches
        if batches is not None and self.fit is None:
            batches = replace(batches, offsets=batches.offsets[:, chosen])
        return replace(
            self,
            var_scores=sp.csc_array(self.scores[:, chosen]),
            activity_mean=self.activity_mean[chosen],
            activity_std=self.activity_std[chosen],
            columns=None if self.columns is None else self.columns[chosen],
            mix=None if self.mix is None else self.mix[:, chosen],
            batches=batches,
        )

    def packed(self) -> dict[str, Any]:
        """As values that h5ad and zarr both keep."""
        entry: dict[str, Any] = {
            "var_names": self.var_names,
            "var_positions": self.var_positions,
            "var_scores": {name: getattr(self.var_scores, name) for name in _CSC},
            "activity_mean": self.activity_mean,
            "activity_std": self.activity_std,
        }
        if self.var_mean is not None:
            entry["var_mean"] = self.var_mean
        if self.is_follower is not None:
            entry["is_follower"] = self.is_follower
        if self.normalization is not None:
            entry |= {name: value for name, value in vars(self.normalization).items() if value is not None}
        if self.fit is not None:
            entry["fit"] = _fields(vars(self.fit) | {"columns": self.columns, "mix": self.mix})
        if self.batches is not None:
            entry["batches"] = vars(self.batches) | {"labels": self.batch_labels, "typical": vars(self.batches.typical)}
        return entry


def unpacked(entry: Mapping[str, Any]) -> Model:
    """The model that was packed as ``entry``. It shares no memory with that."""
    names, fit, batches = _value(entry["var_names"]), entry.get("fit"), entry.get("batches")
    data, indices, indptr = (_value(entry["var_scores"][name]) for name in _CSC)
    return Model(
        var_names=names,
        var_positions=_value(entry["var_positions"]),
        var_scores=sp.csc_array((data, indices, indptr), (len(names), len(indptr) - 1)),
        var_mean=_value(entry["var_mean"]) if "var_mean" in entry else None,
        is_follower=_value(entry["is_follower"]) if "is_follower" in entry else None,
        activity_mean=_value(entry["activity_mean"]),
        activity_std=_value(entry["activity_std"]),
        normalization=_filled(Normalization, entry) if "var_center" in entry else None,
        fit=None if fit is None else _fit(fit),
        columns=_value(fit["columns"]) if fit is not None and "columns" in fit else None,
        mix=_value(fit["mix"]) if fit is not None and "mix" in fit else None,
        batches=None if batches is None else _filled(Batches, batches, typical=_filled(Typical, batches["typical"])),
        batch_labels=None if batches is None else _value(batches["labels"]),
    )


def _fields(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values that are not None, with a tissue and its fit as mappings too."""
    given = {name: value for name, value in values.items() if value is not None}
    return {name: _fields(vars(value)) if isinstance(value, Fit | Tissue) else value for name, value in given.items()}


def _fit(entry: Mapping[str, Any]) -> Fit:
    if "tissue" not in entry:
        return _filled(Fit, entry)
    tissue = entry["tissue"]
    regions = _filled(Fit, tissue["regions"]) if "regions" in tissue else None
    return _filled(Fit, entry, tissue=_filled(Tissue, tissue, regions=regions))


def _filled(kind: Any, entry: Mapping[str, Any], **given: Any) -> Any:
    stored = {field.name for field in fields(kind)} & entry.keys() - given.keys()
    return kind(**{name: _value(entry[name]) for name in stored}, **given)


def _value(stored: Any) -> Any:
    """A scalar or an array in memory, with text as objects, from whatever a reader made of it."""
    if isinstance(stored, Mapping):
        return {name: _value(part) for name, part in stored.items()}
    array = np.asarray(stored)
    if not array.ndim:
        return array.item()
    return array.astype(object) if array.dtype.kind in "UT" else array.copy("K")
