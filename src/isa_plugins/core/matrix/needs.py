"""What plugins asked for from ``obsm``, ``obsp`` and ``layers``."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType

import numpy as np
import scipy.sparse as sp

from ..blocks.rows import open_rows
from ..types import Array, Matrix


@dataclass(frozen=True)
class Needed:
    """The whole entries, and the positions there of the observations and genes in hand."""

    rows: Array
    columns: Array
    obsm: Mapping[str, Array] = field(default_factory=dict)
    obsp: Mapping[str, sp.csr_array] = field(default_factory=dict)
    #: These may be backed or Dask arrays.
    layers: Mapping[str, object] = field(default_factory=dict)

    @staticmethod
    def nothing(shape: tuple[int, int]) -> "Needed":
        """For plugins that need nothing."""
        return Needed(np.arange(shape[0]), np.arange(shape[1]))

    def select(self, rows: Array | slice, columns: Array | slice = slice(None)) -> "Needed":
        """For some of the observations and genes."""
        return replace(self, rows=self.rows[rows], columns=self.columns[columns])

    def arrays(self) -> Mapping[str, Array]:
        """The entries of ``obsm``, as copies that cannot be changed."""
        return MappingProxyType({name: _locked(values[self.rows]) for name, values in self.obsm.items()})

    def graphs(self) -> Mapping[str, sp.csr_array]:
        """Those of ``obsp``, likewise."""
        graphs = {}
        for name, whole in self.obsp.items():
            graph = whole[self.rows][:, self.rows]
            graph.sum_duplicates()
            graphs[name] = _locked(graph)
        return MappingProxyType(graphs)

    def matrices(self) -> Mapping[str, Matrix]:
        """The layers, likewise."""
        ascending, order = np.unique(self.rows, return_inverse=True)  # blocks are read in order
        matrices = {}
        for name, whole in self.layers.items():
            matrix = open_rows(whole).select(ascending, self.columns).gather()
            matrices[name] = _locked(matrix[order])
        return MappingProxyType(matrices)


def _locked(matrix: Matrix) -> Matrix:
    values = matrix if isinstance(matrix, np.ndarray) else matrix.data
    values.flags.writeable = False
    return matrix
