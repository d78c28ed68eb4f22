"""Refinements: what becomes of the modules after the last fusion."""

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
    """Keep the paper's fixed points."""
    return modules, None


@dataclass(frozen=True)
class Joint:
    """Fit the modules together: each is projected on the data less what the others explain.

    The residual is then searched, for as long as that adds modules, and at most ``max_rounds`` times.
    """

    max_rounds: int = 50

    def __post_init__(self) -> None:
        if not isinstance(self.max_rounds, int) or self.max_rounds < 0:
            raise ValueError(f"max_rounds must be a whole number from 0 up; got {self.max_rounds!r}")

    def explores(self, context: Context) -> bool:
        """Whether it will search its residual."""
        return self.max_rounds > 0 and len(context.sides) == 1

    def __call__(self, modules: Modules, context: Context) -> tuple[Modules, Fit | None]:
        return fit_jointly(modules, context, self.max_rounds)


@dataclass(frozen=True)
class Spatial:
    """Fit the modules together, keep those that vary in space, and add the regions that only neighbours show.

    ``key`` names coordinates in ``obsm`` or, with ``graph``, a graph in ``obsp``. ``library_key`` names the sections.
    """

    key: str = "spatial"
    library_key: str | None = None
    graph: bool = False

    @property
    def needs(self) -> dict[str, list[str]]:
        """What it reads beside the values."""
        return {"obsp" if self.graph else "obsm": [self.key], "obs": [self.library_key] if self.library_key else []}

    def explores(self, context: Context) -> bool:
        """It searches its residual, as `Joint` does."""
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
