"""How raw values become logarithms. Each observation is treated on its own, so that a query can be prepared alike."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..core.blocks.rows import Rows, is_dask, open_rows
from ..core.blocks.summaries import canonical
from ..core.blocks.transformed import TransformedRows
from ..core.types import Array, Matrix
from ..host.names import loaded, match

Assay: TypeAlias = Literal["cells", "spots", "bulk", "peaks", "proteins"]
#: What measures the size of an observation: the sum of its counts, the geometric mean of its counts plus 1, or the
#: median of its intensities.
Size: TypeAlias = Literal["total", "geometric_mean", "median"]

#: Where ``uns`` keeps the recipe of prepared data.
KEY = "isa_prepared"
#: A median ratio needs so many features.
FEWEST_STANDARD = 50
#: What 10x Genomics calls the features of an assay, if that is not gene expression.
_FEATURE_TYPES = {"peaks": "Peaks", "proteins": "Antibody Capture"}


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Each observation is scaled to a ``size`` of ``target``, and logged. Counts get a pseudocount of 1."""

    assay: Assay
    size: Size
    target: float
    log_base: float
    #: For samples: the usual values of some widely measured features, by name. A few abundant genes that change would
    #: move a sample's total. So where these are at hand, the median ratio to them sets the scale, as in DESeq2.
    standard: Mapping[str, float] = field(default_factory=dict)

    @staticmethod
    def stored_in(entry: Any) -> "Recipe | None":
        """The recipe in an entry of ``uns`` or of ``params``, if that is one."""
        if not isinstance(entry, Mapping) or "assay" not in entry:
            return None
        fields = {name: np.asarray(loaded(entry[name])).item() for name in ("assay", "size", "target", "log_base")}
        if "standard_names" in entry:
            names, values = (np.asarray(loaded(entry[name])).tolist() for name in ("standard_names", "standard_values"))
            fields["standard"] = dict(zip(names, values, strict=True))
        return Recipe(**fields)

    def packed(self) -> dict[str, Any]:
        """As values that h5ad and zarr both keep."""
        entry = {"assay": self.assay, "size": self.size, "target": self.target, "log_base": self.log_base}
        if not self.standard:
            return entry
        names = np.array(list(self.standard), object)
        return entry | {"standard_names": names, "standard_values": np.array(list(self.standard.values()))}

    @property
    def has_samples(self) -> bool:
        """Whether each observation is a sample, and no cell or spot."""
        return self.assay == "bulk" or self.size == "median"

    def described(self) -> str:
        """What it does, for the log."""
        if self.size == "median":
            return "zeros are missing values, the samples are scaled by median ratios, and then log2"
        if self.size == "geometric_mean":
            return "centred log ratios within each cell"
        if self.assay == "bulk":
            return f"the samples are scaled by median ratios to about {self.target:,.0f} counts, and then log2(1 + x)"
        return f"each is scaled to {self.target:,.0f} counts, and then log1p"

    def applied(self, X: Any, var: pd.DataFrame) -> Any:
        """The prepared values of a matrix in memory or of a Dask array, in the same form."""
        prepare_block = self._for_blocks(var)
        if not is_dask(X):
            values = prepare_block(X)
            return type(X)(values) if sp.issparse(values) else values
        meta = np.zeros((0, 0), np.float32) if self.size == "median" else X._meta.astype(np.float32)
        as_given = partial(_in_form_of, meta, prepare_block)
        return X.rechunk({1: -1}).map_blocks(as_given, dtype=np.float32, meta=meta)

    def on_reading(self, X: Any, var: pd.DataFrame) -> Rows:
        """The same values of any matrix, computed whenever a block of it is read."""
        return TransformedRows.of(open_rows(X), self._for_blocks(var), None)

    def _for_blocks(self, var: pd.DataFrame) -> Callable[[Any], Matrix]:
        positions = match(pd.Index(list(self.standard), dtype=object), var.index.astype(str))
        usual = np.array(list(self.standard.values()))[positions >= 0]
        return partial(_prepared_block, self, features_of(self.assay, var), positions[positions >= 0], usual)


def recipe_of(adata: Any, layer: str | None) -> Recipe | None:
    """The recipe by which ``X`` or this layer was prepared, if it was."""
    entry = adata.uns.get(KEY)
    recipe = Recipe.stored_in(entry)
    return recipe if recipe is not None and str(loaded(entry["layer"])) == (layer or "") else None


def features_of(assay: str, var: pd.DataFrame) -> Array:
    """Marks the features of this assay. A 10x file may also hold others, which have scales of their own."""
    if "feature_types" not in var:
        return np.ones(len(var), bool)
    is_own = var["feature_types"].isin([_FEATURE_TYPES.get(assay, "Gene Expression")]).to_numpy(bool)
    return is_own if is_own.any() else ~is_own


def sizes(size: Size, is_feature: Array, block: Matrix) -> Array:
    """The size of each observation of a block, or 0 if it has no values."""
    if size == "median":
        values = pd.DataFrame(_intensities(block)[:, is_feature])
        return values.median(axis=1).fillna(0).to_numpy()
    if isinstance(block, np.ndarray):
        block = np.nan_to_num(block)
    weights = is_feature.astype(float)
    if size == "total":
        return block @ weights
    logs = np.log1p(block) if isinstance(block, np.ndarray) else block.log1p()
    return np.exp(logs @ weights / weights.sum())


def _prepared_block(recipe: Recipe, is_feature: Array, standard: Array, usual: Array, raw: Any) -> Matrix:
    block = canonical(raw).astype(np.float32)
    size = sizes(recipe.size, is_feature, block)
    size_factor = np.where(size > 0, size, recipe.target).astype(np.float32) / np.float32(recipe.target)
    if len(standard) >= FEWEST_STANDARD:
        ratio = sizes("median", np.ones(len(standard), bool), _intensities(block[:, standard]) / usual)
        size_factor = np.where(ratio > 0, ratio, size_factor).astype(np.float32)
    per_unit = np.float32(1 / np.log(recipe.log_base))
    if recipe.size == "median":
        return np.log(_intensities(block) / size_factor[:, None]) * per_unit
    if isinstance(block, np.ndarray):
        return np.log1p(block / size_factor[:, None]) * per_unit
    block.data = np.log1p(block.data / np.repeat(size_factor, np.diff(block.indptr))) * per_unit
    return block


def _in_form_of(example: Any, prepare_block: Callable[[Any], Matrix], raw: Any) -> Any:
    values = prepare_block(raw)
    return type(example)(values) if sp.issparse(example) else values


def _intensities(block: Matrix) -> Array:
    """The dense values, with NaN for those that were not measured."""
    values = block if isinstance(block, np.ndarray) else block.toarray()
    return np.where(values > 0, values, np.float32(np.nan))
