"""Checks, before any work, that each output can be written and replaces nothing that is still needed."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from ..get._export import TABLE_NAMES
from ..io._write import names_zarr
from ..io.files import check_writable, is_zarr

#: The tables that are written only with some flag.
_FLAG_OF_TABLE = {
    "enrichment": "enrich",
    "associations": "associate",
    "contrasts": "contrast",
    "shares": "contrast",
    "trends": "trend",
    "priors": "priors",
    "batches": "batch_key",
    "batch_effects": "batch_key",
}


def check_result(path: str, other_inputs: Iterable[str | None], *, paired: bool) -> None:
    """The result holds all of the data, and so may replace that. It may not replace any of the ``other_inputs``."""
    _refuse_overlap(path, check_writable(path, zarr=names_zarr(path, paired=paired)), _resolved(other_inputs))


def check_outputs(kept: Iterable[str | None], outputs: Iterable[str | Path | None]) -> None:
    """No output may replace what is to be ``kept``, or another output."""
    taken = _resolved(kept)
    for path in filter(None, outputs):
        target = Path(path).expanduser().resolve()
        if isinstance(path, str) or target.parent.exists():  # the folder of the tables may be new
            check_writable(path)
        _refuse_overlap(path, target, taken)
        taken.add(target)


def table_paths(args: Namespace) -> list[Path]:
    """The files that will be written into the folder of tables."""
    if not args.tables:
        return []
    if not Path(args.tables).expanduser().is_dir():
        check_writable(args.tables, zarr=True)
    names = [name for name in TABLE_NAMES if name not in _FLAG_OF_TABLE or getattr(args, _FLAG_OF_TABLE[name])]
    return [Path(args.tables, f"{name}.csv") for name in names]


def check_reference_name(path: str | None) -> None:
    """A reference is one small file."""
    if path and names_zarr(path, paired=False):
        raise ValueError(f"--reference must end in .h5ad; got {path}.")


def _resolved(paths: Iterable[str | None]) -> set[Path]:
    return {Path(path).expanduser().resolve() for path in filter(None, paths)}


def _refuse_overlap(path: str | Path, target: Path, taken: set[Path]) -> None:
    # A file system that ignores letter case has several names for one file.
    is_same = target.exists() and any(other.exists() and target.samefile(other) for other in taken)
    stores = [other for other in taken if other.suffix == ".zarr" or is_zarr(other)]
    is_nested = any(map(target.is_relative_to, stores)) or any(other.is_relative_to(target) for other in taken)
    if is_same or is_nested:
        raise ValueError(f"{path} would overwrite the input or another output, or lie inside one. Choose another name.")
