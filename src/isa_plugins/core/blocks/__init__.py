"""Matrices that are read a block of rows at a time: from memory, from a file or on Dask workers."""
