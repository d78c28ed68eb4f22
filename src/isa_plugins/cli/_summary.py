"""What the command prints about a result."""

import shlex
from argparse import Namespace
from collections.abc import Collection

import pandas as pd

from .. import get
from ..host import log
from ..results.read import Holder

#: The log lists at most this many modules.
_SHOWN = 10
#: The optional outputs of ``run``, by flag.
_OUTPUTS = {"report": "the report", "tables": "the tables", "gmt": "the gene sets", "reference": "the reference"}


def aligned(table: pd.DataFrame) -> list[str]:
    """The lines of a table, with its header."""
    rows = [list(table.columns), *table.astype(str).to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def tell_modules(adata: Holder, key: str) -> None:
    """Log the overview of the strongest modules."""
    table = get.modules(adata, key=key, n_top=3, brief=True)
    if table.empty:
        return
    shown = table.head(_SHOWN).reset_index()
    shown["stability"] = shown["stability"].map("{:.2f}".format)
    shown["variance_explained"] = shown["variance_explained"].map("{:.1%}".format)
    shown = shown.rename(columns={"variance_explained": "variance"})
    log.info("the modules, strongest first:")
    for line in aligned(shown):
        log.info(f"    {line}")
    if len(table) > _SHOWN:
        log.info(f"    and {len(table) - _SHOWN} more")


def tell_files(args: Namespace, key: str, failed: Collection[str]) -> None:
    """Log what ``run`` wrote, and how to look at it. ``failed`` has the flags whose steps failed."""
    log.info(f"wrote the data and the modules to {args.output}, under the key {key!r}")
    for name, what in _OUTPUTS.items():
        if getattr(args, name) and f"--{name}" not in failed:
            log.info(f"wrote {what} to {getattr(args, name)}")
    if failed:
        return
    if args.report:
        log.info(f"next: open {args.report} in a browser")
        return
    words = ["isa-plugins", "report", args.output, "-o", "report.html"]
    if args.key_added:
        words += ["--key", key]
    log.info(f"next, for a report with plots: {shlex.join(words)}")
