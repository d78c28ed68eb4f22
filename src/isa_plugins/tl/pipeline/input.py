"""Takes the matrices to analyse out of their objects."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData

from ...core.blocks.rows import warn_if_by_columns
from ...core.matrix import memory
from ...core.matrix.copies import covariate_copies
from ...core.matrix.data import Data
from ...core.matrix.pairing import in_common
from ...core.matrix.usable import usable
from ...core.types import Array
from ...host import log
from ...host.names import frame, listed
from ...host.needs import needed
from ...results.layout import is_mudata
from ..inputs import batches
from ..inputs.options import mask
from ..inputs.sides import Observations, check_enough, naming
from .settings import Settings


class Selected(NamedTuple):
    """What is analysed."""

    #: Each side's rows and columns, in its own order.
    parts: list[Data]
    #: Where the rows of the first lie in the object that holds the sides.
    rows: Array
    batch_labels: Array | None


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


def select(sides: dict[str, AnnData], observations: Observations, settings: Sequence[Settings]) -> Selected:
    """The rows and columns that the masks keep and that vary, if a search fits in memory."""
    batch_key, parts = settings[0].batch_key, []
    if batch_key is not None:
        batches.check(observations.table[observations.chosen], batch_key, settings[0].sample_size)
    for (mod, adata), rows, own in zip(sides.items(), observations.masks(), settings, strict=True):
        with naming(mod):
            parts.append(_usable(adata, rows, own))
    if len(parts) > 1:
        names = parts[0].obs.index.intersection(parts[1].obs.index)
        check_enough(len(names), "have values that vary in both modalities")
        parts = in_common(parts, at_least=3)
    places = [place[data.rows.rows] for place, data in zip(observations.places, parts, strict=True)]
    if batch_key is None:
        return Selected(parts, places[0], None)
    codes = np.zeros(len(observations.table), np.int64)
    codes[places[0]], labels = batches.labelled(observations.table.iloc[places[0]], batch_key)
    batches.warn_of_singles(codes[places[0]], labels)
    parts = [data.in_batches(codes[place]) for data, place in zip(parts, places, strict=True)]
    return Selected(parts, places[0], np.asarray(labels, object))


def _usable(adata: AnnData, rows: Array, settings: Settings) -> Data:
    X, var = matrix(adata, settings.layer), frame(adata.var)
    sample_size, null = settings.sample_size, settings.n_permutations > 0
    warn_if_by_columns(X, sample_size)
    needs = needed(adata, settings.stages)
    whole = Data(X, frame(adata.obs), var, adata.uns, needed=needs, given_kind=settings.data_kind)
    masked = whole.select(rows, mask("mask_var", settings.mask_var, var))
    memory.check_matrix(masked, sample_size, _first_density(masked), null=null)
    data = usable(masked, at_least=3)
    memory.check_matrix(data, sample_size, data.survey.n_nonzero / data.shape[0] / data.shape[1], null=null)
    if data.shape != masked.shape:
        n_obs, n_vars = np.subtract(masked.shape, data.shape)
        log.info(f"    left out {n_vars:,} genes and {n_obs:,} observations that are constant or missing; they score 0")
    if (copies := covariate_copies(data)).any():
        log.info(f"    left out {copies.sum():,} genes that only reflect a regressed-out covariate; they score 0")
        data = usable(data.select(columns=~copies), at_least=3)
    return data


def _first_density(data: Data) -> float:
    """The share of non-zero entries in the first rows, so that a hopeless request is refused before a whole pass."""
    first = data.select(slice(100))
    return first.survey.n_nonzero / first.shape[0] / first.shape[1]
