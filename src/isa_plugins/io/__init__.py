"""Readers for expression data and gene sets, and a writer for results."""

from ._formats import read
from ._gmt import read_gmt
from ._table import read_table
from ._write import write

__all__ = ["read", "read_gmt", "read_table", "write"]
