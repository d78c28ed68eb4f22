"""Inputs that are too large to load."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..core.compute.limits import free_memory
from ..host import log
from ..io.stores.anndata import matrix_bytes

#: Loading, preprocessing and searching take about this many times the matrices' size.
_ROOM = 4


def is_lazy(args: Namespace) -> bool:
    """Whether to leave the matrices on disk."""
    if args.lazy is not None or getattr(args, "scheduler", None):
        if args.lazy is False and getattr(args, "scheduler", None):
            raise ValueError(
                "--scheduler needs the matrices to stay on disk, where the workers read them. Leave out --no-lazy."
            )
        return args.lazy is not False
    size = 0
    with suppress(OSError, ValueError, KeyError):  # the reader says what is wrong with a file
        size = matrix_bytes(Path(args.input).expanduser())
    if lazy := size > 0 and _ROOM * size > free_memory():
        log.info(
            f"The matrices take {size / 2**30:.1f} GiB, so they stay on disk to save memory. --no-lazy loads them."
        )
    return lazy


@contextmanager
def scheduler(address: str | None) -> Iterator[None]:
    """Let a running Dask cluster do the passes over the data."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "--scheduler needs Dask. Install this package with its extra: pip install '.[dask]'."
        ) from None
    try:
        client = Client(address)
    except OSError as error:
        raise OSError(f"Cannot reach a Dask scheduler at {address}: {error}. Check that it runs.") from error
    with client:
        yield
