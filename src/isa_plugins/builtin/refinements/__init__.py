"""Refinements: what becomes of the modules after the last fusion."""

from isa_plugins import Context, Modules

from .joint import Joint
from .spatial import Spatial

__all__ = ["Joint", "Spatial", "none"]


def none(modules: Modules, context: Context) -> tuple[Modules, None]:
    """Keep the paper's fixed points."""
    return modules, None
