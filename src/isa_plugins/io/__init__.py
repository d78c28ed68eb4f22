"""Readers for expression data and gene sets, and a writer for results."""

from ._gmt import read_gmt
from ._read import read
from ._write import write
from .tables.table import read_table

__all__ = ["read", "read_gmt", "read_table", "write"]
