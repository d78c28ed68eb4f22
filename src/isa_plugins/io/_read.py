"""Picks the reader for a file."""

import os
import shutil
import tempfile
from contextlib import suppress
from gzip import open as open_gzip
from pathlib import Path
from typing import Any

import anndata as ad
import h5py

from ..results.read import Holder
from .files import is_zarr
from .stores import mudata as _mudata
from .stores import tenx
from .stores.anndata import read_lazily
from .stores.loom import read_loom
from .tables.table import read_table

_HDF5 = b"\x89HDF\r\n\x1a\n"


def read(path: str | os.PathLike[str], *, lazy: bool = False, **table_options: Any) -> Holder:
    """Read expression data from a file or folder, detecting its format.

    The supported formats are h5ad, h5mu, zarr, loom, the output of 10x Genomics (an HDF5 file, a ``matrix.mtx`` or its
    folder), text tables such as CSV, and spreadsheet workbooks. Files may be gzipped.

    Parameters
    ----------
    path
        The file or folder to read.
    lazy
        For h5ad or zarr data that is too large for memory. The expression matrices then stay on disk as Dask arrays,
        and everything else is loaded.
    **table_options
        Options of `read_table`, such as ``genes_in="rows"``. Giving them for a file that is not a table is an error.

    Returns
    -------
    An AnnData, or a MuData if the file is an h5mu file or the zarr store of a MuData.
    """
    source = Path(path).expanduser()
    if not source.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    if not lazy and is_table(source):
        return read_table(source, **table_options)
    if given := [name for name, value in table_options.items() if value]:
        raise ValueError(f"{path} is not a delimited table, so {given[0]} does not apply. Leave it out.")
    try:
        if lazy:
            return read_lazily(source.resolve())  # each block opens it anew, perhaps from another folder
        if tenx.is_matrix(source):
            return tenx.read_matrix(source)
        return _folder(source) if source.is_dir() else _hdf5(source)
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise ValueError(
            f"Cannot read {path}: {error}. Check that it is complete, and in a supported format."
        ) from error


def is_table(path: Path) -> bool:
    """Whether `read` takes it for a delimited table or a workbook."""
    is_named_hdf5 = {".h5ad", ".h5mu", ".h5", ".loom"} & set(path.suffixes[-2:])
    return path.is_file() and not (tenx.is_matrix(path) or is_named_hdf5 or _start(path).startswith(_HDF5))


def holds_mudata(path: Path) -> bool:
    """Whether `read` will give a MuData. It is told from the name if the file is packed or damaged."""
    with suppress(OSError):
        if path.is_dir():
            return is_zarr(path) and (path / "mod").is_dir()
        with h5py.File(path) as file:
            return _mudata.is_stored(file)
    return ".h5mu" in path.suffixes[-2:]


def _start(path: Path) -> bytes:
    try:
        with open_gzip(path) as file:
            return file.read(8)
    except Exception:  # not gzip, or damaged, which the reader proper reports
        with path.open("rb") as plain:
            return plain.read(8)


def _hdf5(path: Path) -> ad.AnnData:
    if not h5py.is_hdf5(path) and _start(path).startswith(_HDF5):
        with tempfile.TemporaryDirectory() as folder:
            with open_gzip(path) as packed, Path(folder, "unpacked").open("wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
            return _hdf5(Path(folder, "unpacked"))
    with h5py.File(path) as file:
        if "row_attrs" in file and "col_attrs" in file:
            return read_loom(file)
        is_anndata, is_mudata = "obs" in file and "var" in file, _mudata.is_stored(file)
    if is_mudata:
        return _mudata.package().read_h5mu(path)
    if is_anndata:
        return ad.read_h5ad(path)
    return tenx.read_h5(path)


def _folder(path: Path) -> ad.AnnData:
    if is_zarr(path):
        return (_mudata.package() if holds_mudata(path) else ad).read_zarr(path)
    return tenx.read_folder(path)
