"""Readers for expression data and gene sets."""

from ._formats import read
from ._gmt import read_gmt
from ._table import read_table

__all__ = ["read", "read_gmt", "read_table"]
