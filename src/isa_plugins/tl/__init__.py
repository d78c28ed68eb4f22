"""Tools: functions that add results to an AnnData."""

from ._associate import associate
from ._comodules import comodules
from ._contrast import contrast
from ._edit import edit
from ._enrich import enrich
from ._hierarchy import hierarchy
from ._isa import isa
from ._level import level
from ._match import match
from ._score import score
from ._trend import trend

__all__ = [
    "associate",
    "comodules",
    "contrast",
    "edit",
    "enrich",
    "hierarchy",
    "isa",
    "level",
    "match",
    "score",
    "trend",
]
