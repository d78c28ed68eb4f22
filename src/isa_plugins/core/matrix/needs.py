"""What plugins asked for from ``obsm`` and ``obsp``."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType

import numpy as np
import scipy.sparse as sp

from ..types import Array


@dataclass(frozen=True)
class Needed:
    """The whole entries, and the positions there of the observations in hand."""

    rows: Array
    obsm: Mapping[str, Array] = field(default_factory=dict)
    obsp: Mapping[str, sp.csr_array] = field(default_factory=dict)

    def select(self, rows: Array | slice) -> "Needed":
        """For some of the observations."""
        return replace(self, rows=self.rows[rows])

    def arrays(self) -> Mapping[str, Array]:
        """Copies that cannot be changed, cut to the observations."""
        return MappingProxyType({name: _locked(values[self.rows]) for name, values in self.obsm.items()})

    def graphs(self) -> Mapping[str, sp.csr_array]:
        """Likewise, on both axes."""
        cut = {name: graph[self.rows][:, self.rows] for name, graph in self.obsp.items()}
        for graph in cut.values():
            graph.sum_duplicates()
            _locked(graph.data)
        return MappingProxyType(cut)


def _locked(array: Array) -> Array:
    array = np.asarray(array)
    array.flags.writeable = False
    return array
