"""The ``isa-plugins`` command. Nothing heavy is imported until the arguments are understood."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ._arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    args = parser().parse_args(argv)
    try:
        with _as_a_command():
            from . import _commands

            getattr(_commands, args.command)(args)
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, KeyError, TypeError, OSError, MemoryError) as error:
        if args.debug:
            raise
        _say(f"error: {error.args[0] if isinstance(error, KeyError) else error}")
        if argv is None and isinstance(error, OSError):
            sys.stderr.flush()
            os._exit(1)  # all is cleaned up, and HDF5 can crash at exit over a file that it failed to write
        return 1
    return 0


def _say(message: object) -> None:
    print("isa-plugins:", *str(message).split(), file=sys.stderr)


@contextmanager
def _as_a_command() -> Iterator[None]:
    """One line for each warning, no windows, and a scheduler's SIGTERM cleans up as Ctrl-C does."""
    os.environ.setdefault("MPLBACKEND", "agg")
    in_main = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_main else None
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=FutureWarning)
            warnings.filterwarnings("ignore", module=r"anndata|mudata|zarr|matplotlib")
            warnings.filterwarnings("ignore", "Glyph .* missing")
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            yield
    finally:
        if in_main:
            signal.signal(signal.SIGTERM, handler)
