"""Tools: functions that add results to an AnnData."""

from ._isa import isa

__all__ = ["isa"]
