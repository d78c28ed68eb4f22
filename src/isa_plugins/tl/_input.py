"""Takes the matrix to analyse out of an AnnData."""

from enum import Enum
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from ..core.matrix import memory
from ..core.matrix.copies import covariate_copies
from ..core.matrix.data import Data, usable
from ..core.matrix.rows import refuse_by_columns
from ..core.types import Array
from ..host import log
from ..host.names import frame, listed
from ..results.layout import is_mudata
from . import _batches


class Default(Enum):
    """Stands for an argument that was not given, where None means something else."""

    highly_variable = "highly_variable"

    def __repr__(self) -> str:
        return "<highly_variable, if present>"


Mask: TypeAlias = str | ArrayLike | None


class Selection(NamedTuple):
    """Which values of an AnnData to analyse."""

    layer: str | None
    mask_var: Mask
    mask_obs: Mask
    batch_key: str | None


def matrix(adata: AnnData, layer: str | None) -> Any:
    """``X`` or a layer."""
    if is_mudata(adata):
        raise TypeError("Expected an AnnData; got a MuData. Pass one modality, as mdata[name], or use tl.comodules.")
    if not isinstance(adata, AnnData):
        raise TypeError(f"Expected an AnnData; got {type(adata).__name__}. Wrap a matrix in anndata.AnnData(X).")
    layers = listed((name for name in adata.layers if name is not None), 30) or "none"
    if layer is not None and layer not in adata.layers:
        raise ValueError(f"There is no layer {layer!r}. The layers are: {layers}.")
    X = adata.X if layer is None else adata.layers[layer]
    if X is None:
        raise ValueError(f"adata.X is None. Pass layer= to name the values to analyse. The layers are: {layers}.")
    return X


def resolved_mask_var(adata: AnnData, mask_var: Mask | Default) -> Mask:
    """Apply scanpy's default."""
    if isinstance(mask_var, Default):
        return "highly_variable" if "highly_variable" in adata.var.columns else None
    return mask_var


def mask(name: str, value: Mask, annotations: pd.DataFrame) -> Array:
    """A boolean mask from a column's name or an array; None keeps everything."""
    if value is None:
        return np.ones(len(annotations), bool)
    if isinstance(value, str):
        if value not in annotations:
            columns = listed(annotations.select_dtypes([bool, "boolean"]).columns, 30) or "none"
            raise ValueError(f"{name}={value!r} is not a column of .{name[-3:]}. Its boolean columns are: {columns}.")
        value = annotations[value]
    elif isinstance(value, pd.Series) and value.index.is_unique and set(value.index) == set(annotations.index):
        value = value.loc[annotations.index]
    array = np.asarray(value)
    if array.dtype != bool and pd.isna(array).any():
        raise ValueError(
            f"{name} must be boolean, without missing values, and has {pd.isna(array).sum()}. An outer concat leaves "
            "them where a batch lacks a gene or a column. Compute the mask again, or use .fillna(False).astype(bool)."
        )
    if array.dtype != bool:
        raise ValueError(f"{name} must be boolean, without missing values; got dtype {array.dtype}.")
    if array.shape != (len(annotations),):
        raise ValueError(f"{name} has the wrong length: shape {array.shape}, but .{name[-3:]} has {len(annotations)}.")
    if not array.any():
        raise ValueError(f"{name} is all False, so it leaves nothing to analyse.")
    return array


def select(adata: AnnData, selection: Selection, sample_size: int, *, null: bool) -> tuple[Data, Array | None]:
    """The rows and columns that the masks keep and that vary, if a search fits in memory; and the batches' labels."""
    layer, mask_var, mask_obs, batch_key = selection
    X, obs, var = matrix(adata, layer), frame(adata.obs), frame(adata.var)
    refuse_by_columns(X, sample_size)
    masked = Data(X, obs, var, adata.uns).select(mask("mask_obs", mask_obs, obs), mask("mask_var", mask_var, var))
    if batch_key is not None:
        _batches.check(masked.obs, batch_key, sample_size)
    memory.check_matrix(masked, sample_size, _first_density(masked), null=null)
    data = usable(masked, at_least=3)
    memory.check_matrix(data, sample_size, data.survey.n_nonzero / data.shape[0] / data.shape[1], null=null)
    if data.shape != masked.shape:
        n_obs, n_vars = np.subtract(masked.shape, data.shape)
        log.info(f"    {n_vars} genes and {n_obs} observations are constant or missing, and score 0")
    if (copies := covariate_copies(data)).any():
        log.info(f"    {copies.sum()} genes only copy a covariate that was regressed out, and score 0")
        data = usable(data.select(columns=~copies), at_least=3)
    if batch_key is None:
        return data, None
    codes, labels = _batches.labelled(data.obs, batch_key)
    _batches.warn_of_singles(codes, labels)
    return data.in_batches(codes), np.asarray(labels, object)


def _first_density(data: Data) -> float:
    """The share of non-zero entries in the first rows, so that a hopeless request is refused before a whole pass."""
    first = data.select(slice(100))
    return first.survey.n_nonzero / first.shape[0] / first.shape[1]
