"""Picks the reader for a file."""

import os
import re
import shutil
import tempfile
import warnings
from contextlib import suppress
from gzip import open as open_gzip
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import scanpy as sc

from ..host.names import listed
from ..results.read import Holder
from . import _mudata
from ._lazy import read_lazily
from ._loom import read_loom
from ._table import read_table
from .files import is_zarr

#: Newer versions of scanpy have their readers in a module of their own.
_SCANPY = getattr(sc, "io", sc)
_HDF5 = b"\x89HDF\r\n\x1a\n"


def read(path: str | os.PathLike[str], *, lazy: bool = False, **table_options: Any) -> Holder:
    """Read h5ad, h5mu, zarr, loom, 10x's HDF5, matrix or folder, a delimited table or a workbook, gzipped or not.

    The format is told from the content. ``table_options`` go to `read_table`, and are an error for other formats.
    With ``lazy``, the matrices of h5ad or zarr stay on disk as Dask arrays, and all else is loaded.
    An h5mu file, or a zarr store of one, gives a MuData.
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
            return read_lazily(source)
        return _matrix(source) if _is_matrix(source) else _folder(source) if source.is_dir() else _hdf5(source)
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise ValueError(
            f"Cannot read {path}: {error}. Check that it is complete, and in a supported format."
        ) from error


def is_table(path: Path) -> bool:
    """Whether `read` takes it for a delimited table or a workbook."""
    is_named_hdf5 = {".h5ad", ".h5mu", ".h5", ".loom"} & set(path.suffixes[-2:])
    return path.is_file() and not (_is_matrix(path) or is_named_hdf5 or _start(path).startswith(_HDF5))


def holds_mudata(path: Path) -> bool:
    """Whether `read` will give a MuData. It is told from the name if the file is packed or damaged."""
    with suppress(OSError):
        if path.is_dir():
            return is_zarr(path) and (path / "mod").is_dir()
        with h5py.File(path) as file:
            return _mudata.is_stored(file)
    return ".h5mu" in path.suffixes[-2:]


def _is_matrix(path: Path) -> bool:
    return path.is_file() and bool(re.search(r"matrix.*\.mtx(\.gz)?$", path.name))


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
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        adata = _SCANPY.read_10x_h5(path, gex_only=False)
    adata.var_names_make_unique()
    return adata


def _folder(path: Path) -> ad.AnnData:
    if is_zarr(path):
        return (_mudata.package() if holds_mudata(path) else ad).read_zarr(path)
    matrices = sorted(path.glob("*matrix*.mtx*"))
    if len(matrices) > 1:
        raise ValueError(f"it holds several 10x matrices, so name one of them: {listed(m.name for m in matrices)}")
    if not matrices:
        raise ValueError("it is no zarr store, and a 10x folder has a matrix.mtx")
    return _matrix(matrices[0])


def _matrix(path: Path) -> ad.AnnData:
    """A 10x matrix with the two tables that are named like it."""
    before, _, after = path.name.rpartition(".mtx")[0].rpartition("matrix")

    def beside(name: str) -> Path:
        return path.with_name(before + name.replace(".", f"{after}."))

    # scanpy wants the old layout plain and the new one gzipped, and people keep either in both ways.
    with tempfile.TemporaryDirectory() as folder:
        legacy = any(Path(f"{beside('genes.tsv')}{end}").exists() for end in ("", ".gz"))
        for name in ("matrix.mtx", "barcodes.tsv", "genes.tsv" if legacy else "features.tsv"):
            _provide(beside(name), Path(folder, name), gzipped=not legacy)
        return _SCANPY.read_10x_mtx(folder, gex_only=False)


def _provide(source: Path, target: Path, *, gzipped: bool) -> None:
    packed = source.with_name(source.name + ".gz")
    if not source.exists() and not packed.exists():
        raise ValueError(f"the 10x folder lacks {source.name}")
    if gzipped and packed.exists():
        shutil.copyfile(packed, f"{target}.gz")
        return
    with (
        open_gzip(packed) if packed.exists() else source.open("rb") as original,
        open_gzip(f"{target}.gz", "wb", 0) if gzipped else target.open("wb") as copy,
    ):
        shutil.copyfileobj(original, copy)
