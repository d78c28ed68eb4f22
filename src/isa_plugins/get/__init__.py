"""Accessors: results as tables."""

from ._tables import genes, modules, params

__all__ = ["genes", "modules", "params"]
