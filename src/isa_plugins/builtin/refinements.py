"""Refinements: what becomes of the modules after the last fusion."""

from ..core.fit.joint import Joint
from ..core.isa.modules import Modules
from ..core.search.context import Context
from ..core.tissue.regions import Spatial

__all__ = ["Joint", "Spatial", "none"]


def none(modules: Modules, context: Context) -> tuple[Modules, None]:
    """Keep the paper's fixed points."""
    return modules, None
