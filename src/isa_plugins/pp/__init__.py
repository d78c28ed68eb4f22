"""Preprocessing: from raw values to what `tl.isa` takes."""

from ._prepare import prepare

__all__ = ["prepare"]
