"""Refinements, which produce the final modules after the last fusion."""

from dataclasses import dataclass

import scipy.sparse as sp

from ..core.fit.joint import fit_jointly
from ..core.fit.transform.model import Fit
from ..core.isa.modules import Modules
from ..core.matrix.data import Data
from ..core.search.context import Context
from ..core.tissue import graph as tissue
from ..core.tissue import stacking
from ..core.tissue.spatial_fit import SpatialFit
from ..core.types import Array


def none(modules: Modules, context: Context) -> tuple[Modules, None]:
    """Keep the fixed points as they are, as in the paper."""
    return modules, None


@dataclass(frozen=True)
class Joint:
    """Fit all modules together, as a sparse matrix factorization.

    Each module is fitted to the residual of the others, so that related modules separate. The residual of the whole fit
    is then searched for further modules. This repeats until a search adds none, and at most ``max_rounds`` times.
    """

    max_rounds: int = 50

    def __post_init__(self) -> None:
        if not isinstance(self.max_rounds, int) or self.max_rounds < 0:
            raise ValueError(f"max_rounds must be a whole number from 0 up; got {self.max_rounds!r}")

    def explores(self, context: Context) -> bool:
        """Whether the fit will search its residual for further modules."""
        return self.max_rounds > 0 and len(context.sides) == 1

    def __call__(self, modules: Modules, context: Context) -> tuple[Modules, Fit | None]:
        return fit_jointly(modules, context, self.max_rounds)


@dataclass(frozen=True)
class Spatial:
    """Fit all modules together in a tissue, keep those that vary in space, and add the tissue's regions.

    A region is a module that shows only once each observation is averaged with its neighbours.

    ``key`` names the coordinates in ``obsm`` or, with ``graph=True``, a neighbour graph in ``obsp``. ``library_key``
    names the column of ``obs`` that says which tissue section each observation is in.
    """

    key: str = "spatial"
    library_key: str | None = None
    graph: bool = False

    @property
    def needs(self) -> dict[str, list[str]]:
        """The entries of the AnnData that this refinement reads."""
        return {"obsp" if self.graph else "obsm": [self.key], "obs": [self.library_key] if self.library_key else []}

    def explores(self, context: Context) -> bool:
        """Always True: like `Joint`, this refinement searches its residual for further modules."""
        return True

    def neighbours(self, data: Data) -> tuple[sp.csr_array, Array]:
        """The matrix that averages over neighbours, and a code for each observation's section."""
        sections = tissue.sections_of(data.obs, self.library_key)
        if self.graph:
            return tissue.averaging(data.obsp[self.key], sections), sections
        links = tissue.nearest(data.obsm[self.key], sections)
        is_whole = data.origin[0] is data
        if self.library_key is None and is_whole:
            stacking.warn_if_coinciding(data.obsm[self.key])
        return tissue.averaging(links, sections), sections

    def __call__(self, modules: Modules, context: Context) -> tuple[Modules, Fit | None]:
        fit = None
        if len(modules):
            modules, fit = Joint()(modules, context)
        graph, sections = self.neighbours(context.data)
        in_tissue = SpatialFit(modules, fit, context, graph, sections)
        if self.library_key is None:
            stacking.warn_if_stacked(graph, context.data.obs, context.data.uns, in_tissue.cell_activities)
        return in_tissue.result()
