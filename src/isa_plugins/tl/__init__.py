"""Tools: functions that add results to an AnnData."""

from ._associate import associate
from ._comodules import comodules
from ._enrich import enrich
from ._hierarchy import hierarchy, level
from ._isa import isa
from ._score import score

__all__ = ["associate", "comodules", "enrich", "hierarchy", "isa", "level", "score"]
