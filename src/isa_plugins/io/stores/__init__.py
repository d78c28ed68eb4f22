"""Formats that have a library or a layout of their own."""
