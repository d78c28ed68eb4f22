"""The two measures of evidence on one data set. Both take time to set up, so each is made when it is first needed."""

from functools import cached_property

from ..isa.iteration import Rule
from ..matrix.data import Data
from ..operators.projections import Projections
from ..significance.coherence import Coherence
from ..significance.evidence import Evidence


class Measures:
    """Holds them. A ``coherence`` that is given is used as it is."""

    def __init__(self, data: Data, maps: Projections, rule: Rule, coherence: Coherence | None = None) -> None:
        self._data = data
        self._maps = maps
        self._rule = rule
        self._coherence = coherence

    @cached_property
    def evidence(self) -> Evidence:
        """How high a module's genes are in its observations."""
        return Evidence(self._data, self._maps, self._rule)

    @cached_property
    def coherence(self) -> Coherence:
        """How well a module's genes agree with each other."""
        if self._coherence is not None:
            return self._coherence
        return Coherence(self._maps.for_var, self._data.depth_model, self._data.batches)
