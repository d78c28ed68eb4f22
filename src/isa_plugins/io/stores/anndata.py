"""AnnData whose matrices stay on disk."""

from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import numpy as np
import zarr

from ...core.blocks.rows import BLOCK_ENTRIES
from ...host.names import loaded
from ...results.layout import is_mudata
from ...results.read import Holder
from ..files import is_zarr
from . import mudata as _mudata


def open_store(path: Path) -> Any:
    """The top group of an h5ad file or a zarr store, or None for anything else."""
    if path.is_dir():
        return zarr.open_group(path, mode="r") if is_zarr(path) else None
    if not h5py.is_hdf5(path):
        return None
    file = h5py.File(path)
    return file if "encoding-type" in file.attrs and "obs" in file and "var" in file else file.close()


def matrix_bytes(path: Path) -> int:
    """The memory that a store's matrices would take, which `read_lazily` saves. It is 0 for other formats."""

    def size(element: Any) -> int:
        if hasattr(element, "dtype"):
            return int(np.prod(element.shape)) * element.dtype.itemsize
        return sum(size(element[name]) for name in element)

    if (store := open_store(path)) is None:
        return 0
    try:
        return sum(size(store[name]) for name in ("X", "layers", "raw/X") if name in store)
    finally:
        getattr(store, "close", lambda: None)()


def read_lazily(path: Path) -> ad.AnnData:
    """``X``, the layers and ``raw.X`` as Dask arrays, and all else in memory."""
    if not find_spec("dask"):
        raise ValueError("reading lazily needs Dask. Install this package with its extra: pip install '.[dask]'")
    if (store := open_store(path)) is None:
        raise ValueError("only h5ad files and zarr stores can be read lazily, and not when gzipped or very old")
    if _mudata.is_stored(store):
        getattr(store, "close", lambda: None)()
        raise ValueError("a MuData cannot be read lazily. Load it, or give its two modalities as files of their own")

    def parts(group: Any) -> dict[str, Any]:
        return {name: part(name, group[name]) for name in group}

    def part(name: str, element: Any) -> Any:
        if element.attrs.get("encoding-type") == "null":
            return None
        if name == "layers":
            return {layer: _in_blocks(element[layer]) for layer in element}
        return _in_blocks(element) if name == "X" else parts(element) if name == "raw" else ad.io.read_elem(element)

    try:
        return ad.AnnData(**parts(store))
    finally:
        getattr(store, "close", lambda: None)()


def _in_blocks(element: Any) -> Any:
    """Large chunks of whole rows, so that a pass has few tasks."""
    n, width = element.shape if hasattr(element, "dtype") else map(int, element.attrs["shape"])
    if not n * width:  # as in a reference. Older releases of anndata cannot chunk it.
        return ad.io.read_elem(element)
    if element.attrs.get("encoding-type") == "csc_matrix":
        return ad.experimental.read_elem_lazy(element)
    per_row = width if hasattr(element, "dtype") else element["data"].shape[0] / n
    return ad.experimental.read_elem_lazy(element, chunks=(max(min(int(BLOCK_ENTRIES / max(per_row, 1)), n), 1), width))


def writable(adata: Holder, *, matrices: bool) -> Holder:
    """An object that anndata can write, however ``adata`` was opened. Its matrices are not loaded."""
    if is_mudata(adata):
        return _mudata.with_modalities(adata, {mod: writable(own, matrices=matrices) for mod, own in adata.mod.items()})
    parts: dict[str, Any] = {name: loaded(getattr(adata, name)) for name in ("obs", "var", "uns", "obsm", "varm")}
    if not matrices:
        return ad.AnnData(**parts)
    layers: Mapping[str, Any] = {name: layer for name, layer in adata.layers.items() if name is not None}
    raw = (
        None if adata.raw is None else {"X": adata.raw.X, "var": loaded(adata.raw.var), "varm": loaded(adata.raw.varm)}
    )
    return ad.AnnData(adata.X, **parts, layers=layers, raw=raw, obsp=dict(adata.obsp), varp=dict(adata.varp))
