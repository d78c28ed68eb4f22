"""The layout that the help of all subcommands shares."""

import argparse
import textwrap
from collections.abc import Sequence

LAZY = "read h5ad or zarr matrices from disk as needed, to save memory (default: only if they are too large to load)"
#: Descriptions are wrapped here, because argparse would otherwise wrap the examples too.
_WIDTH = 76


def description(text: str, examples: Sequence[str]) -> str:
    """A paragraph, and below it examples of the command's arguments."""
    heading = "example:" if len(examples) == 1 else "examples:"
    lines = [f"  isa-plugins {example}" for example in examples]
    return "\n".join([textwrap.fill(text, _WIDTH), "", heading, *lines])


def group(parser: argparse.ArgumentParser, title: str, about: str = "") -> argparse._ArgumentGroup:
    """A new group of flags."""
    return parser.add_argument_group(title, textwrap.fill(about, _WIDTH, break_on_hyphens=False) or None)


def add_messages(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the last group of a subcommand, which has the help."""
    messages = group(parser, "messages")
    messages.add_argument("-h", "--help", action="help", help="show this help and exit")
    messages.add_argument("--debug", action="store_true", help="show the traceback of an error")
    return messages


def flag(name: str) -> str:
    """The flag for an argument's name."""
    return "--" + name.replace("_", "-")
