"""Writes files whole or not at all."""

import ctypes
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def is_zarr(folder: Path) -> bool:
    """Whether a folder is a zarr store."""
    return any((folder / name).exists() for name in ("zarr.json", ".zgroup"))


def check_writable(path: str | os.PathLike[str], *, zarr: bool = False) -> Path:
    """The real path, if `replacing` can write there. A folder is replaced only if it is a zarr store."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        if not zarr or not (is_zarr(target) or not any(target.iterdir())):
            raise IsADirectoryError(f"Cannot write {path}: it is a folder with other content. Choose another name.")
    elif target.exists() and (zarr or not target.is_file()):
        raise OSError(f"Cannot write {path}: something else of that name is there. Choose another name.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"Cannot write {path}: it is read-only. Choose another name.")
    try:
        tempfile.TemporaryDirectory(dir=target.parent).cleanup()
    except OSError as error:
        raise type(error)(f"Cannot write {path}: {error.strerror}: {target.parent}. Choose another folder.") from None
    return target


@contextmanager
def replacing(path: str | os.PathLike[str], *, zarr: bool = False) -> Iterator[Path]:
    """Yield a temporary path beside ``path``, and move it into place once the block has succeeded."""
    target = check_writable(path, zarr=zarr)
    with tempfile.TemporaryDirectory(prefix=".isa-", dir=target.parent, ignore_cleanup_errors=True) as folder:
        temporary = Path(folder, target.name)
        yield temporary
        for written in [temporary, *temporary.rglob("*")] if zarr else [temporary]:
            if written.is_file():
                with written.open("rb+") as file:
                    os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        if target.is_dir():
            _swap_folders(temporary, target)
        else:
            temporary.replace(target)


def _swap_folders(new: Path, old: Path) -> None:
    """No rename can replace a folder, but Linux and macOS can exchange two in one step."""
    library = None if sys.platform == "win32" else ctypes.CDLL(None)
    paths, here, exchange = (os.fsencode(new), os.fsencode(old)), -100, 2
    if hasattr(library, "renameat2") and not library.renameat2(here, paths[0], here, paths[1], exchange):  # type: ignore[union-attr]
        return
    if hasattr(library, "renamex_np") and not library.renamex_np(*paths, exchange):  # type: ignore[union-attr]
        return
    # A kill between these two renames leaves the old store whole, under a name that says so.
    aside = old.rename(old.with_name(f"{old.name}.previous{new.parent.name}"))
    try:
        new.rename(old)
    except BaseException:
        aside.rename(old)
        raise
    shutil.rmtree(aside, ignore_errors=True)
