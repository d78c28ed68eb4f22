"""Fusions: from a round's fixed points to the list of modules."""

from ..core.fusion.plain import Agglomerative, Correlation, none
from ..core.fusion.programs import Programs

__all__ = ["Agglomerative", "Correlation", "Programs", "none"]
