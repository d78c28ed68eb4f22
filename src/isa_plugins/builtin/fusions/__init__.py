"""Fusions: from a round's fixed points to the list of modules."""

from .plain import Agglomerative, Correlation, none
from .programs import Programs

__all__ = ["Agglomerative", "Correlation", "Programs", "none"]
