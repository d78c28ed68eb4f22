"""Tools: functions that add results to an AnnData."""

from ._associate import associate
from ._comodules import comodules
from ._enrich import enrich
from ._hierarchy import hierarchy
from ._isa import isa
from ._level import level
from ._score import score

__all__ = ["associate", "comodules", "enrich", "hierarchy", "isa", "level", "score"]
