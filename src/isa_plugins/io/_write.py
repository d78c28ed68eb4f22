"""Saves an AnnData, whole or not at all."""

import os
import shutil
import sys
import tempfile
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path

import anndata as ad
import numpy as np
import scipy.sparse as sp

from ..results.layout import is_mudata
from ..results.read import Holder
from .files import replacing
from .stores.anndata import writable


def write(adata: Holder, path: str | os.PathLike[str], *, matrices: bool = True) -> None:
    """Save an AnnData with its results as h5ad or zarr, or a MuData as h5mu or zarr.

    This works whether the data is in memory, backed or lazy; a lazy matrix is copied block by block. An existing file
    is replaced only once the new one is complete, so a failed write loses nothing. You can therefore also write to the
    file from which ``adata`` was opened. If you do, open that file again afterwards.

    Parameters
    ----------
    adata
        The object to save.
    path
        Where to save it. The ending chooses the format: ``.h5ad``, ``.h5mu`` or ``.zarr``.
    matrices
        Pass False for a small file without ``X``, the layers, ``raw`` and the graphs, which are then not read either.
        Such a file still works with `get`, `pl` and `report`, and as a reference for `tl.score`. Only heatmaps need the
        expression matrix.
    """
    with replacing(path, zarr=names_zarr(path, paired=is_mudata(adata))) as temporary:
        _write(adata, temporary, path, matrices=matrices)


def rehearse(adata: Holder, path: str | os.PathLike[str]) -> None:
    """Write all but the matrices beside ``path`` and delete that, to learn before any work what cannot be written."""
    target = Path(path).expanduser().resolve()
    with tempfile.TemporaryDirectory(prefix=".isa-", dir=target.parent) as folder:
        try:
            _write(adata, Path(folder, target.name), path, matrices=False)
        except (OSError, MemoryError):
            raise
        except Exception as error:  # anndata has errors of its own for what it cannot store
            where = " ".join(getattr(error, "__notes__", ()))
            raise ValueError(f"Cannot write {path}: {error}. {where}. Convert or remove that entry.") from error
    if names_zarr(path, paired=is_mudata(adata)):
        return  # it is compressed, so its size cannot be known
    parts = adata.mod.values() if is_mudata(adata) else [adata]
    matrices = [X for own in parts for X in (own.X, *(own.layers[name] for name in own.layers if name is not None))]
    size = sum(X.nbytes if isinstance(X, np.ndarray) else X.data.nbytes * 2 if sp.issparse(X) else 0 for X in matrices)
    if size > (free := shutil.disk_usage(target.parent).free):
        raise OSError(f"Cannot write {path}: it needs {size / 2**20:,.0f} MiB, and {free / 2**20:,.0f} MiB are free.")


def names_zarr(path: str | os.PathLike[str], *, paired: bool) -> bool:
    """Whether the name is that of a zarr store, and not of an h5ad file or, if ``paired``, an h5mu file."""
    if (suffix := Path(path).suffix.lower()) not in (file := ".h5mu" if paired else ".h5ad", ".zarr"):
        raise ValueError(f"The output{' of two modalities' * paired} must end in {file} or .zarr; got {path}.")
    return suffix == ".zarr"


def _write(adata: Holder, temporary: Path, shown: str | os.PathLike[str], *, matrices: bool) -> None:
    """Write the file that will become ``shown``."""
    plain = writable(adata, matrices=matrices)
    try:
        # h5py prints a traceback for each object that it fails to close, and goes on.
        with redirect_stderr(StringIO()) as printed, ad.settings.override(allow_write_nullable_strings=True):
            is_zarr = names_zarr(shown, paired=is_mudata(plain))
            if is_mudata(plain):
                (plain.write_zarr if is_zarr else plain.write_h5mu)(temporary)
            else:
                (plain.write_zarr if is_zarr else plain.write_h5ad)(temporary, convert_strings_to_categoricals=False)
        if "Exception ignored in: 'h5py" in printed.getvalue():
            raise OSError("HDF5 could not finish the file")
        sys.stderr.write(printed.getvalue())
    except (OSError, RuntimeError) as error:  # h5py reports a full disk as either
        raise OSError(f"Cannot write {shown}: {error}. Check the free space. No existing file was changed.") from error
